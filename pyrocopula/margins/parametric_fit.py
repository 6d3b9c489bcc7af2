"""Fit a parametric margin: its constants first, and then its latents along x."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyrocopula.gp.prior import Prior
from pyrocopula.inference.batch import Derivatives
from pyrocopula.inference.discount import discounted
from pyrocopula.inference.problems import Fit, Search
from pyrocopula.margins.families import MarginFamily, Parametric
from pyrocopula.margins.trend import Curves, Trend

_START_ROWS = 2000
# A latent behind a link that is not linear needs no larger unit.
_LARGEST_UNIT = 1.5


@dataclass(frozen=True)
class FamilyLikelihood:
    """A parametric margin, as the engine sees it. Autograd gives its scores and curvature.

    A log-density with a kink, such as Laplace's, has no useful Hessian: its scores' products serve.
    """

    form: Parametric
    is_smooth: bool
    is_indefinite = True

    @property
    def name(self) -> str:
        return self.form.family.name

    @property
    def names(self) -> list[str]:
        return self.form.names

    def priors(self, prior: Prior) -> list[Prior]:
        return [prior.for_latent(name, 3.0) for name in self.names]

    def log_density(self, data: Sequence[Tensor], latents: Sequence[Tensor]) -> Tensor:
        return self.form.distribution(latents).log_prob(data[0])

    def derivatives(self, data: Sequence[Tensor], latents: Sequence[Tensor]) -> Derivatives:
        value, scores, curvature = _derivatives(self.form, data[0], torch.stack(list(latents)))
        triangle = [entry for k, row in enumerate(curvature) for entry in row[: k + 1]]
        return Derivatives(value, scores.unbind(), triangle if self.is_smooth else None)


@torch.enable_grad()
def _derivatives(form: Parametric, y: Tensor, latents: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """log p; its gradient, `(K, ...)`; and minus its Hessian, `(K, K, ...)`."""
    leaves = latents.double().detach().requires_grad_()
    value = form.distribution(leaves).log_prob(y)
    (scores,) = torch.autograd.grad(value.sum(), leaves, create_graph=True)
    rows = [
        torch.autograd.grad(s.sum(), leaves, retain_graph=True, materialize_grads=True)[0]
        for s in scores
    ]
    return value.detach(), scores.detach(), -torch.stack(rows)


def fit_parametric(
    y: np.ndarray, family: MarginFamily, trend: Trend
) -> Search[tuple[Parametric, Fit]]:
    """The form, and the fit of its latents. y has NaN at its gaps."""
    seen, scores = ~np.isnan(y), np.zeros(len(y))
    form, is_smooth = _constant_fit(family, y[seen])
    values = torch.from_numpy(y[seen])
    scores[seen] = _derivatives(form, values, values.new_zeros(len(form.names), len(values)))[1][0]
    curves, fit = yield from Curves(trend, FamilyLikelihood(form, is_smooth), [y], seen).first(
        scores
    )
    return form, discounted((yield from curves.refined(fit)), trend.effects)


def _constant_fit(family: MarginFamily, y: np.ndarray) -> tuple[Parametric, bool]:
    """Centred on the best constants, with units of about what one row tells of each; and
    whether the Hessian shows that much."""
    from scipy.optimize import minimize

    quantiles = (np.arange(min(len(y), _START_ROWS)) + 0.5) / min(len(y), _START_ROWS)
    sample = torch.from_numpy(np.quantile(y, quantiles, method="inverted_cdf"))
    count, probe = len(family.links), torch.tensor([-7.0, 0.0, 7.0], dtype=torch.float64)
    is_linear = np.array([torch.allclose(link(probe), probe) for link in family.links.values()])
    spread = float(np.std(y))

    def best(centre: np.ndarray, unit: np.ndarray) -> tuple[float, np.ndarray]:
        def loss(f: np.ndarray) -> float:
            try:
                value = (
                    Parametric(family, centre, unit)
                    .distribution(torch.from_numpy(f))
                    .log_prob(sample)
                )
            except ValueError:  # a parameter that overflows
                return 1e9
            # The weak prior stops a parameter that the data cannot bound, such as a large df.
            total = float(np.square(f[~is_linear] / 10).sum() - value.sum())
            return math.asinh(total / 1e4) * 1e4 if math.isfinite(total) else 1e9

        found = minimize(loss, np.zeros(count), method="Powell")
        return float(found.fun), centre + unit * found.x

    # A parameter with no link may be a location, in the units of y, or a pure number.
    starts = [(np.where(is_linear, np.median(y), 0.0), np.where(is_linear, spread, 1.0))]
    starts += [(np.zeros(count), np.ones(count))] * bool(is_linear.any())
    centre = min((best(*start) for start in starts), key=lambda result: result[0])[1]
    zeros = sample.new_zeros(count, len(sample))
    _, scores, curvature = _derivatives(Parametric(family, centre, np.ones(count)), sample, zeros)
    hessian, variance = curvature.mean(-1).diagonal().numpy(), scores.square().mean(-1).numpy()
    has_kink = is_linear & (np.abs(hessian) < variance / 1000)
    hessian = np.where(has_kink, variance, hessian)
    unit = np.sqrt(variance) / np.maximum(hessian, variance / 100).clip(1e-300)
    unit = np.maximum(unit, 1 / np.sqrt(np.maximum(hessian, variance).clip(1e-300)))
    unit = np.where(is_linear, unit, np.clip(unit, 0.1, _LARGEST_UNIT))
    return Parametric(family, centre, unit), not has_kink.any()
