"""A model and its input may lie on different devices. The stand-in has a GPU's rules."""

import copy
from functools import cache

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive
from torch.utils._pytree import tree_map_only

import pyrocopula as pc
from pyrocopula import distributions as d
from tests.inference import test_device

U = torch.from_numpy(np.random.default_rng(0).uniform(0.1, 0.9, (12, 3)))
RANKS = pc.fit_margin(pc.simulate.recording(3)["speed"], method="ranks")
PLACES = pytest.mark.parametrize(
    ("own", "given"), [("cuda", "cpu"), ("cpu", "cuda"), ("cuda", "cuda")]
)


class StandIn(test_device.StandIn):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function == torch.Tensor.shape.__get__:  # it would come back as a plain tuple
            return function(*args)
        return super().__torch_function__(function, types, args, kwargs)


def assert_same(found, expected):
    found = tree_map_only(torch.Tensor, lambda t: t.detach().cpu().numpy(), found)
    expected = tree_map_only(torch.Tensor, lambda t: t.detach().numpy(), expected)
    np.testing.assert_allclose(np.asarray(found, float), np.asarray(expected, float), 1e-7, 1e-9)


def mover(device):
    return lambda values: torch.as_tensor(values, dtype=torch.float64).clone().to(device)


def mixture(to):
    parts = [d.GaussianCopula(to(U[:, 0])), d.ClaytonCopula(2.0), d.GumbelCopula(1 + U[:, 1])]
    return d.MixtureCopula(parts, to([0.2, 0.3, 0.5]))


COPULAS = {
    "gaussian": lambda to: d.GaussianCopula(to(U[:, 0])),
    "student": lambda to: d.StudentCopula(to(U[:, 0]), 2 + U[:, 1]),
    "frank": lambda to: d.FrankCopula(to(U[:, 0])),
    "joe": lambda to: d.JoeCopula(to(1 + U[:, 0]), rotation=90),
    "tawn": lambda to: d.TawnCopula(0.5, to(U[:, 0]), 2.0),
    "grid": lambda to: d.GridCopula(to(U[:3])),
    "mixture": mixture,
    "vine": lambda to: d.VineCopula([0, 1, 2], {(0, 1): mixture(to), (1, 2): d.FrankCopula(2)}),
}


@PLACES
@pytest.mark.parametrize("name", COPULAS)
def test_a_copula_gives_the_same_values_on_the_device_of_its_input(name, own, given):
    plain = COPULAS[name](mover("cpu"))
    u = U[:, : plain.event_shape[0]]
    methods = ["log_prob", "cdf", "rosenblatt", "inverse_rosenblatt"]
    methods += ["hfunc1", "hfunc2", "hinv1", "hinv2"] * (name != "vine")
    with StandIn():
        copula = COPULAS[name](mover(own))
        for method in methods:
            found = getattr(copula, method)(mover(given)(u))
            assert found.device.type == given
            assert_same(found, getattr(plain, method)(u))
        for measure in ["tau", "tail_lower", "tail_upper"] * (name != "vine"):
            assert_same(getattr(copula, measure), getattr(plain, measure))
        assert copula.sample((2,)).device.type == (own if name != "grid" else "cpu")


@PLACES
@pytest.mark.parametrize("copula_device", ["cpu", "cuda"])
@pytest.mark.parametrize("counts", [False, True])
def test_a_joint_distribution_moves_its_input_to_its_margins(own, given, copula_device, counts):
    def joint(to, copula):
        last = dist.Poisson(to(U[:, 0])) if counts else dist.Gamma(to(1 + U[:, 0]), to(2.0))
        return d.JointDistribution(copula, [dist.StudentT(to(4.0), to(U[:, 1]), to(1.0)), last])

    y = torch.stack([U[:, 0], (3 * U[:, 1]).ceil()], -1)
    plain = joint(mover("cpu"), mixture(mover("cpu")))
    with StandIn():
        moved = joint(mover(own), mixture(mover(copula_device)))
        for method in ("log_prob", "uniforms"):
            found = getattr(moved, method)(mover(given)(y))
            assert found.device.type == given
            assert_same(found, getattr(plain, method)(y))
        assert moved.sample((2,)).device.type == own


@cache
def fitted():
    data = pc.simulate.recording(trials=3, counts=True)
    options = {"mixture": "gaussian", "grid_size": 8, "workers": 1}
    margins = {"speed": "gamma", "cell_1": "kernel", "licks": "poisson"}
    model = pc.fit(data, "position", columns=list(margins), margins=margins, **options)
    rows = data[::25]
    lower, u = (ends.to_numpy() for ends in model.intervals(rows))
    return model, rows["position"].to_numpy(), rows[list(margins)].to_numpy(float), lower, u


def on_device(model, device):
    """`model.to(device)` swaps each parameter's data, and so would lose the stand-in's mark."""
    model = copy.deepcopy(model)
    for tensor in [*model.parameters(), *model.buffers()] * (device == "cuda"):
        tensor.is_remote = True
    return model


def log_joint(model, *arguments, **options):
    """Of the Pyro model, with its latents at 0.3."""
    guide = poutine.trace(model.guide).get_trace()
    sites = {k: 0 * s["value"] + 0.3 for k, s in guide.nodes.items() if s["type"] == "sample"}
    conditioned = poutine.seed(poutine.condition(model.model, sites), 0)
    return poutine.trace(conditioned).get_trace(*arguments, **options).log_prob_sum()


