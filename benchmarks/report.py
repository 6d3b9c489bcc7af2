"""What the benchmarks share: where data and figures live, and how results are printed."""

import os
import sys
from pathlib import Path

import pandas as pd


def recording(name: str) -> Path:
    """The path of one of the real recordings."""
    folder = os.environ.get("PYROCOPULA_DATA")
    if not folder:
        sys.exit("This benchmark needs the real recordings: set PYROCOPULA_DATA to their folder.")
    return Path(folder) / name


def output(name: str) -> Path:
    """Where to write a figure or a table."""
    folder = Path(__file__).parent / "output"
    folder.mkdir(exist_ok=True)
    return folder / name


def check(what: str, figure: object, expected: str, met: bool) -> None:
    """Print a figure, and flag one that is outside the range that the docs rely on."""
    text = f"{figure:.4g}" if isinstance(figure, float) else figure
    print(f"{what}: {text}" + ("" if met else f" (expected: {expected})"), flush=True)


def table(title: str, rows: pd.DataFrame | list[dict]) -> None:
    """Print a table under its title."""
    text = pd.DataFrame(rows).to_string(index=False, float_format=lambda value: f"{value:.4g}")
    print(f"\n{title}\n{text}\n", flush=True)
