"""Inputs whose labels disagree are never matched by position in silence, in any call."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pyro
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyrocopula as pc
from pyrocopula.isolation import isolated
from pyrocopula.tables.alignment import aligned
from pyrocopula.tables.split import split_table

N = 60
QUICK = {"mixture": "gaussian", "grid_size": 8}
INDEXES = {
    "default": pd.RangeIndex(N),
    "text": pd.Index([f"row {k}" for k in range(N)][::-1]),
    "dates": pd.date_range("2024", periods=N),
    "levels": pd.MultiIndex.from_product([range(6), range(N // 6)]),
}


@cache
def fitted():
    rng = np.random.default_rng(0)
    x, z = rng.random(N), rng.normal(size=(N, 2)) @ [[1, 0.9], [0, 0.4]]
    data = pd.DataFrame(z + 6 * x[:, None], columns=["a", "b"])
    model = pc.fit(data, x, margins="normal", **QUICK)
    u = model.transform(data, x)
    inputs = {"data": data, "y": data["a"], "u": u, "lower": 0.9 * u, "p": u["a"]}
    return model, inputs | {"x": pd.Series(x), "groups": pd.Series(np.arange(N) // 5)}


def observed_density(model, *arguments, **options):
    with isolated(0):
        return (
            pyro.poutine.trace(model.model).get_trace(*arguments, **options).log_prob_sum().item()
        )


def pair(model):
    return model.vine.pair("a", "b")


CALLS = {
    "split": lambda m, data, x, groups: np.column_stack(split_table(data, x, groups)[:3]),
    "dict": lambda m, y, p: split_table({"y": y, "p": p, "z": np.cos(np.arange(N))}).values,
    "fit_margin": lambda m, y, x: pc.fit_margin(y, x, method="normal", grid_size=8).elbo,
    "fit_pair": lambda m, u, x, groups: pc.fit_pair(u, x, groups=groups, **QUICK).elbo,
    "log_prob": lambda m, data, x: m.log_prob(data, x),
    "sample": lambda m, x, y: m.sample(x, given={"a": y}, seed=0),
    "model": lambda m, data, x: observed_density(m, x, data),
    "cdf": lambda m, y, x: m.margins["a"].cdf(y, x),
    "icdf": lambda m, p, x: m.margins["a"].icdf(p, x),
    "copula log_prob": lambda m, u, x, lower: m.vine.log_prob(u, x, lower=lower),
    "copula sample": lambda m, x, p: m.vine.sample(x, given={"a": p}, seed=0),
    "copula model": lambda m, u, x, lower: observed_density(m.vine, x, u, lower=lower),
    "r_squared": lambda m, u, x: pair(m).r_squared(u, x, [0, 0.5, 1]),
    "uniformity": lambda m, u, x, groups: m.vine.uniformity(u, x, bins=1, groups=groups)["p_value"],
}


@pytest.mark.parametrize("call", CALLS)
@settings(max_examples=3, deadline=None, derandomize=True, database=None)
@given(st.permutations(range(N)).filter(lambda p: p != sorted(p)), st.sampled_from(list(INDEXES)))
def test_shuffling_one_input_gives_the_same_result_and_says_so(call, order, index):
    model, inputs = fitted()
    code = CALLS[call].__code__
    inputs = {k: inputs[k].set_axis(INDEXES[index]) for k in code.co_varnames[1 : code.co_argcount]}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        wanted = CALLS[call](model, **inputs)
        assert not [w for w in caught if "matched by" in str(w.message)]
    for k, name in enumerate(inputs):
        with pytest.warns(pc.CopulaWarning, match="matched by label"):
            found = CALLS[call](model, **inputs | {name: inputs[name].iloc[order]})
        if k:  # The first input sets the order of the rows.
            np.testing.assert_allclose(found, wanted)


@pytest.mark.parametrize(
    "index", [[5, 6, 7], [1, 0, 0], list("abc"), pd.date_range("2024", periods=3)]
)
def test_other_labels_are_matched_by_position_with_a_warning(index):
    with pytest.warns(pc.CopulaWarning, match="by position"):
        _, x = aligned(y=pd.Series([1, 2, 3]), x=pd.Series([4, 5, 6], index))
    assert x.to_dict() == {0: 4, 1: 5, 2: 6}


@pytest.mark.filterwarnings("error")
def test_arrays_have_no_labels_to_disagree_with():
    x = pd.Series([3.5, 1.5, 2.5], [2, 0, 1])
    for data in (np.ones((3, 1)), {"a": [1.0, 5.0, 2.0]}):
        assert split_table(data, x).x.tolist() == [3.5, 1.5, 2.5]


def test_one_row_is_matched_by_its_names():
    model, _ = fitted()
    row = pd.Series({"b": 0.2, "a": 0.7})
    np.testing.assert_allclose(
        model.vine.rosenblatt(row, 0.5), model.vine.rosenblatt([0.7, 0.2], 0.5)
    )
