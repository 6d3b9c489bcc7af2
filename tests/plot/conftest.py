from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import pyrocopula as pc

LONG = "mean fluorescence of the $left$ hemisphere's cell number {}, in percent of baseline (%)"


class Case(NamedTuple):
    model: Any
    pair: Any
    data: pd.DataFrame
    u: pd.DataFrame
    x: Any

    @property
    def pairs(self):
        return _pairs()


def _x_of_kind(kind, cm):
    far = "distance from the start of the $\\virtual$ corridor, measured at the wheel (cm)"
    start = pd.Timestamp("2010-01-01", tz="Europe/Paris")
    return {
        "none": None,
        "line": cm.rename(far),
        "dates": (start + pd.to_timedelta(20 * cm, "D")).rename("date"),
        "durations": pd.to_timedelta(cm, "min").rename("elapsed"),
        "circle": (cm * np.pi / 80).rename("angle"),
        "labels": pd.cut(cm, 5, labels=[f"_the $\\long$ name {k} of an odour" for k in range(5)]),
        "sum": pd.DataFrame({far: cm, "_$odd$": np.where(np.arange(len(cm)) % 2, "_$a$", "b")}),
        "plane": pd.DataFrame({far: cm, "north": np.random.default_rng(0).random(len(cm))}),
    }[kind]


@cache
def _fitted(kind):
    recording = pc.simulate.recording(trials=8, counts=True)
    names = [LONG.format(1), LONG.format(2), "_licks $\\oops$\n<b>"]
    data = recording[["cell_1", "cell_2", "licks"]].set_axis(names, axis=1)
    x = _x_of_kind(kind, recording["position"])
    options = {
        "circle": {"period": 2 * np.pi},
        "plane": {"grid_size": 8},
        "sum": {"grid_size": 8},
    }.get(kind, {})
    model = pc.fit(data, x, margins="kernel", families=["gaussian"], workers=1, **options)
    u = model.transform(data, x)[names[:2]]
    pair = pc.fit_pair(u, x, mixture="gaussian+clayton_90", **options)
    return Case(model, pair, data, u, x)


@cache
def _pairs():
    case = _fitted("line")
    return pc.pairwise(case.data, case.x, margins="kernel", mixture="gaussian", workers=1)


@pytest.fixture
def fitted():
    """A function from a kind of x to models with long, awkward names, and their data."""
    return _fitted


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")
