import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from pyrocopula import distributions as d
from tests.distributions.examples import EXAMPLES, grid, tensor, uniforms


def test_density_is_the_weighted_sum():
    mixture = d.MixtureCopula([d.ClaytonCopula(2), d.ClaytonCopula(2, rotation=90)], [0.5, 0.5])
    assert mixture.log_prob(tensor([0.3, 0.2])).exp().item() == approx(1.108630432, abs=1e-9)


def test_tau_is_not_the_weighted_mean():
    mixture = d.MixtureCopula([d.GaussianCopula(0.8), d.IndependenceCopula()], [0.5, 0.5])
    assert mixture.tau.item() == approx(0.278573498, abs=1e-8)


@st.composite
def components(draw):
    family = draw(st.sampled_from(list(EXAMPLES)))
    values = [p.link(tensor(draw(st.floats(-16, 16)))) for p in family.parameters]
    return family(*values, rotation=draw(st.sampled_from([0, 90, 180, 270])))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.tuples(components(), st.floats(1e-5, 1)), min_size=1, max_size=4))
def test_inverses_invert_the_mixtures_own_h_functions(parts):
    weights = tensor([weight for _, weight in parts])
    mixture = d.MixtureCopula([part for part, _ in parts], weights / weights.sum())
    p = torch.cat([uniforms(100, 2), grid(1e-5, 0.5, 1 - 1e-5)])
    first = torch.stack([p[:, 0], mixture.hinv1(p)], dim=-1)
    second = torch.stack([mixture.hinv2(p), p[:, 1]], dim=-1)
    # A root within EPSILON of the border is moved inside, as every uniform is.
    for point, found, wanted in [
        (first, mixture.hfunc1(first), p[:, 1]),
        (second, mixture.hfunc2(second), p[:, 0]),
    ]:
        interior = ((point > 2 * d.EPSILON) & (point < 1 - 2 * d.EPSILON)).all(-1)
        assert interior[:100].all()
        assert (found - wanted)[interior].abs().max() < 1e-7


def test_inverse_crosses_the_gaps_between_narrow_ridges():
    parts = [d.GaussianCopula(0.99), d.ClaytonCopula(20, rotation=270), d.GumbelCopula(30)]
    mixture, p = d.MixtureCopula(parts, [1 / 3] * 3), uniforms(5000, 2)
    assert (mixture.rosenblatt(mixture.inverse_rosenblatt(p)) - p).abs().max() < 1e-8


def test_a_weight_of_zero_drops_its_component_and_keeps_gradients_finite():
    weights = tensor([1.0, 0.0]).requires_grad_()
    mixture = d.MixtureCopula([d.GaussianCopula(0.9999), d.GaussianCopula(-0.9)], weights)
    u = grid(0, 0.1, 0.9, 1)
    found = mixture.log_prob(u)
    assert torch.allclose(found, d.GaussianCopula(0.9999).log_prob(u))
    assert torch.autograd.grad(found.sum(), weights)[0].isfinite().all()


def test_mixtures_nest_and_their_parts_broadcast():
    a, b, c = d.FrankCopula([[3.0], [-4.0]]), d.GumbelCopula([1.5, 2, 3]), d.GaussianCopula(0.3)
    nested = d.MixtureCopula([d.MixtureCopula([a, b], [0.5, 0.5]), c], [0.4, 0.6])
    flat, u = d.MixtureCopula([a, b, c], [0.2, 0.2, 0.6]), uniforms(400, 1, 1, 2)
    assert nested.batch_shape == (2, 3)
    assert torch.allclose(nested.log_prob(u), flat.log_prob(u))
    assert torch.allclose(nested.hinv2(u), flat.hinv2(u))


@pytest.mark.parametrize(
    ("parts", "weights", "message"),
    [
        ([], [], "must be copulas"),
        ([d.GaussianCopula], [1.0], "must be copulas"),
        ([d.GaussianCopula(0.5)], [0.5, 0.5], "length 1"),
        ([d.GaussianCopula(0.5)] * 2, [0.5, 0.6], "weights"),
        ([d.GaussianCopula(0.5)] * 2, [1.5, -0.5], "weights"),
        ([d.FrankCopula([1, 2]), d.FrankCopula([1, 2, 3])], [0.5, 0.5], "do not broadcast"),
    ],
)
def test_bad_mixtures_are_refused(parts, weights, message):
    with pytest.raises(ValueError, match=message):
        d.MixtureCopula(parts, weights)