def nested(vine, x, u, offset):
    with poutine.seed(rng_seed=0):
        return vine.latent_copula(x, {"speed,licks.gaussian.rho": offset}).log_prob(u)


def with_ranks(model):
    """With a margin that has no latents, and so no device of its own."""
    return pc.JointModel(model.margins | {"speed": RANKS}, model.vine, model.basis)


def pair_of(model):
    return model.vine.pair("speed", "cell_1")


CALLS = {
    "log_prob": lambda m, x, y, lower, u: m.log_prob(y, x, draws=2),
    "transform": lambda m, x, y, lower, u: [m.transform(y, x), *m.intervals(y, x)],
    "decode": lambda m, x, y, lower, u: m.decode(y),
    "sample": lambda m, x, y, lower, u: m.sample(x, given={"speed": y[:, 0]}, seed=0),
    "predict": lambda m, x, y, lower, u: m.predict(y, "speed", x),
    "entropy": lambda m, x, y, lower, u: m.entropy(x[:1], tolerance=0.1).value,
    "waic": lambda m, x, y, lower, u: m.waic(y, x, draws=4),
    "arviz": lambda m, x, y, lower, u: m.to_arviz(y, x, draws=4)["log_likelihood"]["y"],
    "model": lambda m, x, y, lower, u: log_joint(m, x, y),
    "minibatch": lambda m, x, y, lower, u: log_joint(m, x, y, batch_size=5),
    "ranks": lambda m, x, y, lower, u: log_joint(with_ranks(m), x, y),
    "margin": lambda m, x, y, lower, u: [
        getattr(m.margins["speed"], method)(u[:, 0], x)
        for method in ("cdf", "icdf", "log_prob", "transform")
    ],
    "vine log_prob": lambda m, x, y, lower, u: m.vine.log_prob(u, x, lower=lower, draws=2),
    "vine sample": lambda m, x, y, lower, u: m.vine.sample(x, below={"licks": u[:, 2]}, seed=0),
    "vine cdf": lambda m, x, y, lower, u: m.vine.cdf(u, x),
    "vine predict": lambda m, x, y, lower, u: m.vine.predict(u, "speed", x, lower=lower),
    "vine rosenblatt": lambda m, x, y, lower, u: m.vine.rosenblatt(u, x, lower=lower),
    "vine inverse": lambda m, x, y, lower, u: m.vine.inverse_rosenblatt(u, x),
    "vine dependence": lambda m, x, y, lower, u: m.vine.dependence("speed", "cell_1", x),
    "vine pair_data": lambda m, x, y, lower, u: m.vine.pair_data(0, 2, u, x, lower=lower),
    "vine uniformity": lambda m, x, y, lower, u: m.vine.uniformity(u, x, lower=lower)["distance"],
    "vine waic": lambda m, x, y, lower, u: m.vine.waic(u, x, lower=lower, draws=4),
    "vine at": lambda m, x, y, lower, u: m.vine.at(x, draws=2).log_prob(u),
    "vine model": lambda m, x, y, lower, u: log_joint(m.vine, x, u, lower=lower, batch_size=5),
    "lower elsewhere": lambda m, x, y, lower, u: log_joint(m.vine, x, u, lower=lower.cpu()),
    "nested": lambda m, x, y, lower, u: nested(m.vine, x, u, u[:, 0]),
    "pair model": lambda m, x, y, lower, u: log_joint(pair_of(m), x, u[:, :2]),
    "pair curves": lambda m, x, y, lower, u: pair_of(m).curves(x, draws=20),
    "pair contrast": lambda m, x, y, lower, u: pair_of(m).contrast(x[:2], x[2:4], draws=20),
    "pair effect": lambda m, x, y, lower, u: pair_of(m).effect("position", x),
    "pair r_squared": lambda m, x, y, lower, u: pair_of(m).r_squared(u[:, :2], x),
    "pair nuts": lambda m, x, y, lower, u: pair_of(m).nuts(u[:, :2], x, draws=4, warmup=2)[
        "posterior"
    ]["tau"],
}


@PLACES
@pytest.mark.filterwarnings("ignore::pyrocopula.CopulaWarning")
@pytest.mark.parametrize("call", CALLS)
def test_a_model_gives_the_same_values_wherever_its_input_lies(call, own, given):
    model, *inputs = fitted()
    with pyro.get_param_store().scope():
        expected = CALLS[call](on_device(model, "cpu"), *map(mover("cpu"), inputs))
        moved = on_device(model, own)
        with StandIn():
            assert_same(CALLS[call](moved, *map(mover(given), inputs)), expected)


@pytest.mark.parametrize("whole", [False, True])
def test_a_model_on_a_device_draws_there_and_takes_those_samples_back(whole):
    model, x, *_ = fitted()
    moved = on_device(model if whole else model.vine, "cuda")
    with pyro.get_param_store().scope(), StandIn():
        samples = Predictive(moved.model, guide=moved.guide, num_samples=3)(torch.tensor(x))
        assert samples["y" if whole else "u"].device.type == "cuda"
        assert moved.with_posterior(samples).sample(x).notna().all(axis=None)
