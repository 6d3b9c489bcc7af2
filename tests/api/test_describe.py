"""`describe()` says what this fit did, and nothing else."""

from pathlib import Path

import numpy as np
import pynapple as nap
import pytest
from scipy import stats

import pyrocopula as pc

DATA = pc.simulate.recording(trials=10)[["position", "trial", "cell_1", "cell_2", "cell_3"]]


def test_a_whole_model_gives_its_own_counts_and_keeps_them_in_its_file(tmp_path):
    model = pc.fit(DATA, "position", groups="trial", max_elements=1, workers=1, seed=7)
    text = model.describe()
    edges = model.vine.edges
    for part in (
        f"cell_1, cell_2 and cell_3, as a function of position, was modelled on {len(DATA):,} rows "
        "in 10 groups",
        f"Of its 3 edges, {len(edges)} were dependent at a false discovery rate of 0.01",
        f"worth {edges['effective_rows'].median():,.0f} independent rows",
        "but for max_elements=1",
        "the seed was 7",
        "10.1371/journal.pcbi.1009799",
    ):
        assert part in text
    assert not any(word in text for word in ("factor", "earlier rows", "adjusted", "censored"))
    model.save(tmp_path / "model.pcop")
    assert pc.load(tmp_path / "model.pcop").describe() == text


def test_it_follows_the_options():
    rng = np.random.default_rng(0)
    values = rng.standard_normal((400, 1)) + rng.standard_normal((400, 4))
    text = pc.fit(values, factors=1, max_trees=0, serial=False, workers=1).describe()
    assert "number of factors, 1, was given" in text and "No pair was given a copula" in text
    assert not any(word in text for word in ("function of", "WAIC", "Gaussian-process"))
    text = pc.fit(values.cumsum(0)[:, :2], history=True, mixture="frank", workers=1).describe()
    assert "2 of the margins" in text and "fixed in advance (frank)" in text


@pytest.mark.parametrize("call", [pc.fit, pc.pairwise])
def test_it_names_the_choices_for_columns_and_bins(call):
    rng = np.random.default_rng(0)
    units = {k: nap.Ts(np.sort(rng.uniform(0, 50, 400))) for k in "ab"}
    text = call(units, bin_size=0.25, margins="poisson", missing=[99], workers=1).describe()
    assert "but for bin_size=0.25, margins=poisson, missing=[99];" in text
    text = call(rng.random((50, 2)), margins={"y1": stats.uniform()}, workers=1).describe()
    assert "but for margins={y1: uniform};" in text
    assert "Options were the defaults;" in call(rng.random((50, 2)), workers=1).describe()


def test_a_pair_gives_its_p_values():
    u, x = pc.simulate.mixture("gaussian", n=1500)
    text = pc.fit_pair(u, x).describe()
    assert "p < 0.0001 for dependence" in text and "a constant in 1 of 1 pair" in text
    free = pc.fit_pair(np.random.default_rng(0).random((300, 2)))
    assert f"p = {free.summary().p_dependent[0]:.2g} for dependence." in free.describe()
    assert "left as independence" in free.describe()


def test_pairs_count_their_findings():
    pairs = pc.pairwise(DATA, "position", groups="trial", workers=1)
    found = (pairs.summary()["q_dependent"] <= 0.05).sum()
    assert f"rate of 0.05, the tests found dependence in {found} pair" in pairs.describe()
    assert "Each of the 3 pairs was fitted by itself" in pairs.describe()


def test_a_model_that_this_method_did_not_fit_is_not_described():
    old = pc.load(Path(__file__).parents[1] / "fixtures" / "v2_joint.pcop")
    for model in (old, pc.PairModel("gaussian")):
        with pytest.raises(ValueError, match="Fit it again"):
            model.describe()
