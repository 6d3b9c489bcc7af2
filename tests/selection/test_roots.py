import itertools

import numpy as np
import pytest
from scipy import special

import pyrocopula as pc
from pyrocopula.selection.roots import explained


def test_what_a_root_explains_follows_from_inverse_matrices():
    rng = np.random.default_rng(0)
    matrices = np.array([np.corrcoef(rng.standard_normal((5, 9))) for _ in range(3)])
    expected = 0.0
    for j, k in itertools.combinations(range(1, 5), 2):
        inverse = np.linalg.inv(matrices[:, [0, j, k]][:, :, [0, j, k]])
        given = -inverse[:, 1, 2] / np.sqrt(inverse[:, 1, 1] * inverse[:, 2, 2])
        expected += np.sqrt(np.mean(matrices[:, j, k] ** 2)) - np.sqrt(np.mean(given**2))
    assert explained(matrices) == pytest.approx(expected)


def fitted(z, **options):
    x = np.linspace(0, 1, len(z))
    return pc.fit_vine(special.ndtr(z / z.std(0)), x, max_elements=1, **options)


def test_a_common_effect_is_not_the_root():
    z = np.random.default_rng(0).standard_normal((800, 3))
    z[:, 0] += z[:, 1] + z[:, 2]
    ours, papers = fitted(z), fitted(z, weight="tau")
    assert papers.order[0] == 0 != ours.order[0]
    assert (len(ours.edges), len(papers.edges)) == (2, 3)


def test_a_common_cause_is_the_root():
    z = np.random.default_rng(0).standard_normal((800, 4))
    z[:, [0, 1, 3]] += z[:, [2]]
    assert fitted(z).order[0] == 2
