"""What every pair copula promises: shapes, dtypes, gradients, sampling and validation."""

import copy
import pickle

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from scipy import stats

from pyrocopula import distributions as d
from tests.distributions.examples import (
    BUILDERS,
    BUILT_IN,
    METHODS,
    build,
    grid,
    tensor,
    uniforms,
)

each_copula = pytest.mark.parametrize("name", BUILDERS)


@each_copula
def test_batches_broadcast_with_u_and_match_single_copulas(name):
    builder, values = BUILDERS[name]
    factors = tensor([1.0, 0.9, 0.8])
    batch = builder(*(value * factors for value in values)).expand((3,))
    u = uniforms(4, 1, 2)
    assert (batch.batch_shape, batch.event_shape) == ((3,), (2,))
    for k, factor in enumerate(factors):
        single = builder(*(value * factor for value in values))
        assert torch.allclose(batch.tau[k], single.tau)
        for method in METHODS:
            found = getattr(batch, method)(u)
            assert found.shape == (4, 3)
            assert torch.allclose(found[:, k], getattr(single, method)(u[:, 0]), atol=1e-9)


@each_copula
def test_expand_changes_only_shapes(name):
    copula, u = build(name, (3,)), uniforms(2)
    expanded = copula.expand((2, 3))
    assert type(expanded) is type(copula) and copula.batch_shape == (3,)
    assert expanded.sample((5,)).shape == (5, 2, 3, 2) and expanded.tau.shape == (2, 3)
    for method in METHODS:
        found = getattr(expanded, method)(u)
        assert found.shape == (2, 3) and torch.allclose(found, getattr(copula, method)(u))
    with pytest.raises(ValueError, match="does not expand"):
        copula.expand((4,))


@each_copula
def test_no_rows_give_no_results(name):
    for method in METHODS:
        assert getattr(build(name), method)(uniforms(0, 2)).shape == (0,)


@each_copula
def test_float32_stays_float32_and_close(name):
    single, double = build(name, dtype=torch.float32), build(name)
    u = torch.cat([uniforms(20, 2), grid(0, 1e-6, 1)]).float()
    for method in METHODS:
        found = getattr(single, method)(u)
        assert found.dtype == torch.float32
        assert torch.allclose(found, getattr(double, method)(u.double()).float(), atol=1e-4)
    if BUILDERS[name][1]:
        assert single.sample().dtype == single.tau.dtype == torch.float32
        assert double.sample().dtype == double.tau.dtype == torch.float64


@each_copula
@pytest.mark.parametrize("method", METHODS)
def test_gradients_pass_gradcheck(name, method):
    builder, values = BUILDERS[name]
    u = tensor([[0.3, 0.2], [0.5, 0.5], [0.93, 0.12]])
    inputs = [x.requires_grad_() for x in (u, *map(tensor, values))]
    assert torch.autograd.gradcheck(lambda u, *x: getattr(builder(*x), method)(u), inputs)


@pytest.mark.parametrize("name", [name for name in BUILDERS if BUILDERS[name][1]])
def test_tau_and_samples_pass_gradcheck(name):
    builder, values = BUILDERS[name]

    def outputs(*x):
        with torch.random.fork_rng():
            torch.manual_seed(0)
            return builder(*x).tau, builder(*x).rsample((3,))

    assert torch.autograd.gradcheck(outputs, [tensor(x).requires_grad_() for x in values])


@pytest.mark.parametrize("family", BUILT_IN)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_border_gives_no_nan_in_value_or_gradient(family, dtype):
    sets = torch.tensor(BUILT_IN[family].mild + BUILT_IN[family].strong, dtype=dtype)
    for rotation in family.rotations[:2]:
        for method in METHODS:
            u = grid(0, 1e-9, 0.5, 1).to(dtype).requires_grad_()
            values = [column[:, None].requires_grad_() for column in sets.T]
            found = getattr(family(*values, rotation=rotation), method)(u)
            gradients = torch.autograd.grad(found.sum(), [u, *values])
            assert all(x.isfinite().all() for x in (found, *gradients)), method


@each_copula
def test_inputs_are_left_unchanged(name):
    builder, values = BUILDERS[name]
    for u in (grid(0, 0.4, 1), grid(0, 0.4, 1).T.contiguous().T):
        inputs = [u, *(torch.full((len(u),), x, dtype=u.dtype) for x in values)]
        originals = [x.clone() for x in inputs]
        for method in (*METHODS, "rosenblatt", "inverse_rosenblatt"):
            getattr(builder(*inputs[1:]), method)(u).zero_()
        assert all(map(torch.equal, inputs, originals))


