import numpy as np
import pandas as pd
import pytest
import torch

import pyrocopula as pc
from pyrocopula import distributions as d
from pyrocopula.covariates import infer_basis
from pyrocopula.data import Data
from pyrocopula.gp.elements import PAPER_FAMILIES, parse_families, parse_mixture
from pyrocopula.gp.prior import Prior
from pyrocopula.inference.design import Design
from pyrocopula.inference.mixture import PairRows
from pyrocopula.inference.problems import run
from pyrocopula.selection.scorer import Scorer
from pyrocopula.selection.searches import reduce
from tests.distributions.examples import AMHCopula, SkewCopula


def draw(copula, n, seed=0):
    return copula.inverse_rosenblatt(torch.tensor(np.random.default_rng(seed).random((n, 2))))


@pytest.mark.parametrize("select", ["auto", "greedy", "heuristic"])
@pytest.mark.parametrize("mixture", ["frank", "clayton_270", "gaussian+gumbel_90"])
def test_each_search_finds_the_simulated_mixture(select, mixture):
    pair = pc.fit_pair(*pc.simulate.mixture(mixture), select=select)
    assert pair.mixture == mixture
    last = pair.history.iloc[-1]
    assert (last.action, last.mixture) == ("stop", mixture) and last.note
    assert pair.history.score.notna().all() and len(pair.history) > 3


@pytest.mark.parametrize("blocks", [None, 20])
def test_independent_data_stops_at_the_screen(blocks):
    rng = np.random.default_rng(0)
    pair = pc.fit_pair(rng.random((500, 2)), rng.random(500), alpha=1e-4, blocks=blocks)
    assert pair.mixture == "independence"
    assert "screen" in pair.history.note.iloc[-1]
    assert pair.summary().waic[0] == 0


def test_reduce_drops_only_elements_that_are_light_everywhere():
    u, x = pc.simulate.mixture("clayton+gumbel_90", vary="weights")
    basis = infer_basis(x)
    design = Design.of(basis, Prior.on(basis), basis.encode(x))
    data = Data(u, u, (0, 1), basis, design.positions)
    scorer = Scorer(PairRows(design, data, np.ones(len(u))), None, [])

    def search():
        (padded,) = yield from scorer.score(
            [parse_mixture("independence+clayton+gumbel_90")], "fit"
        )
        return (yield from reduce(scorer, padded))

    assert set(run([search()])[0].elements) == set(parse_mixture("clayton+gumbel_90"))


def test_families_expand_to_rotations_unless_one_is_named():
    names = [e.name for e in parse_families(["gumbel_90", "clayton", d.GaussianCopula])]
    assert names == ["gaussian", "clayton", "clayton_90", "clayton_180", "clayton_270", "gumbel_90"]
    assert len(parse_families(PAPER_FAMILIES)) == len(parse_families(None)) - 2 == 11


def test_a_users_family_is_selected_on_its_own_data():
    u = draw(AMHCopula(0.9), 8000)
    assert pc.fit_pair(u, families=["gaussian", "frank", AMHCopula]).mixture == "amh"


def test_a_family_that_is_not_exchangeable_is_found_either_way_round():
    parameter = SkewCopula.parameters[0].link(torch.tensor(3.0, dtype=torch.float64))
    u = draw(SkewCopula(parameter), 6000)
    one, other = (pc.fit_pair(data, families=[SkewCopula]) for data in (u, u.flip(1)))
    np.testing.assert_allclose(one.log_prob(u), other.log_prob(u.flip(1)), atol=0.02)
    assert one.log_prob(u).sum() > SkewCopula(parameter).log_prob(u).sum() - 1


@pytest.mark.parametrize(("folds", "tolerance"), [(5, 1e-3), (None, 4e-3)])
def test_the_reported_gain_is_that_of_refitting_each_fold(folds, tolerance):
    # WAIC stands for leaving one group out, and differs from five folds by a few nats.
    u, x = pc.simulate.mixture("gaussian+clayton_90", 3000)
    trial = np.arange(3000) % 30
    pair = pc.fit_pair(u, x, mixture="gaussian+clayton_90", groups=trial, folds=folds)
    summary = pair.summary().iloc[0]
    held_out = np.empty(3000)
    for fold in range(5):
        test = trial % 5 == fold
        pair = pc.fit_pair(u[~test], x[~test], mixture="gaussian+clayton_90")
        held_out[test] = pair.log_prob(u[test], x[test].clip(x[~test].min(), x[~test].max()))
    assert summary.gain == pytest.approx(held_out.mean(), abs=tolerance)
    assert summary.gain_se == pytest.approx(held_out.std() / 3000**0.5, rel=0.5)


def test_groups_refuse_a_curve_that_only_repeated_rows_support():
    rng = np.random.default_rng(0)
    u, x = (
        np.repeat(draw(d.GaussianCopula(0.6), 300).numpy(), 20, 0),
        np.repeat(rng.random(300), 20),
    )
    trial = np.arange(6000) // 20
    options = {"serial": False}, {"groups": trial}, {}
    naive, grouped, plain = (pc.fit_pair(u, x, families=["gaussian"], **own) for own in options)
    spread = [pair.at(x).tau.std() for pair in (naive, grouped, plain)]
    assert spread[0] > 0.05 and max(spread[1:]) < 1e-3
    assert "constant" in grouped.history.note.iloc[-1]


@pytest.mark.parametrize(
    ("columns", "target"), [(["neuron_3", "neuron_63"], -0.031), (["licks", "neuron_60"], -0.041)]
)
def test_the_papers_real_pairs_reach_its_waic(data_dir, columns, target):
    data = pd.read_csv(data_dir / "v1_pairs_uniform.csv")
    # The paper takes the rows as independent.
    assert pc.fit_pair(data[columns], data.position, serial=False).summary().waic[0] <= target


@pytest.mark.parametrize("fold", [0, 1])
def test_a_change_that_the_test_declares_stays_in_the_curve(data_dir, fold):
    data = pd.read_csv(data_dir / "v1_pairs_uniform.csv")
    data = data[np.random.default_rng(0).permutation(data.trial.max() + 1)[data.trial] % 5 != fold]
    pair = pc.fit_pair(data[["licks", "neuron_60"]], data.position, groups=data.trial)
    # The rows' own τ changes sign at the reward.
    before, at = (
        data[data.position.between(*cm)].corr("kendall").loc["licks", "neuron_60"]
        for cm in ((70, 110), (122, 138))
    )
    assert pair.summary().p_varies[0] < 0.01 and before > 0.05 > -0.05 > at
    assert pair.contrast(130, 90).value > (before - at) / 2
