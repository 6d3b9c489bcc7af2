"""`pyrocopula demo`: fit a simulated recording, and print the estimate beside the truth."""

import argparse
import shlex

import numpy as np
import pandas as pd

import pyrocopula as pc
from pyrocopula.cli import console, results
from pyrocopula.cli.info import MODEL_FILE, show_table
from pyrocopula.io.names import write_csv
from pyrocopula.io.split import split_table

_DRAWS = 100


def run(args: argparse.Namespace) -> None:
    results.make_folder(args.out)
    data = pc.simulate.recording(seed=args.seed)
    table = split_table(data, "position", "trial")
    if not args.quiet:
        console.tell(
            f"Fitting a simulated mouse's {', '.join(table.values)}: {data['trial'].nunique()} runs "
            f"along a track, in {len(data):,} rows."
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
    console.show("\nCopula entropy along the track, in bits (lower is more dependence)")
    show_table(_entropy_beside_truth(entropy, truth).iloc[::8])

    results.write_entropy(entropy, args.out)
    results.write_figures(model, entropy, table, args.out, args.seed)
    figure = pc.plot.entropy(entropy)
    figure.axes[0].plot(x, truth, "k--", label="truth")
    figure.axes[0].legend(
        handles=[*figure.axes[0].get_legend().legend_handles, figure.axes[0].lines[-1]]
    )
    results.save_figure(figure, args.out / "entropy.png")
    if not args.quiet:
        again = shlex.quote(str(args.out / "recording.csv"))
        console.tell(f"Wrote the table, the model and figures into {args.out}. To fit it yourself:")
        console.tell(f"  pyrocopula fit {again} --x position --groups trial --out results")


def _edges_beside_truth(model: "pc.JointModel") -> pd.DataFrame:
    """A row for each pair that has an edge in the true vine or in the fitted one."""
    true = {
        frozenset(model.names[variable] for variable in pair): copula.name  # type: ignore[attr-defined]
        for pair, copula in pc.simulate.recording_copula(0.0).pair_copulas.items()
    }
    edges = model.vine.summary()
    found = {frozenset((a, b)): m for a, b, m in edges[["first", "second", "mixture"]].to_numpy()}
    rows = [
        (" and ".join(sorted(pair)), *(each.get(pair, "independence") for each in (found, true)))
        for pair in found | true
    ]
    return pd.DataFrame(rows, columns=["signals", "estimate", "truth"])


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
