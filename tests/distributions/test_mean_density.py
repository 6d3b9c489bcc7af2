"""The mean of a vine's density over a box, against closed forms and brute force."""

import itertools

import numpy as np
import pytest
import torch
from scipy import stats

from pyrocopula.distributions import (
    ClaytonCopula,
    GaussianCopula,
    GumbelCopula,
    MixtureCopula,
    VineCopula,
    VineStructure,
)
from pyrocopula.distributions.mean_density import log_mean_density

STRUCTURES = [VineStructure.cvine([2, 0, 3, 1]), VineStructure.dvine([2, 0, 3, 1])]


def number(value):
    return torch.tensor(value, dtype=torch.float64)


def box_mean(vine, lower, upper):
    ends = (number(np.array(end, dtype=float)).clamp(1e-10, 1 - 1e-10).T for end in (lower, upper))
    return log_mean_density(vine.plan, vine.pair_copulas.__getitem__, *ends).exp().numpy()


def example(structure):
    mixture = MixtureCopula(
        [ClaytonCopula(number(2.0), rotation=90), GaussianCopula(number(0.5))], number([0.4, 0.6])
    )
    return VineCopula(
        structure,
        {
            (2, 0): ClaytonCopula(number(1.5), rotation=270),
            (3, 0): mixture,
            (3, 2): GumbelCopula(number(1.4), rotation=90),
            (1, 3): GaussianCopula(number(-0.4)),
            (1, 2): ClaytonCopula(number(0.7)),
        },
    )


def test_a_gaussian_box_has_the_normal_probability():
    vine = VineCopula(
        [0, 1, 2], {(0, 1): GaussianCopula(number(0.8)), (0, 2): GaussianCopula(number(0.5))}
    )
    lower, upper = np.array([0.0, 0.3, 0.6]), np.array([0.7, 0.5, 1.0])
    normal = stats.multivariate_normal(cov=[[1, 0.8, 0.5], [0.8, 1, 0.4], [0.5, 0.4, 1]], seed=0)
    true = normal.cdf(stats.norm.ppf(upper), lower_limit=stats.norm.ppf(lower))
    assert box_mean(vine, [lower], [upper]) * np.prod(upper - lower) == pytest.approx(
        true, rel=0.01
    )


@pytest.mark.parametrize("structure", STRUCTURES)
def test_the_probabilities_of_all_boxes_sum_to_one(structure):
    sides = [[(0, cut), (cut, 1)] for cut in (0.5, 0.8, 0.3, 0.9)]
    lower, upper = np.moveaxis(np.array(list(itertools.product(*sides))), -1, 0)
    chances = box_mean(example(structure), lower, upper) * np.prod(upper - lower, axis=1)
    assert chances.sum() == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_boxes_with_points_and_gaps_agree_with_brute_force(structure):
    vine, rng = example(structure), np.random.default_rng(0)
    # Each variable is in turn a point, an interval and a gap.
    widths = np.array(list(itertools.product([0, 0.3, np.nan], repeat=4)))
    lower = rng.uniform(0.1, 0.6, widths.shape) + 0 * widths
    u = number(lower + stats.qmc.Sobol(4, seed=0).random(512)[:, None] * widths)
    true = vine.evaluator.log_prob(u.unbind(-1)).exp().mean(0).numpy()
    np.testing.assert_allclose(box_mean(vine, lower, lower + widths), true, rtol=0.02)
