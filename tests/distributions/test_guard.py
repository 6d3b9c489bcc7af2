import numpy as np
import pytest
import torch
from torch.distributions import constraints

import pyrocopula as pc
from pyrocopula import distributions as d
from pyrocopula.storage.archive import read_archive, write_archive
from tests.distributions.examples import AMHCopula, SkewCopula

U = pc.simulate.mixture("frank", 300, vary="weights")[0]


def plackett(exponent=1.5, rate=0.5):
    """Its link overflows far out, as a quickly written one does."""

    class PlackettCopula(d.BivariateCopula):
        parameters = (d.Parameter("theta", constraints.positive, lambda f: (rate * f).exp()),)

        @staticmethod
        def log_density(u, v, theta):
            root = (1 + (theta - 1) * (u + v)) ** 2 - 4 * theta * (theta - 1) * u * v
            return (theta * (1 + (theta - 1) * (u + v - 2 * u * v))).log() - exponent * root.log()

        @staticmethod
        def h1(u, v, theta):
            total = 1 + (theta - 1) * (u + v)
            root = total**2 - 4 * theta * (theta - 1) * u * v
            return 0.5 * (1 - (total - 2 * theta * v) / root.sqrt())

    return PlackettCopula


class OneSidedCopula(SkewCopula):
    h2 = None


class WrongHCopula(AMHCopula):
    @staticmethod
    def h1(u, v, theta):
        return v * (1 - theta * (1 - v)) / (1 - theta * (1 - u) * (1 - v))


@pytest.mark.parametrize(
    ("family", "law"),
    [
        (plackett(1.4), "does not integrate to 1"),
        (OneSidedCopula, "must write h2"),
        (WrongHCopula, "h1 .* does not match"),
    ],
)
@pytest.mark.parametrize(
    "use",
    [
        lambda family: pc.fit_pair(U, families=["gaussian", family]),
        lambda family: pc.fit_vine(U, mixture=family),
        lambda family: pc.PairModel(family),
        lambda family: pc.VineModel([0, 1], {(0, 1): family}),
    ],
)
def test_a_wrong_family_is_refused_on_first_use(family, law, use):
    with pytest.raises(ValueError, match=f"{law}.*check_family"):
        use(family)


def test_a_family_that_fails_only_at_extremes_still_fits():
    family = plackett(rate=1.0)
    with pytest.raises(AssertionError):
        pc.testing.check_family(family)
    tau = pc.fit_pair(U, mixture=family).at().tau.item()
    assert tau == pytest.approx(d.FrankCopula(-2.0).tau.item(), abs=4 * (4 / 9 / len(U)) ** 0.5)


def test_a_saved_model_refuses_a_family_that_has_changed(tmp_path):
    pair, path = pc.fit_pair(U, mixture=plackett()), tmp_path / "pair.pcop"
    pair.save(path)
    np.testing.assert_array_equal(pc.load(path, [plackett()]).log_prob(U), pair.log_prob(U))
    with pytest.raises(pc.ModelFileError, match="another version of the family 'plackett'"):
        pc.load(path, [plackett(rate=0.4)])

    state = read_archive(path)
    state["gp"]["fingerprints"] = {}  # as in version 1
    write_archive(path, state)
    assert torch.equal(pc.load(path, [plackett()]).at().theta, pair.at().theta)
