import inspect
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import pytest
import torch

import pyrocopula as pc

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def page_name(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=page_name)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", lambda: None)
    namespace = {"__name__": "__main__"}
    with pyro.get_param_store().scope(), torch.random.fork_rng():
        for block in blocks(page):
            exec(compile(block, str(page), "exec"), namespace)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_public_name_and_member_has_a_docstring():
    site = runpy.run_path(str(ROOT / "docs" / "listing.py"))
    bare = []
    for module in site["MODULES"]:
        for name, value in site["public_names"](module).items():
            bare += [name] * (callable(value) and not value.__doc__)
            members = site["public_members"](value)
            bare += [f"{name}.{m}" for m in members if not inspect.getdoc(getattr(value, m))]
    assert not bare, "Write their docstrings, or list them as INTERNAL in docs/listing.py."


def test_a_model_holds_only_the_attributes_that_the_docs_name():
    data = pc.simulate.recording(trials=2)[["cell_1", "cell_2"]]
    pairs = pc.pairwise(data, margins="ranks", mixture="gaussian", workers=1)
    model, inner = pairs.independent, {"gp", "fitted", "basis", "margin_latents"}
    for thing in (pairs, model, model.vine, pairs.pair(0, 1), model.margins["cell_1"]):
        text = " ".join(base.__doc__ or "" for base in type(thing).__mro__)
        own = {*dir(thing)} - {*dir(type(thing)), *dir(torch.nn.Module()), *inner}
        assert not [name for name in own if name[0] != "_" and f" {name}: " not in text]
