from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from pyrocopula.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(capsys):
    """Runs the command in this process."""

    def command(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as exit:
            status = exit.code
        return Outcome(status, *capsys.readouterr())

    return command


@pytest.fixture(scope="session")
def table():
    """`a` rises by 1 along `position`, and its noise correlates with `b` at 0.8."""
    rng, rows = np.random.default_rng(0), 400
    position, (a, b, c, north) = rng.uniform(-10, 10, rows), rng.normal(size=(4, rows))
    columns = {
        "position": position,
        "a": a + position / 20,
        "trial": np.arange(rows) // 20,
        "b": 100 + 0.8 * a + 0.6 * b,
        "c": c,
        "north": north,
        "odor": rng.choice(["=lemon", "Rose, wild"], rows),
        "day": pd.date_range("2024-01-01", periods=rows),
    }
    return pd.DataFrame(columns)


@pytest.fixture(scope="session")
def csv(table, tmp_path_factory):
    path = tmp_path_factory.mktemp("table") / "table.csv"
    table.to_csv(path, index=False)
    return path
