site_name: pyrocopula
hooks: [docs/listing.py]
exclude_docs: "*.py"
theme: { name: readthedocs, highlightjs: false }
extra_css: [site.css]
markdown_extensions:
  - codehilite: { noclasses: true, guess_lang: false }
  - toc: { permalink: true }
