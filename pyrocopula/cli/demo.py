"""`pyrocopula demo`: fit a simulated recording, and print the estimate beside the truth."""

import argparse
import shlex
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import pyrocopula as pc
from pyrocopula.cli import console, results
from pyrocopula.cli.info import MODEL_FILE, show_table
from pyrocopula.tables.names import write_csv
from pyrocopula.tables.split import split_table

_DRAWS = 100


def run(args: argparse.Namespace) -> None:
    results.make_folder(args.out)
    data = pc.simulate.recording(seed=args.seed)
    table = split_table(data, "position", "trial")
    if not args.quiet:
        console.tell(
            f"Fitting a simulated mouse's {', '.join(table.values)}: {data['trial'].nunique()} "
            f"runs along a track, in {len(data):,} rows."
        )
    common = {"seed": args.seed, "progress": args.progress}
    model = pc.fit(data, x="position", groups="trial", **common)
    model.save(args.out / MODEL_FILE)
    results.write_edges(model, args.out)
    write_csv(data, args.out / "recording.csv")

    console.show("Which signals depend on each other, and through which copula")
    show_table(_edges_beside_truth(model))
    x = np.linspace(data["position"].min(), data["position"].max(), 65)
    entropy = model.vine.entropy(x, draws=_DRAWS, **common)
    truth = pc.simulate.recording_entropy(x)
    console.show("", "Copula entropy along the track, in bits (lower is more dependence)")
    show_table(_entropy_beside_truth(entropy, truth).iloc[::8])

    results.write_entropy(entropy, args.out)
    results.write_figures(model, entropy, table, args.out)
    figure = pc.plot.entropy(entropy)
    panel: Any = figure.axes[0]
    line = panel.plot(x, truth, "k--", label="truth")
    panel.legend(handles=[*panel.get_legend().legend_handles, *line], frameon=False)
    results.save_figure(figure, args.out / "entropy.png")
    if not args.quiet:
        again = shlex.quote(str(args.out / "recording.csv"))
        console.tell(f"Wrote the table, the model and figures into {args.out}. To fit it yourself:")
        console.tell(f"  pyrocopula fit {again} --x position --groups trial --out results")


def _edges_beside_truth(model: "pc.JointModel") -> pd.DataFrame:
    """A row for each edge of the true vine or of the fitted one."""
    truth: Any = pc.simulate.recording_copula(0.0)
    true = {}
    for pair, copula in truth.pair_copulas.items():
        given = truth.structure.edge(*pair).given
        true[_label(*([model.names[k] for k in part] for part in (pair, given)))] = copula.name
    edges = model.vine.summary().itertuples()
    found = {_label([edge.first, edge.second], edge.given): edge.mixture for edge in edges}
    rows = [(key, found.get(key, "no edge"), true.get(key, "no edge")) for key in found | true]
    return pd.DataFrame(rows, columns=["edge", "estimate", "truth"])


def _label(pair: list[str], given: Sequence[str]) -> str:
    return " and ".join(sorted(pair)) + (f", given {', '.join(sorted(given))}" if given else "")


def _entropy_beside_truth(entropy: "pc.Estimate", truth: np.ndarray) -> pd.DataFrame:
    table = entropy.to_frame()
    bands = zip(table["lower"], table["upper"], strict=True)
    return pd.DataFrame(
        {
            "position (cm)": np.round(table.index.to_numpy()).astype(int),
            "estimate": entropy.value,
            "truth": truth,
            "95% posterior band": [f"{lower:.2f} to {upper:.2f}" for lower, upper in bands],
        }
    )
