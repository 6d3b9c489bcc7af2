import itertools

import numpy as np
import pytest
import pyvinecopulib as pv
import torch
from pytest import approx
from torch.special import ndtri

from benchmarks.vine_evaluation import twin_vines
from pyrocopula import distributions as d
from pyrocopula.distributions.edges import walk
from tests.distributions.examples import build, tensor, uniforms


def without_some_edges(ours, theirs, share, seed):
    """Both vines, with a share of their edges made independent."""
    rng, edges = np.random.default_rng(seed), dict(ours.pair_copulas)
    trees = theirs.pair_copulas
    for pair in list(edges):
        if rng.random() < share:
            del edges[pair]
            trees[ours.structure.edge(*pair).tree - 1][theirs.order.index(pair[0] + 1)] = pv.Bicop()
    peer = pv.Vinecop.from_structure(structure=theirs.structure, pair_copulas=trees)
    return d.VineCopula(ours.structure, edges), peer


@pytest.mark.parametrize("independent", [0, 0.4, 0.8])
@pytest.mark.parametrize(("dimensions", "seed"), list(itertools.product([2, 4, 7, 10], range(3))))
def test_random_r_vines_agree_with_pyvinecopulib(dimensions, seed, independent):
    ours, theirs = without_some_edges(*twin_vines(dimensions, seed), independent, seed)
    p = uniforms(100, dimensions)
    u = ours.inverse_rosenblatt(p)
    assert u.numpy() == approx(theirs.inverse_rosenblatt(p.numpy()), abs=1e-6)
    assert ours.log_prob(u).numpy() == approx(theirs.logpdf(u.numpy()), abs=1e-6)
    assert ours.rosenblatt(u).numpy() == approx(theirs.rosenblatt(u.numpy()), abs=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_a_structure_is_rebuilt_from_its_trees(seed):
    vine, _ = twin_vines(7, seed)
    trees = [[] for _ in range(6)]
    for pair in vine.pair_copulas:
        trees[vine.structure.edge(*pair).tree - 1].append(pair)
    rebuilt = d.VineCopula(d.VineStructure.from_trees(trees), vine.pair_copulas)
    p = uniforms(20, 7)
    u = rebuilt.inverse_rosenblatt(p)
    assert torch.allclose(rebuilt.log_prob(u), vine.log_prob(u))
    assert torch.allclose(rebuilt.rosenblatt(u), p)


def test_an_edge_can_be_given_in_either_order():
    edges = {(0, 1): build("skew"), (1, 2): build("mixture"), (0, 2): build("clayton")}
    swapped = {pair[::-1]: copula.transpose() for pair, copula in edges.items()}
    first, second = (d.VineCopula(d.VineStructure.dvine([0, 1, 2]), e) for e in (edges, swapped))
    u = uniforms(30, 3)
    assert torch.allclose(first.rosenblatt(first.inverse_rosenblatt(u)), u)
    for method in ("log_prob", "rosenblatt", "inverse_rosenblatt"):
        assert torch.allclose(getattr(first, method)(u), getattr(second, method)(u))


def test_a_vine_of_independence_is_the_identity():
    vine, u = d.VineCopula([2, 0, 1], {(0, 1): d.IndependenceCopula()}), uniforms(5, 3)
    assert not vine.log_prob(u).any() and vine.sample((4,)).shape == (4, 3)
    assert torch.equal(vine.rosenblatt(u), u) and torch.equal(vine.inverse_rosenblatt(u), u)


def star():
    return d.VineCopula([0, 1, 2], {(0, 1): d.GaussianCopula(0.6), (0, 2): d.GaussianCopula(0.5)})


def test_a_vine_cut_after_tree_1_has_the_implied_correlation_and_entropy():
    n = 50_000
    u = star().inverse_rosenblatt(uniforms(n, 3))
    assert ndtri(u).T.corrcoef()[1, 2].item() == approx(0.30, abs=4 * (1 - 0.3**2) / n**0.5)
    log_density = star().log_prob(u)
    assert abs(log_density.mean() - 0.366985) < 4 * log_density.std() / n**0.5


def test_batches_dtypes_and_gradients():
    def vine(rho, theta):
        edges = {(0, 1): d.GaussianCopula(rho), (2, 0): d.ClaytonCopula(theta, rotation=90)}
        return d.VineCopula([0, 1, 2], edges | {(1, 2): d.FrankCopula(theta)})

    inputs = [x.requires_grad_() for x in (uniforms(2, 1, 3), tensor([0.2, -0.7]), tensor(1.5))]
    for method in ("log_prob", "rosenblatt", "inverse_rosenblatt"):
        assert torch.autograd.gradcheck(lambda u, *x, m=method: getattr(vine(*x), m)(u), inputs)
    single = vine(torch.tensor([0.2, -0.7]), 1.5).expand((4, 2))
    u = single.sample((5,))
    assert u.shape == (5, 4, 2, 3) and u.dtype == single.log_prob(u).dtype == torch.float32
    expected = vine(-0.7, 1.5).log_prob(u[:, :, 1])
    assert torch.allclose(single.log_prob(u)[:, :, 1], expected, atol=1e-4)


def test_a_gap_removes_exactly_the_edges_that_need_it():
    vine, _ = twin_vines(5, seed=0)
    complete = uniforms(6, 5)
    gapped = complete.clone()
    gapped[range(5), range(5)] = torch.nan
    full, partial = (
        {pair: edge.log_prob() for pair, edge in walk(vine.plan, vine.pair_copulas.get, slots)}
        for slots in (dict(enumerate(u.T)) for u in (complete, gapped))
    )
    for pair, term in partial.items():
        expected = full[pair].clone()
        expected[[*pair, *vine.structure.edge(*pair).given]] = 0
        assert torch.allclose(term, expected)


@pytest.mark.parametrize("given", [(0,), (1,), (2,), (1, 2)])
def test_weighted_draws_have_the_conditional_mean_of_a_gaussian(given):
    n, vine = 20_000, star()
    correlation = tensor([[1, 0.6, 0.5], [0.6, 1, 0.3], [0.5, 0.3, 1]])
    index, p = list(given), uniforms(3, n)
    p[index] = 0.9
    columns, log_weight = vine.evaluator.draw(p, given)
    scores, weights = ndtri(torch.stack(columns)), log_weight.softmax(0)
    known = torch.linalg.solve(correlation[index][:, index], scores[index, 0])
    assert (torch.stack(columns)[index] == 0.9).all()
    error = scores @ weights - correlation[:, index] @ known
    assert error.abs().max() < 4 * weights.square().sum().sqrt()
    # One variable can always come first, and then no weights are needed.
    assert (log_weight.std() < 1e-12) == (len(given) == 1)


@pytest.mark.parametrize("seed", range(8))
def test_weights_undo_the_giving_of_uniform_values_on_sparse_vines(seed):
    vine, _ = without_some_edges(*twin_vines(6, seed), 0.5, seed)
    given = np.random.default_rng(seed).permutation(6)[: 1 + seed % 3].tolist()
    p = uniforms(6, 5).requires_grad_()
    columns, log_weight = vine.evaluator.draw(p, given)
    # The draw's density is 1 / |∂u/∂p|, and the weight must turn that into the vine's.
    rows = [torch.autograd.grad(u.sum(), p, retain_graph=True)[0] for u in columns]
    log_jacobian = torch.stack(rows).movedim(-1, 0).slogdet().logabsdet
    assert torch.allclose(log_weight - log_jacobian, vine.log_prob(torch.stack(columns, dim=-1)))


@pytest.mark.parametrize("seed", range(4))
def test_giving_every_variable_weights_by_the_density(seed):
    (vine, _), u = twin_vines(6, seed), uniforms(10, 6)
    _, log_weight = vine.evaluator.draw(u.T, range(6))
    assert torch.allclose(log_weight, vine.log_prob(u))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: d.VineCopula([0, 2], {}), "each of 0"),
        (lambda: d.VineCopula([0, 1], [d.FrankCopula(1)]), "must be a dict"),
        (lambda: d.VineCopula([0, 1], {(0, 1): 0.5}), "two-dimensional copula"),
        (lambda: d.VineCopula([0, 1], {(0, 2): d.FrankCopula(1)}), "two different variables"),
        (lambda: d.VineCopula([0, 1], {0: d.FrankCopula(1)}), "pair of variables"),
        (lambda: d.VineCopula([0, 1], dict.fromkeys([(0, 1), (1, 0)], build("frank"))), "twice"),
        (lambda: d.VineStructure(range(4), [[], [0], [1, 0], [0, 2, 1]]), "not a regular vine"),
        (lambda: d.VineStructure.from_trees([[(0, 1), (1, 2)], [(0, 1)]]), "regular vine|partners"),
        (lambda: star().log_prob(uniforms(4, 2)), "3 columns"),
    ],
)
def test_bad_vines_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
