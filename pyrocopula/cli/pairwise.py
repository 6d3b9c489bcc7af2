"""`pyrocopula pairwise`: from a file to the table of its pairs, and their figures."""

import argparse
from pathlib import Path
from typing import Any

import pyrocopula as pc
from pyrocopula.cli import console, results
from pyrocopula.cli.info import show_table
from pyrocopula.cli.table import fitted, on_failure
from pyrocopula.plot._tuning import MOST_PANELS
from pyrocopula.plot._views import views

_SHOWN_ROWS = 25
_CURVES = 4


def run(args: argparse.Namespace) -> None:
    with fitted(args, pc.pairwise) as (pairs, _):
        pairs.to_csv(args.out / "pairs.csv")
    with on_failure(f"The table is saved as {args.out / 'pairs.csv'}.", BaseException):
        results.remove_figures(args.out, "pairwise")
        table = pairs.summary().sort_values("tau", key=abs, ascending=False, kind="stable")
        console.show(pairs)
        console.show("", "The strongest pairs (tau: averaged over x; q: false discovery rate)")
        shown = [name for name in table if name[:2] != "p_" and name != "rows"]
        show_table(table[shown], _SHOWN_ROWS, "pairs.csv")
        _write_figures(pairs, args.out, args.alpha or 0.05)
    if not args.quiet:
        console.tell(f"Wrote pairs.csv and figures into {args.out}.")


def _write_figures(pairs: Any, folder: Path, rate: float) -> None:
    results.open_no_window()
    results.save_figure(pc.plot.pair_matrix(pairs, q=rate), folder / "pairs.png")
    if pairs.basis.is_constant:
        return
    if not pairs.lag:
        results.save_figure(pc.plot.mean_tau(pairs), folder / "mean_tau.png")
    first = dict.fromkeys(pairs.basis.terms[0].names)
    count = MOST_PANELS // len(views(pairs.independent.basis, first))
    results.save_figure(pc.plot.tuning(pairs, pairs.names[:count], first), folder / "tuning.png")
    count = max(1, _CURVES // max(len(view.lines) for view in views(pairs.basis)))
    table = pairs.summary().dropna(subset="tau").sort_values(["p_varies", "p_dependent"])
    if models := [pairs.pair(a, b) for a, b in table[["first", "second"]].to_numpy()[:count]]:
        results.save_figure(pc.plot.tau(models), folder / "tau.png")
