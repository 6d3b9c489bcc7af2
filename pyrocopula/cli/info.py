"""`pyrocopula info`: describe a saved model."""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd

import pyrocopula as pc
from pyrocopula.cli import console

MODEL_FILE = "model.pcop"
_SHOWN_FACTORS = 8


def run(args: argparse.Namespace) -> None:
    file = model_file(args.model)
    describe(pc.load(file))


def model_file(path: Path) -> Path:
    """The file itself, or the one in a folder that `fit` wrote."""
    if path.is_dir() and not (path / MODEL_FILE).exists():
        raise ValueError(
            f"{path} has no {MODEL_FILE}. Name a model file, or the --out folder of a finished fit."
        )
    file = path / MODEL_FILE if path.is_dir() else path
    file.stat()  # A mistyped path need not wait for torch to load.
    return file


def describe(model: Any, most: int | None = None) -> None:
    """Print a model's x, margins and edges, with at most `most` rows in each table."""
    basis = getattr(model, "vine", model).basis
    console.show(model, f"x: {basis.describe()}")
    if model.basis is not basis:
        others = model.basis.terms[0 if basis.is_constant else len(basis.terms) :]
        console.show(f"adjusted for: {'; '.join(t.describe() for t in others)}")
    console.show(*_provenance(model.provenance))
    if isinstance(model, pc.JointModel):
        console.show("", "Margins (distance: from uniform, in the worst bin of x)")
        show_table(model.margin_summary(), most)
        model = model.vine
    else:
        console.show(f"variables: {', '.join(map(str, model.names))}")
    edges, has_factors = model.summary(), bool(getattr(model, "factors", 0))
    if has_factors:
        console.show("", "Factors (each column's Kendall's τ with each, averaged over x)")
        show_table(model.loadings().iloc[:, :_SHOWN_FACTORS].reset_index(), most)
    if edges.empty:
        console.show("", f"No {'other ' * has_factors}dependence was found.")
        return
    gain = "; gain: on new groups, higher is stronger" if "gain" in edges else ""
    console.show("", f"Edges, in nats a row (waic: lower is stronger{gain})")
    show_table(edges, most)


def _provenance(made: dict[str, Any]) -> list[str]:
    if not {"rows", "groups", "options", "seed", "version"} <= made.keys():
        return ["Its rows, options, seed and version were not recorded."]
    options = ", ".join(f"{name}={value}" for name, value in dict(made["options"]).items())
    return [
        f"rows: {made['rows']}, "
        + (f"in {made['groups']} groups" if made["groups"] else "in no groups"),
        f"options: {options or 'the defaults'}",
        f"seed: {made['seed']}; fitted by pyrocopula version {made['version']}",
    ]


def show_table(
    table: pd.DataFrame, most: int | None = None, rest: str = "'pyrocopula info'"
) -> None:
    """Print a table with its text to the left and its numbers to the right."""
    columns = []
    for name, column in table.iloc[:most].items():
        cells = [str(name), *(_cell(value, str(name)) for value in column)]
        align = str.rjust if column.dtype.kind in "fiu" else str.ljust
        columns.append([align(cell, max(map(len, cells))) for cell in cells])
    console.show(*("  ".join(row).rstrip() for row in zip(*columns, strict=True)))
    if most is not None and len(table) > most:
        console.show(f"... and {len(table) - most:,} more, which {rest} lists")


def _cell(value: Any, column: str) -> str:
    if column[:2] in ("p_", "q_"):
        return "untested" if pd.isna(value) else f"{value:.2g}"
    if isinstance(value, tuple):
        names = list(map(str, value))
        value = ", ".join(names) if len(names) <= 3 else f"{names[0]} and {len(names) - 1} more"
    return f"{value:.4f}" if isinstance(value, float) else console.plain(value)
