import pytest
import torch
from torch.distributions import constraints

from pyrocopula import distributions as d
from pyrocopula.testing import check_family
from tests.distributions.examples import (
    USERS,
    AMHCopula,
    GeneratedAMHCopula,
    SkewCopula,
    exported_families,
)


@pytest.mark.parametrize("family", [*sorted(exported_families(), key=lambda f: f.name), *USERS])
def test_every_exported_family_and_correct_user_family_passes(family):
    assert check_family(family) is None


def linked(link):
    return (d.Parameter("theta", constraints.interval(-1.0, 1.0), link),)


amh = AMHCopula.log_density
FAULTS = [
    (AMHCopula, {"log_density": lambda *x: amh(*x) + 0.001}, "does not integrate to 1 over v"),
    (AMHCopula, {"h1": lambda u, v, t: AMHCopula.h1(u, v, 0.99 * t)}, r"h1 \(hfunc1\) does not"),
    (AMHCopula, {"h1": lambda u, v, t: AMHCopula.h1(v, u, t)}, r"h1 \(hfunc1\) does not"),
    (SkewCopula, {"h2": None}, "must write h2"),
    (SkewCopula, {"h2": lambda u, v, t: SkewCopula.h1(v, u, t)}, r"h2 \(hfunc2\) does not"),
    (SkewCopula, {"h2_inverse": lambda p, v, t: p}, "h2_inverse does not invert"),
    (AMHCopula, {"h1_inverse": lambda u, p, t: p}, "h1_inverse does not invert"),
    (AMHCopula, {"joint_cdf": lambda u, v, t: u * v}, "joint_cdf does not match"),
    (AMHCopula, {"kendall_tau": lambda t: 2 * t / 9}, "kendall_tau does not match"),
    (AMHCopula, {"parameters": linked(lambda f: f)}, "link of theta leaves .* f = 2"),
    (AMHCopula, {"parameters": linked(torch.tanh)}, "not finite. At theta = 1, .*narrow the link"),
    (AMHCopula, {"log_density": lambda u, v, t: amh(u, v, t.detach())}, "finite differences"),
    (AMHCopula, {"log_density": lambda u, v, t: amh(u, v, t.mean() + 0.1)}, "each entry"),
    (AMHCopula, {"log_density": lambda u, v, t: amh(u, v, t).sum()}, "each entry"),
    (AMHCopula, {"log_density": lambda u, v, t: amh(u.mul_(0.5), v, t)}, "in place"),
    (GeneratedAMHCopula, {"generator": lambda t, theta: t.log()}, "must fall"),
    (GeneratedAMHCopula, {"generator": lambda t, theta: 1 - t**2}, "convex"),
    (GeneratedAMHCopula, {"generator": lambda t, theta: 1 / t}, "0 at t = 1"),
    (GeneratedAMHCopula, {"inverse_generator": lambda s, t: (-s).exp()}, "does not invert gen"),
]


@pytest.mark.parametrize(("base", "body", "message"), FAULTS)
def test_a_broken_law_is_named(base, body, message):
    with pytest.raises(AssertionError, match=f"BrokenCopula: .*{message}"):
        check_family(type("BrokenCopula", (base,), body))


def test_a_failure_gives_the_parameters_the_point_and_both_values():
    broken = type("BrokenCopula", (AMHCopula,), {"h1": lambda u, v, theta: v})
    place = r"At theta = 0.46\d+, u = 0.3, v = 0.3, found = 0.3, expected = 0.33\d+\.$"
    with pytest.raises(AssertionError, match=place):
        check_family(broken)


def test_an_instance_or_an_incomplete_class_is_refused():
    with pytest.raises(TypeError, match="the class itself"):
        check_family(AMHCopula(0.5))
    with pytest.raises(TypeError, match="lacks a formula"):
        check_family(d.BivariateCopula)
