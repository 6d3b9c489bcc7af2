"""Values against pyvinecopulib, mpmath and known hard cases."""

import mpmath as mp
import numpy as np
import pytest
import pyvinecopulib as pv
import torch
from pytest import approx
from scipy import special

from pyrocopula import distributions as d
from pyrocopula.distributions import student_t
from tests.distributions.examples import (
    BUILT_IN,
    EXAMPLES,
    METHODS,
    USERS,
    exported_families,
    grid,
    tensor,
    uniforms,
)


def cases(table, kind):
    return [
        pytest.param(family, values, rotation, id=f"{family.name}{values}-{rotation}")
        for family, example in table.items()
        for values in getattr(example, kind)
        for rotation in family.rotations
    ]


def test_every_exported_family_has_an_example():
    assert exported_families() == set(BUILT_IN)


@pytest.mark.parametrize(("family", "values", "rotation"), cases(BUILT_IN, "mild"))
def test_agrees_with_pyvinecopulib(family, values, rotation):
    kind = getattr(pv.BicopFamily, family.name.replace("independence", "indep"))
    parameters = {"parameters": np.array([values]).T} if values else {}
    peer = pv.Bicop(family=kind, rotation=rotation, **parameters)
    copula = family(*values, rotation=rotation)
    u = torch.cat([uniforms(60, 2), grid(0.001, 0.05, 0.5, 0.95, 0.999)])
    assert abs(peer.tau) <= 0.8 + 1e-12
    assert copula.tau.item() == approx(peer.tau, abs=1e-6)
    assert copula.log_prob(u).numpy() == approx(np.log(peer.pdf(u.numpy())), abs=1e-6)
    for method in METHODS[1:]:
        expected = getattr(peer, method)(u.numpy())
        assert getattr(copula, method)(u).numpy() == approx(expected, abs=1e-6), method


RIDGE = [(0.3, 0.31), (0.99, 0.98), (0.004, 0.0041), (0.45, 0.56), (0.9, 0.101), (0.02, 0.979)]


@pytest.mark.parametrize(
    ("family", "values", "rotation"),
    cases({f: e for f, e in BUILT_IN.items() if e.cdf}, "strong") + cases(USERS, "mild"),
)
def test_agrees_with_derivatives_of_the_cdf_in_mpmath(family, values, rotation):
    def base(u, v):
        return EXAMPLES[family].cdf(u, v, *map(mp.mpf, values))

    cdf = {
        0: base,
        90: lambda u, v: v - base(v, 1 - u),
        180: lambda u, v: u + v - 1 + base(1 - u, 1 - v),
        270: lambda u, v: u - base(1 - v, u),
    }[rotation]
    copula = family(*values, rotation=rotation)
    with mp.workdps(60):
        for u, v in RIDGE:
            point = tensor([u, v])
            orders = [(0, 0), (1, 0), (0, 1), (1, 1)]
            mass, h1, h2, density = (float(mp.diff(cdf, (mp.mpf(u), mp.mpf(v)), n)) for n in orders)
            assert copula.cdf(point).item() == approx(mass, abs=1e-8)
            assert copula.hfunc1(point).item() == approx(h1, abs=1e-8)
            assert copula.hfunc2(point).item() == approx(h2, abs=1e-8)
            assert copula.log_prob(point).exp().item() == approx(density, rel=1e-7, abs=1e-50)
            if density > 1e-3:
                assert copula.hinv1(tensor([u, h1])).item() == approx(v, abs=1e-8)
                assert copula.hinv2(tensor([h2, v])).item() == approx(u, abs=1e-8)


def t_cdf(t, df):
    if df is None:
        return mp.ncdf(t)
    tail = mp.betainc(df / 2, 0.5, 0, df / (df + t * t), regularized=True) / 2
    return 1 - tail if t > 0 else tail


def t_pdf(t, df):
    if df is None:
        return mp.npdf(t)
    return (1 + t * t / df) ** (-(df + 1) / 2) / mp.sqrt(df) / mp.beta(df / 2, 0.5)


@pytest.mark.parametrize(
    "values", [*BUILT_IN[d.GaussianCopula].strong, *BUILT_IN[d.StudentCopula].strong, (0.5, 7.3)]
)
def test_elliptical_families_agree_with_mpmath(values):
    copula = (d.GaussianCopula if len(values) == 1 else d.StudentCopula)(*values)
    rho, df = mp.mpf(values[0]), mp.mpf(values[1]) if values[1:] else None
    next_df = df and df + 1

    def scale(x):
        return mp.sqrt((1 - rho**2) * ((df + x * x) / (df + 1) if df else 1))

    def conditional(x, y):
        return t_cdf((y - rho * x) / scale(x), next_df)

    for x, offset in [(-0.5, 0.7), (2.4, -1.2), (-4.0, 2.0)]:
        y = rho * x + offset * scale(x)
        u, v, h1 = float(t_cdf(mp.mpf(x), df)), float(t_cdf(y, df)), float(conditional(x, y))
        point = tensor([u, v])
        density = t_pdf(mp.mpf(offset), next_df) / scale(x) / t_pdf(y, df)
        assert copula.log_prob(point).item() == approx(float(mp.log(density)), abs=1e-6)
        assert copula.hfunc1(point).item() == approx(h1, abs=1e-6)
        assert copula.hfunc2(point).item() == approx(float(conditional(y, mp.mpf(x))), abs=1e-6)
        assert copula.hinv1(tensor([u, h1])).item() == approx(v, abs=1e-8)
        cuts = [-mp.inf, *(x - step for step in (8, 1, 0.1, 0))]
        mass = mp.quad(lambda s, y=y: t_pdf(s, df) * conditional(s, y), cuts, maxdegree=4)
        assert copula.cdf(point).item() == approx(float(mass), abs=1e-6)


