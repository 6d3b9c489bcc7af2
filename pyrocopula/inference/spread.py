"""The uncertainty of a fit's latents: what bands, posterior draws and the ArviZ export use.

The guide takes σ and the lengthscale as known, and the latents as independent of each other. This
averages their joint covariance over the hyperparameters' posterior, in which a constant has its
place, and adds how far each setting's mean lies from the fit's.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrocopula.inference.batch import Observations, at_rows, pull
from pyrocopula.inference.evidence import LOG_SCALES, median_scale, scale_log_prior, term_belief
from pyrocopula.inference.guide import Hyperparameters, System, bases, cholesky, each
from pyrocopula.inference.problems import Fit

_SETTINGS, _FEWEST_SETTINGS = 8, 4
_SETTING_BUDGET = 1500  # settings times the size of the system
_STEP = 0.05
# The loose prior has so many times the usual scales, and at most this lengthscale.
_LOOSER, _SHORT = 2.0, 0.16
_LEAST_SHARE = 0.3
_NEGLIGIBLE = 0.05  # of the variance of a latent's average


class Spread(NamedTuple):
    """Of the latents on their grid.

    Attributes:
        root: R, `(r, K, nodes)`, such that their error has the covariance RᵀR.
        loose: their posterior under a prior that hardly smooths, `(1 + r, K, nodes)`: how far
            its mean lies from the fit's, and then its root. A contrast between a curve's extremes
            needs it, since smoothing pulls those together.
    """

    root: Tensor
    loose: Tensor


def spread(fit: Fit, inflation: float, widening: float) -> Spread:
    """The rows say `inflation` times less than the fit has it, and of the latents' averages a
    further `widening` times less."""
    design, state = fit.problem.design, fit.state
    # Where tails outweigh the family's, the variance is the sandwich J/H², not the engine's 1/J.
    share, (precision, shift) = _curvature_share(fit), state.target
    pulled, kept = pull(design, precision, state.guide.mean, fit.discount), share**2 / inflation
    seen = Observations(kept * precision, kept / share * (shift - pulled) + kept * pulled)
    discount = None if fit.discount is None else kept**0.5 * fit.discount
    values, looser = _settings(fit, seen, discount)
    count, free = len(values.rung), System.of(design, looser, seen, discount)
    offset = free.on_grid(free.loc[:, None])[0] - state.guide.mean
    loose = torch.cat([offset, _compressed(fit, _root(free)[0], looser)])
    seen = each(lambda part: part.expand(count, *part.shape[1:]), seen)
    system = System.of(design, values, seen, discount)
    moved = system.on_grid(system.loc[:, None]) - state.guide.mean
    root = torch.cat([_root(_widened(system, widening)), moved], 1).flatten(0, 1)
    return Spread(_compressed(fit, root / count**0.5, values), loose)


def joint_spread(fit: Fit) -> Tensor:
    """The same at the fit's own hyperparameters."""
    return _compressed(fit, _root(fit.system)[0], fit.state.values)


def _root(system: System) -> Tensor:
    return system.offsets(torch.diag(torch.ones_like(system.loc[0])))


def _curvature_share(fit: Fit) -> float:
    """The Hessian H over the scores' products J, along the direction that the rows know best."""
    design, rows, mean = fit.problem.design, fit.problem.rows, fit.state.mean
    direction = torch.linalg.eigh(fit.state.target.precision[0].sum(-1))[1][:, -1]
    step = torch.zeros_like(mean)
    step[..., design.basis.slices[0]] = _STEP * direction[:, None]
    scores = at_rows(design, rows, design.nodes(torch.cat([mean - step, mean + step])), scores=True)
    below, above = torch.tensordot(direction.to(scores), scores, 1)
    hessian = ((below - above) * rows.weight).sum() / (2 * _STEP)
    products = ((below + above).square() * rows.weight).sum() / 4
    return float((hessian / products).nan_to_num(1).clamp(_LEAST_SHARE, 1))


