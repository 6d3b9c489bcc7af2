"""The folder of results: a model, with its tables and figures beside it."""

import hashlib
import os
import re
import tempfile
from pathlib import Path
from typing import Any

import pyrocopula as pc
from pyrocopula.atomic import atomic_write
from pyrocopula.data import Table
from pyrocopula.tables.names import safe_file_name, write_csv

_PAIR_FIGURES = 5
_FIGURES = {
    "fit": r"(?:entropy|vine|loadings|parameters_\d_[\w-]+)\.png",
    "pairwise": r"(?:pairs|tau|mean_tau|tuning)\.png",
}
_TABLES = {"fit": r"model\.pcop|(?:edges|entropy|loadings)\.csv", "pairwise": r"pairs\.csv"}


def make_folder(folder: Path) -> None:
    """Create the folder, and find out before the fit whether it can be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror
        raise ValueError(f"Cannot write into {folder}: {cause}. Choose another --out.") from None


def check_not_a_result(file: Path, folder: Path, command: str) -> None:
    """Refuse an input file that the results would replace, under any of its names."""
    for path in folder.iterdir():
        if re.fullmatch(f"{_TABLES[command]}|{_FIGURES[command]}", path.name):
            check_not_the_input(file, path)


def check_not_the_input(file: Path, out: Path) -> None:
    if out.exists() and out.samefile(file):
        raise ValueError(f"The results would replace {file}, the input. Choose another --out.")


def remove_figures(folder: Path, command: str) -> None:
    """Remove an earlier run's figures, which would pass for this one's."""
    for path in folder.iterdir():
        if re.fullmatch(_FIGURES[command], path.name):
            _remove_if_marked(path, _mark(path))


def _mark(figure: Path) -> str:
    """What a figure of ours says of itself. It holds for no copy under another name."""
    return f"pyrocopula {hashlib.sha256(os.fsencode(figure.name)).hexdigest()[:16]}"


def _remove_if_marked(path: Path, mark: str) -> None:
    if path.is_file() and os.access(path, os.R_OK):
        with path.open("rb") as stream:
            is_ours = mark.encode() in stream.read(1024)
        if is_ours:
            path.unlink()


def write_edges(model: "pc.JointModel", folder: Path) -> None:
    """Write edges.csv and any loadings.csv, in place of an earlier fit's results."""
    remove_figures(folder, "fit")
    _remove_if_marked(folder / "entropy.csv", "copula_entropy,mc_se")
    _remove_if_marked(folder / "loadings.csv", "column,factor_1")
    write_csv(model.vine.summary(), folder / "edges.csv")
    if model.vine.factors:
        write_csv(model.vine.loadings(), folder / "loadings.csv")


def write_entropy(entropy: "pc.Estimate", folder: Path) -> None:
    """Write entropy.csv, with a row for each x."""
    table = entropy.to_frame().drop(columns="se")
    write_csv(table.rename(columns={"value": "copula_entropy"}), folder / "entropy.csv")


def write_figures(
    model: "pc.JointModel", entropy: "pc.Estimate", table: Table, folder: Path, draws: int = 0
) -> None:
    """Draw the entropy, the vine, and the strongest edges with the data's correlation."""
    open_no_window()
    vine = model.vine
    if entropy.x is not None:
        is_sum = len(vine.basis.terms) > 1
        figure = pc.plot.entropy(vine, draws=draws) if is_sum else pc.plot.entropy(entropy)
        save_figure(figure, folder / "entropy.png")
    if len(vine.names) > 1:
        save_figure(pc.plot.vine_matrix(vine), folder / "vine.png")
    if vine.factors:
        save_figure(pc.plot.loadings(vine), folder / "loadings.png")
    rows, name = table.labelled(), getattr(model, "groups", None)
    lower, upper = model.intervals(rows.assign(**{name: table.groups}) if name else rows, table.x)
    x = None if vine.basis.is_constant else table.x
    strongest = vine.summary().head(_PAIR_FIGURES)
    for rank, pair in enumerate(zip(strongest["first"], strongest["second"], strict=True), 1):
        starts, ends = vine.pair_data(*pair, upper, x, lower=lower)
        figure = pc.plot.parameters(vine.pair(*pair), ends, x, lower=starts)
        save_figure(figure, folder / f"parameters_{rank}_{'_'.join(map(safe_file_name, pair))}.png")


def open_no_window() -> None:
    """The command owns its process, and so may choose the backend."""
    import matplotlib

    matplotlib.use("agg")


def save_figure(figure: Any, path: Path) -> None:
    """Write a figure as PNG, and free it."""
    from matplotlib import pyplot

    with atomic_write(path) as stream:
        figure.savefig(stream, format="png", dpi=150, metadata={"Source": _mark(path)})
    pyplot.close(figure)