def test_student_distribution_agrees_with_scipy_from_tail_to_tail():
    df = tensor([2, 2.01, 2.7, 4, 9.5, 33, 150, 1000, 1e6])[:, None]
    p = torch.cat([10 ** -torch.linspace(0.31, 10, 60).double(), tensor([0.5, 0.7, 0.999])])
    t = student_t.quantile(p, 1 / df)
    assert special.stdtr(df.numpy(), t.numpy()) == approx(
        p.expand(t.shape).numpy(), rel=1e-7, abs=0
    )
    assert student_t.cdf(t, 1 / df).numpy() == approx(p.expand(t.shape).numpy(), rel=2e-7, abs=0)
    assert student_t.cdf(tensor([-1e30, 1e30]), 1 / df).sub(tensor([0, 1])).abs().max() < 1e-15


def test_student_tends_to_gaussian():
    u = uniforms(50, 2)
    expected = d.GaussianCopula(0.6).log_prob(u)
    assert torch.allclose(d.StudentCopula(0.6, 1e12).log_prob(u), expected, atol=1e-7)


def test_a_generator_alone_gives_bb1():
    class Generated(d.ArchimedeanCopula):
        parameters = d.BB1Copula.parameters

        @staticmethod
        def generator(t, theta, delta):
            return (-theta * t.log()).expm1() ** delta

    u, copula, expected = uniforms(40, 2), Generated(0.8, 1.7), d.BB1Copula(0.8, 1.7)
    assert copula.tau.item() == approx(expected.tau.item(), abs=1e-8)
    for method in METHODS:
        assert torch.allclose(getattr(copula, method)(u), getattr(expected, method)(u), atol=1e-8)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    ("family", "theta", "rotation", "method", "point", "expected"),
    [
        (d.GumbelCopula, 63.3, 180, "log_prob", (0.002115107, 0.002104631), 8.894364333),
        (d.ClaytonCopula, 10, 0, "log_prob", (1e-4, 1e-4), 10.15262657),
        (d.FrankCopula, 35, 0, "log_prob", (0.9, 0.9), np.log(9.020334118)),
        (d.ClaytonCopula, 2, 0, "log_prob", (0.3, 0.2), np.log(1.901323739)),
        (d.ClaytonCopula, 2, 90, "log_prob", (0.3, 0.2), np.log(0.315937125)),
        (d.ClaytonCopula, 2, 180, "log_prob", (0.3, 0.2), np.log(1.562211457)),
        (d.ClaytonCopula, 2, 270, "log_prob", (0.3, 0.2), np.log(0.4660950345)),
        (d.GumbelCopula, 2, 0, "hinv1", (0.2, 0.9), 0.6289218514),
        (d.FrankCopula, 5, 0, "hinv1", (0.2, 0.9), 0.6169404749),
    ],
)
def test_known_hard_values(family, theta, rotation, method, point, expected, dtype):
    copula = family(torch.tensor(theta, dtype=dtype), rotation=rotation)
    found = getattr(copula, method)(torch.tensor(point, dtype=dtype))
    assert found.item() == approx(expected, abs=1e-8 if dtype == torch.float64 else 1e-5)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    ("family", "value"),
    [(d.GumbelCopula, 1.0), (d.ClaytonCopula, 0.0), (d.FrankCopula, 0.0), (d.GaussianCopula, 0.0)],
)
def test_independence_inside_a_family_has_density_1_and_the_right_gradient(family, value, dtype):
    u = grid(0, 0.2, 0.5, 0.9, 1).to(dtype)
    for method in METHODS:
        theta = torch.full((len(u),), value, dtype=dtype, requires_grad=True)
        found, expected = (getattr(c, method)(u) for c in (family(theta), d.IndependenceCopula()))
        assert torch.allclose(found, expected, atol=1e-9)
        (gradient,) = torch.autograd.grad(found.sum(), theta)
        assert gradient.isfinite().all()
        rise = getattr(family(value + 1e-6), method)(u.double()) - expected.double()
        if dtype == torch.float64:
            interior = ((u > 0) & (u < 1)).all(-1)
            assert torch.allclose(gradient[interior], rise[interior] / 1e-6, atol=1e-3), method


@pytest.mark.parametrize("family", [family for family in BUILT_IN if family.parameters])
def test_hinv1_inverts_hfunc1_from_tail_to_tail_over_the_whole_link(family):
    f = torch.linspace(-31, 31, 21).double()[:, None]
    copula = family(*(parameter.link(f) for parameter in family.parameters))
    p = grid(1e-7, 1e-4, 0.02, 0.5, 0.9, 0.999, 1 - 1e-7).expand(len(f), -1, -1)
    u = copula.inverse_rosenblatt(p)
    interior = (u[..., 1] - 0.5).abs() < 0.5 - 1e-9
    assert interior.double().mean() > 0.8
    assert (copula.rosenblatt(u) - p)[interior].abs().max() < 1e-6


def test_frank_score_at_independence():
    theta = tensor(0.0).requires_grad_()
    d.FrankCopula(theta).log_prob(tensor([0.3, 0.2])).backward()
    assert theta.grad.item() == approx(0.12, abs=1e-12)
