"""Judge a fitted mixture on whole groups that it has not seen."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pyrocopula.gp.mixture import mixture_copula
from pyrocopula.gp.prior import Prior
from pyrocopula.groups import Groups, standard_error
from pyrocopula.inference.mixture import MixtureFit, log_density, log_density_and_scores
from pyrocopula.inference.natural import (
    draw_latents,
    fit_natural,
    pseudo_observations,
    score_moments,
)
from pyrocopula.inference.rows import Rows
from pyrocopula.inference.solution import Solution


class Validation:
    """Held-out log-densities, `(n,)`: each row's under a model that left out the row's fold."""

    def __init__(self, rows: Rows, prior: Prior, groups: Groups) -> None:
        self._prior = prior
        self._rows, self._units = rows, groups.units
        self._members = groups.folds == np.unique(groups.folds)[:, None]
        self._masks = [rows.tensor(self._members[:, block.rows]) for block in rows.blocks]

    def standard_error(self, values: np.ndarray) -> float:
        return standard_error(values, self._units)

    @cached_property
    def _training(self) -> list[Rows]:
        return [self._rows.subset(~member) for member in self._members]

    def refitted(self, fit: MixtureFit) -> np.ndarray:
        """From a new fit to the other folds. It starts from 0, so that nothing leaks into it."""
        rows, result = self._rows, np.empty(self._rows.count)
        for member, training in zip(self._members, self._training, strict=True):
            refit = fit
            if fit.solution is not None:
                prior = self._prior
                refit = fit_natural(training, prior, fit.likelihood, fit.fresh_start(prior))
            stencil = rows.basis.stencil(rows.row_positions[member])
            copula = mixture_copula(
                fit.likelihood.elements, [stencil(g) for g in torch.from_numpy(refit.state.mean)]
            )
            values, tied = torch.from_numpy(rows.values[member]), rows.outcomes
            result[member] = (
                tied.log_prob(copula, values[:, 0]) if tied else copula.log_prob(values)
            ).numpy()
        return result

    @torch.no_grad()
    def approximate(self, fit: MixtureFit) -> np.ndarray:
        """From one step: pseudo-observations add up over rows, so a fold's share is left out.

        It costs a tenth of `refitted`, and flatters mixtures of many elements.
        """
        rows, means = self._rows, np.zeros((0, len(self._members), self._rows.basis.size))
        if fit.solution is not None:
            means = self._means_without_each_fold(fit, fit.solution)
        latents = rows.tensor(rows.at_chunks(means))[:, :, None]
        result = np.empty(rows.count + 1)  # the last entry takes the padding
        for block, masks in zip(rows.blocks, self._masks, strict=True):
            values = log_density(fit.likelihood.elements, block, latents[..., block.chunks])
            result[block.rows] = (values * masks).sum(0).cpu().numpy()
        return result[:-1]

    def _means_without_each_fold(self, fit: MixtureFit, solution: Solution) -> np.ndarray:
        """The latents on the grid, `(K, folds, nodes)`."""
        rows = self._rows
        latents = draw_latents(rows, solution)
        moments: list[list[Tensor]] = [[] for _ in self._members]
        for block, masks in zip(rows.blocks, self._masks, strict=True):
            _, scores = log_density_and_scores(
                fit.likelihood.elements, block, latents[..., block.chunks]
            )
            for fold, mask in zip(moments, masks, strict=True):
                fold.append(score_moments(scores * (1 - mask)))
        kept = (pseudo_observations(rows, solution.mean, fold) for fold in moments)
        means = [Solution(solution.priors, solution.hyperparameters, rest).mean for rest in kept]
        return np.stack(means, axis=1)