def _settings(
    fit: Fit, seen: Observations, discount: Tensor | None
) -> tuple[Hyperparameters, Hyperparameters]:
    """Evenly spaced quantiles of each term's hyperparameters, paired in a fixed, mixed order; and
    one looser setting, in which every term has a curve."""
    design, state = fit.problem.design, fit.state
    looser = each(Tensor.clone, state.values._replace(mean_sd=_LOOSER * state.values.mean_sd))
    if design.basis.size == 1:
        return state.values, looser
    count = int(np.clip(_SETTING_BUDGET // fit.system.loc.shape[1], _FEWEST_SETTINGS, _SETTINGS))
    priors, rng = design.tensor(scale_log_prior(fit.problem.priors))[None], np.random.default_rng(0)
    values = each(lambda field: field.repeat(count, 1, 1), state.values)
    for t in range(len(design.ladders)):
        curves = term_belief(
            design, priors, state.values, seen, state.guide.mean, t, discount
        ).curves[0]
        # However sure the evidence is of a constant, a band shows what change it leaves open.
        curves = curves * (0.5 / curves.sum((1, 2), True)).clamp_min(1)
        shares = [(rng.permutation(count) + 0.5) / count for _ in curves]
        cell = torch.searchsorted(curves.flatten(1).cumsum(1), design.tensor(np.array(shares))).T
        values.varies[..., t] = varies = cell < curves[0].numel()
        values.rung[..., t] = cell // len(LOG_SCALES) * varies
        # Where a link saturates, σ creeps up at every look. The fit's mean goes with its own σ,
        # and a latent that it left flat has no curve that would surprise the prior.
        own, scales = state.values, design.tensor(np.exp(LOG_SCALES))
        median = scales[median_scale(curves[None], own.rung[..., t])]
        surprise = (median / scales[priors[:, :, t].argmax(2)] / _LOOSER).clamp_min(1)
        creep = torch.where(own.varies[..., t], median / own.scale[..., t], surprise)
        values.scale[..., t] = scales[cell % len(LOG_SCALES)] / creep
        rung, ladder = curves[None].sum(3).argmax(2), design.ladders[t]
        short = np.abs(np.log(design.prior.terms[t].lengthscales[ladder.indices] / _SHORT)).argmin()
        looser.varies[..., t], looser.rung[..., t] = True, rung.clamp_max(int(short))
        place = torch.maximum(median_scale(curves[None], rung), priors[:, :, t].argmax(2))
        looser.scale[..., t] = _LOOSER * scales[place]
    return values, looser


def _widened(system: System, widening: float) -> System:
    """With what the rows say of the latents' averages divided by `widening`."""
    if widening <= 1:
        return system
    matrix, firsts = system.matrix.tril(), [part.start for part in system.parts]
    matrix = matrix + matrix.tril(-1).mT
    said = (matrix - torch.diag(torch.ones_like(system.loc[0])))[:, firsts]
    inverse = torch.linalg.pinv(said[:, :, firsts], hermitian=True)
    return system._replace(factor=cholesky(matrix - (1 - 1 / widening) * said.mT @ inverse @ said))


def _compressed(fit: Fit, root: Tensor, values: Hyperparameters) -> Tensor:
    """A root with few rows, the largest first, for one that has these hyperparameters' curves."""
    design = fit.problem.design
    rung = values.rung.where(values.varies, values.rung.amax(0)).amin(0, True)
    first = each(lambda field: torch.ones_like(field[:1]), values)
    roughest = first._replace(varies=values.varies.any(0, True), rung=rung)
    frames = [torch.linalg.qr(basis[0].T)[0] for basis in bases(design, roughest)]
    # Nothing is known better than a latent's average, so its error says what is negligible.
    weight = fit.problem.rows.weight.sum((0, 1, 2)).double()
    unit = (root @ design.nodes.onto_grid(weight / weight.sum())).norm(dim=0).clamp_min(1e-12)
    inner = torch.cat([root[:, k] @ frame / unit[k] for k, frame in enumerate(frames)], 1)
    variances, vectors = torch.linalg.eigh(inner.T @ inner)
    kept = (vectors * variances.clamp_min(0).sqrt())[:, variances > _NEGLIGIBLE].T.flip(0)
    parts = kept.split([frame.shape[1] for frame in frames], 1)
    return torch.stack([parts[k] @ frame.T * unit[k] for k, frame in enumerate(frames)], 1)
