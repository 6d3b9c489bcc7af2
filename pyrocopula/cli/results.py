"""The folder of results: a model, with its tables and figures beside it."""

import re
import tempfile
from pathlib import Path
from typing import Any

import pyrocopula as pc
from pyrocopula.atomic import atomic_write
from pyrocopula.data import Table
from pyrocopula.tables.names import safe_file_name, write_csv

_PAIR_FIGURES = 5
_RESULT = re.compile(r"(?:edges|entropy)\.csv|(?:entropy|vine|parameters_\d_[\w-]+)\.png")


def make_folder(folder: Path) -> None:
    """Create the folder, and find out before the fit whether it can be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror
        raise ValueError(f"Cannot write into {folder}: {cause}. Choose another --out.") from None


def check_not_a_result(file: Path, folder: Path) -> None:
    """Refuse an input file that the results would replace."""
    if _RESULT.fullmatch(file.name) and file.parent.samefile(folder):
        raise ValueError(f"The results would replace {file}. Choose another --out.")


def write_edges(model: "pc.JointModel", folder: Path) -> None:
    """Write edges.csv. An earlier fit's results go first: they would pass for this model's."""
    for path in folder.iterdir():
        if _RESULT.fullmatch(path.name) and path.is_file():
            path.unlink()
    write_csv(model.vine.summary(), folder / "edges.csv")


def write_entropy(entropy: "pc.Estimate", folder: Path) -> None:
    """Write entropy.csv, with a row for each x."""
    table = entropy.to_frame().drop(columns="se")
    write_csv(table.rename(columns={"value": "copula_entropy"}), folder / "entropy.csv")


def write_figures(
    model: "pc.JointModel", entropy: "pc.Estimate", table: Table, folder: Path
) -> None:
    """Draw the entropy, the vine, and the strongest edges with the data's correlation."""
    import matplotlib

    matplotlib.use("agg")  # The command owns its process, and opens no window.
    vine = model.vine
    if entropy.x is not None:
        save_figure(pc.plot.entropy(entropy), folder / "entropy.png")
    if len(vine.names) > 1:
        save_figure(pc.plot.vine_matrix(vine), folder / "vine.png")
    lower, upper = model.intervals(table.labelled(), table.x)
    strongest = vine.summary().head(_PAIR_FIGURES)
    for rank, pair in enumerate(zip(strongest["first"], strongest["second"], strict=True), 1):
        starts, ends = vine.pair_data(*pair, upper, table.x, lower=lower)
        figure = pc.plot.parameters(vine.pair(*pair), ends, table.x, lower=starts)
        save_figure(figure, folder / f"parameters_{rank}_{'_'.join(map(safe_file_name, pair))}.png")


def save_figure(figure: Any, path: Path) -> None:
    """Write a figure as PNG, and free it."""
    from matplotlib import pyplot

    with atomic_write(path) as stream:
        figure.savefig(stream, format="png", dpi=150)
    pyplot.close(figure)
