"""`pyrocopula pairwise`: from a file to the table of its pairs, and their figures."""

import argparse
from pathlib import Path
from typing import Any

import pyrocopula as pc
from pyrocopula.cli import console, results
from pyrocopula.cli.info import show_table
from pyrocopula.cli.table import fitted, on_failure

_SHOWN_ROWS = 25
_CURVES = 4
_TUNING_CURVES = 64


def run(args: argparse.Namespace) -> None:
    with fitted(args, pc.pairwise) as (pairs, _):
        pairs.to_csv(args.out / "pairs.csv")
    with on_failure(f"The table is saved as {args.out / 'pairs.csv'}.", BaseException):
        results.remove_figures(args.out, "pairwise")
        table = pairs.summary().sort_values("tau", key=abs, ascending=False, kind="stable")
        console.show(console.plain(pairs))
        console.show("\nThe strongest pairs (tau: averaged over x; q: false discovery rate)")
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
    results.save_figure(pc.plot.tuning(pairs, pairs.names[:_TUNING_CURVES]), folder / "tuning.png")
    table = pairs.summary().dropna(subset="tau").sort_values(["p_varies", "p_dependent"])
    if models := [pairs.pair(a, b) for a, b in table[["first", "second"]].to_numpy()[:_CURVES]]:
        results.save_figure(pc.plot.tau(models), folder / "tau.png")
