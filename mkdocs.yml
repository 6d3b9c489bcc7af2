site_name: pyrocopula
hooks: [docs/listing.py]
exclude_docs: "*.py"
theme: { name: readthedocs, highlightjs: false }
extra_css: [site.css]
markdown_extensions:
  - codehilite: { noclasses: true, guess_lang: false }
  - toc: { permalink: true }
nav:
  - Overview: index.md
  - Getting data in: [files.md, recordings.md, data.md]
  - Asking questions:
      [pairs.md, populations.md, time.md, covariates.md, information.md, prediction.md, plots.md, command-line.md]
  - Trusting the answer: [trials.md, selection.md, posterior.md]
  - Going further: [scale.md, families.md, pyro.md, migrating.md]
  - Looking things up: [method.md, reference.md, model-file.md, architecture.md]
  - Benchmarks:
      - benchmarks/README.md
      - benchmarks/speed.md
      - benchmarks/scale.md
      - benchmarks/populations.md
      - benchmarks/time.md
      - benchmarks/gaps.md
      - benchmarks/league.md
      - benchmarks/trials.md
      - benchmarks/covariates.md
      - benchmarks/selection.md
      - benchmarks/posterior.md
      - benchmarks/information.md
      - benchmarks/data.md
