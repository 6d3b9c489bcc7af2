"""The laws that tie a family's formulas to each other."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from pyrocopula.distributions.archimedean import ArchimedeanCopula
from pyrocopula.distributions.edges import Method
from pyrocopula.distributions.family import BivariateCopula
from pyrocopula.distributions.numerics import EPSILON, integrate_across_diagonals
from pyrocopula.distributions.pair import PairCopula

INTERIOR = (0.3, 0.62, 0.9, 0.05, 0.99, 0.002)
BORDER = (0.5, 1e-5, 1 - 1e-5, EPSILON, 1 - EPSILON)
_INTEGRAL_TOLERANCE = 1e-4


class Laws:
    """Every law is checked on tensors of shape `(sets of parameters, points)`.

    Args:
        latents: the values of f to try, mildest first.
        slack: if not 0, differences up to it pass, and so do values that are not finite.
    """

    def __init__(
        self, family: type[BivariateCopula], latents: tuple[float, ...], slack: float = 0.0
    ) -> None:
        self.family, self.slack, count = family, slack, len(family.parameters)
        # With many parameters, only two at a time leave the first value.
        sets = [
            f for f in itertools.product(latents, repeat=count) if count - f.count(latents[0]) <= 2
        ]
        sets.sort(key=lambda f: sum(map(abs, f)))
        self.latents = (
            torch.tensor(sets, dtype=torch.float64).reshape(len(sets), count).T[..., None]
        )
        self.values = self._linked(self.latents)
        self.copula = family(*self.values, validate_args=False)
        self.u, self.v = self._points(INTERIOR)

    def _linked(self, latents: Tensor) -> list[Tensor]:
        return [p.link(f) for p, f in zip(self.family.parameters, latents, strict=True)]

    def _points(self, axis: tuple[float, ...]) -> tuple[Tensor, Tensor]:
        u, v = torch.tensor(list(itertools.product(axis, axis)), dtype=torch.float64).T
        return u.repeat(self.latents.shape[1], 1), v.repeat(self.latents.shape[1], 1)

    def _require(self, holds: Tensor, law: str, **shown: Tensor) -> None:
        """Raise at the first entry where the law does not hold, showing these tensors there."""
        if holds.all():
            return
        row, column = (~holds).nonzero()[0].tolist()
        values = {p.name: x for p, x in zip(self.family.parameters, self.values, strict=True)}
        place = ", ".join(
            f"{name} = {x.expand(holds.shape)[row, column].item():.10g}"
            for name, x in [*values.items(), *shown.items()]
        )
        advice = (
            " The law holds at milder parameters, so unless the formula is wrong it loses "
            "precision or leaves its valid range here: use logarithms, or narrow the link."
        )
        mild = self.latents[:, row].abs().sum() < 10
        raise AssertionError(f"{self.family.__name__}: {law}. At {place}.{'' if mild else advice}")

    def _agree(
        self, found: Tensor, expected: Tensor, tolerance: float, law: str, **shown: Tensor
    ) -> None:
        error = (found - expected).abs() / expected.abs().clamp_min(1)
        holds = (error <= max(tolerance, self.slack)) | (~error.isfinite() & (self.slack > 0))
        self._require(holds, law, **shown, found=found, expected=expected)

    def links(self) -> None:
        for parameter, f in zip(self.family.parameters, self.latents, strict=True):
            holds = parameter.allows(parameter.link(f))
            self._require(holds, f"the link of {parameter.name} leaves {parameter.constraint}", f=f)

    def generator(self) -> None:
        family, t = self.family, self.u
        if not issubclass(family, ArchimedeanCopula):
            return
        before, value, after = (family.generator(t + d, *self.values) for d in (-1e-3, 0, 1e-3))
        self._require((before > value) & (value > after), "the generator must fall", t=t)
        self._require(before + after >= 2 * value, "the generator must be convex", t=t)
        end = family.generator(torch.ones_like(t), *self.values)
        self._agree(end, torch.zeros_like(t), 1e-12, "the generator must be 0 at t = 1")
        if family.inverse_generator is not None:
            found = family.inverse_generator(value, *self.values)
            self._agree(found, t, 1e-7, "inverse_generator does not invert generator", t=t)

    def formulas_act_on_each_entry(self) -> None:
        for name, method in _methods(self.copula):
            inputs = (self.u, self.v, *self.values)
            originals = [x.clone() for x in inputs]
            together = method(self.u, self.v)
            if not all(map(torch.equal, inputs, originals)):
                raise AssertionError(f"{self.family.__name__}: {name} changes its input in place.")
            row = min(1, len(self.u) - 1)
            single = dict(_methods(self.family(*(x[row, 0] for x in self.values))))[name]
            alone = together.clone()
            alone[row, 1] = single(self.u[row, 1], self.v[row, 1])
            law = f"{name} must treat each entry of its arguments apart from the others"
            holds = together.isclose(alone, equal_nan=True)
            self._require(holds, law, in_a_batch=together, alone=alone)

    def finite(self, axis: tuple[float, ...]) -> None:
        u, v = self._points(axis)
        for name, method in _methods(self.copula):
            found = method(u, v)
            self._require(found.isfinite(), f"{name} is not finite", u=u, v=v, found=found)

    def exchangeable(self) -> None:
        if self.family.h2 is None:
            law = (
                "the density changes when u and v are swapped, so the family must write h2 (hfunc2)"
            )
            found, swapped = (
                self.copula.log_prob_at(*x) for x in ((self.u, self.v), (self.v, self.u))
            )
            self._agree(found, swapped, 1e-5, law, u=self.u, v=self.v)

    def integrals(self) -> None:
        u, v, side = self.u, self.v, len(INTERIOR)
        sides = [(self.copula, "h1 (hfunc1)", "u", "v")]
        if self.family.h2 is not None:
            sides.append((self.copula.transpose(), "h2 (hfunc2)", "v", "u"))
        for copula, _, fixed, free in sides:
            line, ones = v[:, :side], torch.ones_like(v[:, :side])
            law = f"the density does not integrate to 1 over {free}"
            self._agree(
                _mass(copula, line, ones, ones), ones, _INTEGRAL_TOLERANCE, law, **{fixed: line}
            )
        for copula, name, fixed, free in sides:
            found = copula.hfunc1_at(u, v)
            law = f"{name} does not match the density's integral over {free}"
            shown = {fixed: u, free: v}
            self._agree(found, _mass(copula, u, v, found), _INTEGRAL_TOLERANCE, law, **shown)

    def gradients(self) -> None:
        def log_density(latents: Tensor, u: Tensor, v: Tensor) -> Tensor:
            return self.family(*self._linked(latents), validate_args=False).log_prob_at(u, v)

        def scores(u: Tensor, v: Tensor) -> Tensor:
            leaves = self.latents.expand(-1, *u.shape).clone().requires_grad_()
            with torch.enable_grad():
                total = log_density(leaves, u, v).sum() + 0 * leaves.sum()
                return torch.autograd.grad(total, leaves)[0]

        u, v, step = self.u, self.v, 1e-4
        edge_u, edge_v = self._points(BORDER)
        for k, parameter in enumerate(self.family.parameters):
            gradient = f"the gradient of log_density through the link of {parameter.name}"
            shift = step * (torch.arange(len(self.latents)) == k).double()[:, None, None]
            rise = log_density(self.latents + shift, u, v) - log_density(self.latents - shift, u, v)
            law = f"{gradient} does not match finite differences (use only torch operations)"
            self._agree(scores(u, v)[k], rise / (2 * step), 1e-3, law, u=u, v=v)
            holds = scores(edge_u, edge_v)[k].isfinite()
            self._require(holds, f"{gradient} is not finite", u=edge_u, v=edge_v)

    def inverses(self) -> None:
        given, p = self.u, self.v
        for k, copula in ((1, self.copula), (2, self.copula.transpose())):
            found = copula.hfunc1_at(given, copula.hinv1_at(given, p))
            self._agree(found, p, 1e-5, f"h{k}_inverse does not invert h{k}", given=given, p=p)

    def cdf(self) -> None:
        copula, u, v = self.copula, self.u, self.v
        if self.family.joint_cdf is not None:
            law = "joint_cdf does not match the integral of h1"
            found = copula.cdf_at(u, v)
            expected = _integral(copula, lambda c, v, s: c.hfunc1_at(s, v), v, u, found)
            self._agree(found, expected, _INTEGRAL_TOLERANCE, law, u=u, v=v)

    def tau(self) -> None:
        copula, u = self.copula, self.u
        if self.family.kendall_tau is not None:
            expected = PairCopula.tau_with_order(copula, 32).expand(len(u), 1).clone()
            rows = ((copula.tau - expected).abs() > 1e-3).flatten().nonzero()[:, 0]
            if len(rows):  # a ridge off the diagonals needs a finer rule
                expected[rows, 0] = PairCopula.tau_with_order(
                    copula.take(expected.shape, rows), 256
                )
            self._agree(copula.tau, expected, 1e-3, "kendall_tau does not match 1 − 4 ∫∫ h1 h2")


def _methods(copula: BivariateCopula) -> list[tuple[str, Callable[[Tensor, Tensor], Tensor]]]:
    return [("log_density", copula.log_prob_at), ("h1", copula.hfunc1_at), ("h2", copula.hfunc2_at)]


def _mass(copula: PairCopula, u: Tensor, upper: Tensor, claimed: Tensor) -> Tensor:
    return _integral(copula, lambda c, u, s: c.log_prob_at(u, s).exp(), u, upper, claimed)


def _integral(
    copula: PairCopula, formula: Method, fixed: Tensor, upper: Tensor, claimed: Tensor
) -> Tensor:
    """∫₀^upper formula(fixed, s) ds. A finer rule has the last word before a claim is rejected."""

    def at(rows: Tensor, order: int) -> Tensor:
        own, given = copula.take(fixed.shape, rows), fixed.take(rows)
        return integrate_across_diagonals(
            lambda s: formula(own, given.expand(s.shape), s), given, upper.take(rows), order
        )

    total = torch.zeros_like(fixed).flatten()
    rows = torch.arange(fixed.numel(), device=fixed.device)
    for order in (48, 500, 1500):
        total[rows] = at(rows, order)
        rows = rows[~((total[rows] - claimed.take(rows)).abs() <= _INTEGRAL_TOLERANCE)]
        if not len(rows):
            break
    return total.reshape(fixed.shape)
