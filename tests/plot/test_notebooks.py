"""The stored notebooks, and their runner. `python notebooks/run.py` executes them."""

import sys
from pathlib import Path

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook, new_output

from notebooks import run

NOTEBOOKS = sorted(Path(run.__file__).parent.glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_stored_outputs_are_small_clean_and_from_one_run(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert run.reasons_not_to_store(notebook) == []


def test_a_new_family_takes_at_most_25_lines():
    cells = [cell for path in NOTEBOOKS for cell in nbformat.read(path, as_version=4).cells]
    (source,) = [cell.source for cell in cells if "class AMHCopula" in cell.source]
    assert len(source.splitlines()) <= 25


@pytest.mark.parametrize(
    ("stream", "text", "reason"),
    [
        ("stdout", "saved to /home/someone/model.pcop", "path"),
        ("stdout", "saved to C:\\models", "path"),
        ("stderr", "50%|#####", "standard error"),
        ("stdout", "a" * run.MAX_BYTES, "bytes"),
    ],
    ids=["posix path", "windows path", "progress", "size"],
)
def test_untidy_outputs_are_not_stored(stream, text, reason):
    cell = new_code_cell(outputs=[new_output("stream", name=stream, text=text)])
    (found,) = run.reasons_not_to_store(new_notebook(cells=[cell]))
    assert reason in found


def test_an_error_fails_the_run_and_only_good_notebooks_are_stored(tmp_path, monkeypatch):
    paths = [tmp_path / "bad.ipynb", tmp_path / "good.ipynb"]
    for path, source in zip(paths, ["assert 1 > 2", "print(6 * 7)"], strict=True):
        nbformat.write(new_notebook(cells=[new_code_cell(source)]), path)
    monkeypatch.setattr(sys, "argv", ["run.py", "--store", *map(str, paths)])
    assert run.main() == 1
    bad, good = (nbformat.read(path, as_version=4).cells[0].outputs for path in paths)
    assert bad == [] and good[0].text == "42\n"
