"""Each second copy of a formula, tied to the first."""

import pytest
import torch

from pyrocopula import distributions as d
from pyrocopula.distributions.links import Link
from pyrocopula.distributions.numerics import inside
from tests.distributions.examples import BUILT_IN, grid, tensor, uniforms

_MIDDLE = uniforms(100, 2)
POINTS = inside(
    torch.cat([_MIDDLE, _MIDDLE**8, 1 - _MIDDLE**8, _MIDDLE[:, [0, 0]], grid(0, 1e-5, 0.5, 1)])
)
LINKS = {
    f"{family.name}.{parameter.name}": parameter.link
    for family in BUILT_IN
    for parameter in family.parameters
    if isinstance(parameter.link, Link)
}


@pytest.mark.parametrize(
    "family", [family for family in BUILT_IN if family.fast_score and not family.fast_prepare]
)
def test_float32_score_matches_autograd_over_the_whole_link(family):
    link = family.parameters[0].link
    f = torch.cat([torch.linspace(link.low, link.high, 56), torch.tensor([0, 4e-3, -0.01, 0.1])])
    # As in a fit: features (width, chunks), and a parameter (draws, 1, chunks).
    theta, slope = link.with_slope(f.reshape(2, 1, 30))
    features = family.prepare(*POINTS.T[:, :, None].expand(-1, -1, 30))
    inputs = [*(x.float() for x in features), theta]
    originals = [x.clone() for x in inputs]
    value, score = family.fast_score(*inputs)

    exact = theta.double().expand(2, len(POINTS), 30).clone().requires_grad_()
    expected = family.log_density(*features, exact)
    (gradient,) = torch.autograd.grad(expected.sum(), exact)
    assert value.dtype == score.dtype == torch.float32
    assert torch.allclose(value.double(), expected, rtol=1e-5, atol=6e-4)
    assert torch.allclose(score.double() * slope, gradient * slope, rtol=1e-4, atol=2e-4)
    assert value.zero_().shape == score.add_(1).shape == exact.shape
    assert not value.any() and all(map(torch.equal, inputs, originals))


def test_students_float32_scores_match_autograd():
    family, (rho, df) = (
        d.StudentCopula,
        torch.cartesian_prod(tensor([0, 0.6, -0.99]), tensor([2, 3, 8, 50, 1000])).T,
    )
    u, v = POINTS.T[:, :, None].expand(-1, -1, len(rho))
    exact = [x.expand(1, *u.shape).clone().requires_grad_() for x in (rho, df)]
    value = family.log_density(*family.prepare(u, v), *exact)
    expected = value, *torch.autograd.grad(value.sum(), exact)
    found = family.fast_score(family.fast_prepare(u, v)[0].float(), rho.float(), df.float())
    for ours, right, slope in zip(found, expected, (1, 1 - rho**2, df / 2), strict=True):
        assert torch.allclose(ours.double() * slope, right * slope, rtol=2e-3, atol=3e-3)


@pytest.mark.parametrize("family", [family for family in BUILT_IN if family.fast_conditional])
@pytest.mark.parametrize("rotation", [0, 90, 180, 270])
def test_slice_matches_hfunc1_and_density(family, rotation):
    link = family.parameters[0].link
    independent = {d.GumbelCopula: 1.0}.get(family, 0.0)
    theta = link(torch.linspace(link.low, link.high, 15).double())
    copula = family(torch.cat([theta, tensor([independent])])[:, None], rotation=rotation)
    u, v = POINTS.T[:, None].expand(-1, 16, -1)
    h, density = copula.conditional_on(u)(v)
    expected = copula.log_prob_at(u, v).exp()
    assert torch.allclose(h, copula.hfunc1_at(u, v), rtol=0, atol=1e-5)
    assert torch.allclose(h[:, :100], copula.hfunc1_at(u, v)[:, :100], rtol=0, atol=1e-12)
    # The solver uses the slope against logit v.
    assert torch.allclose(density * v * (1 - v), expected * v * (1 - v), rtol=1e-3, atol=1e-15)


@pytest.mark.parametrize("name", LINKS)
def test_link_slope_matches_autograd_and_is_zero_beyond_its_ends(name):
    link = LINKS[name]
    f = torch.linspace(link.low - 5, link.high + 5, 100).double().requires_grad_()
    value, slope = link.with_slope(f.detach())
    assert torch.equal(value, link(f))
    assert torch.allclose(slope, torch.autograd.grad(link(f).sum(), f)[0])
    assert slope[0] == slope[-1] == 0 < slope[50]


def test_student_link_starts_at_8_and_covers_2_to_150():
    low, start, high = LINKS["student.df"](tensor([-100, 0, 100]))
    assert 2 < low < 2.01 and start == 8 and high > 150
