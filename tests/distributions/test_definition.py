"""Writing a family outside the package."""

import inspect
import subprocess
import sys

import cloudpickle
import pytest
import torch
from pytest import approx

from pyrocopula import distributions as d
from tests.distributions.examples import AMHCopula, GeneratedAMHCopula, tensor


def subclass(base=d.BivariateCopula, **body):
    return type("MyCopula", (base,), body)


@pytest.mark.parametrize("family", [AMHCopula, GeneratedAMHCopula])
def test_ali_mikhail_haq_is_short_and_gets_its_tau(family):
    assert len(inspect.getsource(family).splitlines()) <= 25
    theta = tensor(0.7)
    expected = 1 - 2 * (theta + (1 - theta) ** 2 * (1 - theta).log()) / (3 * theta**2)
    assert family(theta, rotation=90).tau.item() == approx(-expected.item(), abs=1e-8)


def test_families_from_a_notebook_survive_cloudpickle_into_a_new_process():
    notebook = {"__name__": "__main__", "d": d}
    exec(inspect.getsource(AMHCopula) + inspect.getsource(GeneratedAMHCopula), notebook)
    exec("class Copula(AMHCopula): name = 'mine'", notebook)
    families = [notebook[name] for name in ("AMHCopula", "GeneratedAMHCopula", "Copula")]
    program = (
        "import pickle, sys, torch\n"
        "for family in pickle.load(sys.stdin.buffer):\n"
        "    theta = family.parameters[0].link(torch.tensor(2.0))\n"
        "    assert list(family.arg_constraints) == ['theta']\n"
        "    print(family.name, family(theta).log_prob([0.3, 0.2]).item())"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], input=cloudpickle.dumps(families), capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
    words = done.stdout.decode().split()
    assert words[::2] == ["amh", "generatedamh", "mine"]
    expected = AMHCopula(tensor(0.5).tanh()).log_prob(tensor([0.3, 0.2])).item()
    assert list(map(float, words[1::2])) == approx([expected] * 3, abs=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: subclass()(), r"MyCopula lacks .*`log_density\(u, v\)`"),
        (
            lambda: subclass(parameters=AMHCopula.parameters, log_density=AMHCopula.log_density)(0),
            r"`h1\(u, v, theta\)`",
        ),
        (lambda: subclass(d.ArchimedeanCopula)(), r"`generator\(t\)`"),
        (lambda: subclass(hfunc1=AMHCopula.h1), "static method `h1`"),
        (lambda: subclass(log_prob=AMHCopula.log_density), "static method `log_density`"),
        (lambda: subclass(h1=lambda self, u, v: v), "takes `self`"),
        (lambda: subclass(parameters=("theta",)), "Parameter objects"),
        (lambda: subclass(parameters=d.Parameter.between("tau", 0, 1)), "Rename .*'tau'"),
        (lambda: subclass(parameters=AMHCopula.parameters * 2), "Rename .*'theta'"),
        (lambda: subclass(AMHCopula, name="My+Own")(0), "lower-case `name`"),
        (lambda: subclass(AMHCopula, rotations=(45,))(0), "rotations"),
        (lambda: d.Parameter("theta", (0, 1), torch.sigmoid), "Parameter.between"),
        (lambda: d.BB1Copula(1.0), r"BB1Copula\(theta, delta, rotation=0\)"),
    ],
)
def test_a_slip_in_the_class_is_named(call, message):
    with pytest.raises(TypeError, match=message):
        call()


def test_a_child_with_new_formulas_or_links_loses_its_parents_fast_paths():
    assert subclass(d.FrankCopula).fast_score is d.FrankCopula.fast_score
    for body in ({"log_density": AMHCopula.log_density}, {"parameters": AMHCopula.parameters}):
        child = subclass(d.FrankCopula, **body)
        assert child.fast_score is None and child.fast_conditional is None


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_between_starts_where_asked_and_stays_strictly_inside(dtype):
    link = d.Parameter.between("theta", 1, 30, start=2).link
    low, start, high = link(torch.tensor([-1e9, 0, 1e9], dtype=dtype)).tolist()
    assert 1 < low < 1.03 and start == approx(2) and 29.97 < high < 30


@pytest.mark.parametrize("bounds", [(1, 0), (0, float("inf")), (0, 1, 1)])
def test_between_needs_ordered_finite_bounds(bounds):
    with pytest.raises(ValueError, match="low < start < high"):
        d.Parameter.between("theta", *bounds)