@each_copula
def test_samples_have_uniform_margins_and_the_copulas_tau(name):
    copula, n = build(name), 4000
    with torch.random.fork_rng():
        torch.manual_seed(0)
        u = copula.sample((n,)).numpy()
    assert min(stats.kstest(column, "uniform").pvalue for column in u.T) > 1e-4
    # The standard error of τ is largest near independence, where it is 2 / (3 √n).
    assert abs(stats.kendalltau(*u.T).statistic - copula.tau.item()) < 4 * 2 / (3 * n**0.5)


@each_copula
def test_transposing_swaps_the_variables(name):
    copula, u = build(name), uniforms(10, 2)
    swapped = copula.transpose()
    # The quadrature of a mixture's τ does not know where a grid has its kinks.
    assert torch.allclose(swapped.tau, copula.tau, atol=2e-4 if name == "grid" else 1e-8)
    for ours, theirs in zip(METHODS, np.array(METHODS)[[0, 1, 3, 2, 5, 4]], strict=True):
        assert torch.allclose(getattr(swapped, ours)(u.flip(-1)), getattr(copula, theirs)(u))


@each_copula
def test_copies_and_inference_mode_give_the_same_values(name):
    copula, u = build(name), uniforms(5, 2)
    for other in (pickle.loads(pickle.dumps(copula)), copy.deepcopy(copula)):
        assert torch.equal(other.log_prob(u), copula.log_prob(u))
    with torch.inference_mode():
        found = [getattr(build(name), method)(u) for method in METHODS]
    assert all(
        torch.allclose(x, getattr(copula, m)(u)) for x, m in zip(found, METHODS, strict=True)
    )


def test_lists_arrays_and_tables_are_taken_too():
    u = uniforms(3, 2)
    copula = d.ClaytonCopula(pd.Series([1, 2, 3], index=[7, 8, 9]))
    expected = d.ClaytonCopula(tensor([1, 2, 3])).rosenblatt(u)
    for other in (u.tolist(), u.numpy(), pd.DataFrame(u.numpy())):
        assert torch.equal(copula.rosenblatt(other), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: d.GaussianCopula(1.0), "rho of GaussianCopula .* it is 1"),
        (lambda: d.StudentCopula(-1.0, 4), "rho of StudentCopula"),
        (lambda: d.StudentCopula(0.5, 1.5), "df of StudentCopula .* it is 1.5"),
        (lambda: d.ClaytonCopula([1, -0.1]), "theta .* it is -0.1"),
        (lambda: d.GumbelCopula(0.9), "theta"),
        (lambda: d.JoeCopula(31), "theta"),
        (lambda: d.BB1Copula(0.0, 2), "theta"),
        (lambda: d.FrankCopula(float("inf")), "finite"),
        (lambda: d.FrankCopula(float("nan")), "finite"),
        (lambda: d.ClaytonCopula(2, rotation=45), "rotation must be"),
        (lambda: d.BB1Copula([1, 2], [1, 2, 3]), "theta and delta do not broadcast"),
        (lambda: d.FrankCopula(2).log_prob(uniforms(4, 3)), "2 columns"),
        (lambda: d.FrankCopula(2).hfunc1(tensor([0.5, 1.2])), r"\[0, 1\]"),
        (lambda: d.FrankCopula(2).cdf(tensor([0.5, float("nan")])), "NaN"),
        (lambda: d.FrankCopula([1, 2]).log_prob(uniforms(3, 2)), "batch shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_validation_can_be_switched_off():
    copula = d.GumbelCopula(0.5, validate_args=False).expand((1,))
    assert copula.log_prob(tensor([0.5, 1.2])).shape == (1,)


def test_repr_rebuilds_the_copula():
    copula = d.MixtureCopula([d.BB1Copula(1, 2, rotation=90), d.IndependenceCopula()], [0.25, 0.75])
    u = uniforms(3, 2)
    assert torch.equal(eval(repr(copula), vars(d).copy()).log_prob(u), copula.log_prob(u))


def test_svi_recovers_a_constrained_parameter_beside_a_latent_copula_site():
    u = d.GaussianCopula(0.6).inverse_rosenblatt(uniforms(400, 2)).float()

    def model():
        constraint = d.GaussianCopula.arg_constraints["rho"]
        rho = pyro.param("rho", torch.tensor(0.0), constraint=constraint)
        pyro.sample("latent", d.ClaytonCopula(2.0))
        with pyro.plate("rows", len(u)):
            pyro.sample("u", d.GaussianCopula(rho), obs=u)

    with pyro.get_param_store().scope(), torch.random.fork_rng():
        svi = SVI(model, AutoNormal(model), pyro.optim.Adam({"lr": 0.05}), Trace_ELBO())
        for _ in range(120):
            svi.step()
        assert abs(pyro.param("rho").item() - 0.6) < 4 * (1 - 0.6**2) / 400**0.5
