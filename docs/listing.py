"""Hooks of mkdocs. They list what is public in the reference, and open the site with the README."""

import importlib
import inspect
import re
import textwrap
from functools import cached_property
from pathlib import Path
from typing import Any

MODULES = [
    "pyrocopula",
    "pyrocopula.distributions",
    "pyrocopula.plot",
    "pyrocopula.simulate",
    "pyrocopula.sklearn",
    "pyrocopula.testing",
]
# Members that connect the package's own layers, and are not promised to users.
INTERNAL = {"linked", "evaluator", "allows", "fingerprint", "basis", "prior"}
# Every family writes these, and their base classes describe them once.
CONTRACT = {"log_density", "h1", "generator"}


def public_names(module_name: str) -> dict[str, Any]:
    module = importlib.import_module(module_name)
    names = {name: getattr(module, name) for name in sorted(module.__all__, key=str.swapcase)}
    return {name: value for name, value in names.items() if not inspect.ismodule(value)}


def public_members(value: Any) -> list[str]:
    """A class's methods and properties, without those that a public base class documents."""
    if not inspect.isclass(value):
        return []
    public = [item for module in MODULES for item in public_names(module).values()]
    kinds = (property, cached_property, classmethod, staticmethod)
    own = {
        name
        for base in value.__mro__
        if base.__module__.startswith("pyrocopula")
        for name, member in vars(base).items()
        if name[0] != "_" and (inspect.isfunction(member) or isinstance(member, kinds))
    }
    bases = [base for base in value.__mro__[1:] if any(base is item for item in public)]
    return sorted(own - INTERNAL - CONTRACT - {name for base in bases for name in dir(base)})


def signature(name: str, value: Any) -> str:
    """The call with its defaults, and the type of its result."""
    try:
        found = inspect.signature(value)
    except (TypeError, ValueError):  # a property, a constant or a plain exception
        return ""
    kept = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    if inspect.isclass(value):
        found = found.replace(return_annotation=found.empty)
    text = re.sub(r"\b(?:[a-z_]+\.)+(?=\w)", "", str(found.replace(parameters=kept)))
    return f"```python\n{textwrap.fill(name + text, 84, subsequent_indent='    ')}\n```"


def prose(docstring: str) -> str:
    """A docstring as Markdown: its indented `name: text` lines become a list."""
    text = re.sub(r"^(Args|Attributes|Returns|Raises):$", r"**\1**\n", docstring, flags=re.M)
    text = re.sub(r"^ {4}(\w+(?:, \w+)*): ", r"- `\1`: ", text, flags=re.M)
    # An asterisk in a formula is not markup.
    return re.sub(r"(`[^`]*`|\*\*\w+\*\*|^ {4}\S.*)|\*", lambda m: m[1] or r"\*", text, flags=re.M)


def entry(level: int, name: str, value: Any) -> str:
    known = callable(value) or inspect.isdatadescriptor(value) or type(value) is cached_property
    text = prose(inspect.getdoc(value) or "") if known else f"`{value!r}`"
    return f"{'#' * level} `{name}`\n\n{signature(name, value)}\n\n{text}"


def on_files(files: Any, config: Any) -> None:
    from mkdocs.structure.files import File

    readme = (Path(config.docs_dir).parent / "README.md").read_text(encoding="utf-8")
    content = re.sub(r"\]\((?!http)", "](../", readme).replace("](../docs/", "](")
    files.append(File.generated(config, "index.md", content=content))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    # The site holds only docs/, so a link that leaves it becomes the file's path in a clone.
    outside = r"\.\./" * (page.file.src_uri.count("/") + 1)
    markdown = re.sub(rf"\[([^]]*)\]\({outside}([^)]*)\)", r"\1 (`\2`)", markdown)
    if "<!-- listing -->" not in markdown:
        return markdown
    parts = []
    for module in MODULES:
        parts.append(f"## `{module}`")
        for name, value in public_names(module).items():
            parts.append(entry(3, name, value))
            parts += [entry(4, f"{name}.{m}", getattr(value, m)) for m in public_members(value)]
    return markdown.replace("<!-- listing -->", "\n\n".join(parts))
