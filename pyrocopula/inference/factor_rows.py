"""One pass of a factor copula over the rows: its log-likelihood and gradient.

The factors are integrated out. A row of points gives them a normal posterior. A wide interval is
stood in for by a normal *site*, which expectation propagation renews once in each pass. The shared
scale is held at its posterior's root mean square, which for points gives the exact gradient.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtri

from pyrocopula.covariates import Stencil
from pyrocopula.data import Data
from pyrocopula.distributions.factors import Cells, log_radial, scores_of, truncated
from pyrocopula.distributions.numerics import inside
from pyrocopula.memory import FORMULA, batches

# Float32 cannot tell the ends of a narrower interval apart, and its variance is under 1/1000.
_NARROW = 0.1


class Pass(NamedTuple):
    """What the rows say, at one value of k factors' loadings.

    Attributes:
        value: the expected log-likelihood of the rows that are not held out, in nats.
        logs: every row's log-density at the loadings' mean, `(n,)`.
        gradient: of `value`, in the loadings on the grid, before their gains: `(k, d, nodes)`.
        gain_scores, gain_bends: each row's derivative in each log gain, and a bound on its
            curvature if all gains move at once: `(k, n)`.
        means, variances: of each row's factors, `(k, n)`.
        precisions: each column's mean site precision, and the mean of its square: `(2, d)`.
    """

    value: float
    logs: np.ndarray
    gradient: np.ndarray
    gain_scores: np.ndarray
    gain_bends: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    precisions: np.ndarray


class FactorRows:
    """A table's rows, with their sites and scales.

    Attributes:
        df: of the shared scale, or None.
        residuals: each cell's mean ε, from the last pass: `(n, d)`.
    """

    def __init__(self, data: Data, device: str, threads: int = 1) -> None:
        self.data, self._device, self._threads = data, device, threads
        stencil = data.basis.stencil(data.positions)
        self._stencil = Stencil(
            stencil.index.to(device), stencil.weight.float().to(device), stencil.size
        )
        self.residuals = torch.zeros(data.upper.shape, device=device)
        self._squares = torch.ones(len(data), device=device)
        self._sites = torch.zeros(
            (2, *data.upper.shape) if data.has_ties else (2, len(data), 0), device=device
        )
        self.set_df(None)
        self.hold_out(None)

    def hold_out(self, is_held: np.ndarray | None) -> None:
        self.is_used = np.ones(len(self.data)) if is_held is None else 1.0 - is_held
        self._used = torch.tensor(self.is_used, dtype=torch.float32, device=self._device)

    def cells(self, rows: np.ndarray | slice, df: float | Tensor | None) -> Cells:
        upper = torch.from_numpy(np.array(self.data.upper[rows]))
        if self.data.has_ties:
            ends = scores_of(torch.from_numpy(np.array(self.data.lower[rows])), upper)
        else:
            ends = (ndtri(inside(upper)),) * 2
        return Cells.of(
            *ends, None if df is None else torch.as_tensor(df, dtype=upper.dtype), _NARROW
        )

    def set_df(self, df: float | None, each: Tensor | None = None) -> None:
        """If they follow x, `each` holds every row's, `(n,)`."""
        self.df, self._parts = df, []
        self._degrees = torch.full((len(self.data),), df or 0.0).double() if each is None else each
        self._degrees = self._degrees.to(self._device)
        self._squares = self._squares if df else torch.ones_like(self._squares)
        for rows in batches(len(self.data), FORMULA // 2 * len(self.data.names)):
            *cells, log_margin = self.cells(rows, df if each is None else each[rows])
            lower, upper, is_point, is_wide = (own.to(self._device) for own in cells)
            high, totals = upper.float(), log_margin.sum(1).to(self._device)
            low = lower.float() if is_wide.any() else high
            self._parts.append((rows, Cells(low, high, is_point, is_wide, totals)))

    @torch.no_grad()
    def observe(self, loadings: np.ndarray, gains: np.ndarray, doubt: np.ndarray) -> Pass:
        """The loadings `(k, d, nodes)` are multiplied by the `gains`, `(k, n)`. `doubt`, `(k, n)`,
        is the sum over columns of their posterior variance, weighed by the sites' precisions."""
        count, width, size = loadings.shape
        grid, gain, extra = (
            torch.tensor(values, dtype=torch.float32, device=self._device)
            for values in (np.ascontiguousarray(loadings.transpose(2, 0, 1)), gains.T, doubt.T)
        )
        gradient, parts = torch.zeros_like(grid), []

        def block(part: tuple[slice, Cells]) -> list[Tensor]:
            rows, cells = part
            index, share = self._stencil.index[:, rows], self._stencil.weight[:, rows]
            at_rows = grid.new_zeros(len(cells.upper), count, width)
            for nodes, weight in zip(index, share[..., None] * gain[rows], strict=True):
                at_rows.addcmul_(grid.index_select(0, nodes), weight[..., None])
            slopes, *found = self._observe(rows, cells, at_rows, extra[rows])
            return [index, share * self._used[rows], slopes.mul_(gain[rows, :, None]), *found]

        # The blocks, and the order of their sums, are the same on any number of threads.
        with ThreadPoolExecutor(self._threads) as pool:
            for index, share, slopes, *found in (pool.map if self._threads > 1 else map)(
                block, self._parts
            ):
                for nodes, weight in zip(index, share, strict=True):
                    gradient.index_add_(0, nodes, slopes * weight[:, None, None])
                parts.append(found)
        logs, scores, bends, means, variances, sums = (
            torch.cat(own).double().cpu().numpy() for own in zip(*parts, strict=True)
        )
        precisions = sums.reshape(-1, 2, width).sum(0) / len(self.data)
        on_grid = gradient.permute(1, 2, 0).double().cpu().numpy()
        doubted = (doubt.T * (means**2 + variances)).sum(1) / 2
        by_factor = scores.T, bends.T, means.T, variances.T
        return Pass(float(logs @ self.is_used), logs + doubted, on_grid, *by_factor, precisions)

    def _observe(self, rows: slice, cells: Cells, loadings: Tensor, doubt: Tensor) -> list[Tensor]:
        """For loadings `(rows, k, d)`."""
        squares, has_ties = self._squares[rows], cells.lower is not cells.upper
        powers = loadings.square()
        variance = 1 + powers.sum(1)
        stretch, precision = (variance * squares[:, None]).sqrt(), cells.is_point.float()
        y = cells.upper * stretch
        shift, counts = y * precision, (cells.is_point | cells.is_wide).sum(1)
        logs, pulls = (stretch.log() - y * y / 2) * precision, precision
        if has_ties:
            # A site moves with its interval as the loadings and the scale stretch that.
            precision = precision + self._sites[0, rows]
            shift = shift + self._sites[1, rows] * stretch
        root = torch.linalg.cholesky(
            (loadings * precision[:, None]) @ loadings.mT + torch.diag_embed(1 + doubt)
        )
        inverse = torch.linalg.solve_triangular(root, torch.eye(len(root[0])).to(root), upper=False)
        covariance = inverse.mT @ inverse
        spread = covariance @ loadings
        means = _over_columns(spread, shift)
        fitted = (means[:, None] @ loadings)[:, 0]
        error, bend = shift - precision * fitted, precision
        pulls = pulls - y * error
        if has_ties:
            own = _propagated(
                cells.lower * stretch, y, fitted, (spread * loadings).sum(1), precision, shift
            )
            logs, pulls, error, bend = (
                torch.where(cells.is_wide, *both)
                for both in zip(own[:4], (logs, pulls, error, bend), strict=True)
            )
            self._sites[:, rows] = torch.where(
                cells.is_wide, torch.stack([own[4], own[5] / stretch]), 0
            )
        value = (logs + shift * fitted / 2).double().sum(1) - cells.log_margin
        value -= root.diagonal(0, 1, 2).log().sum(1)
        if self.df:
            value += self._scale_term(rows, precision.sum(1), counts, pulls.sum(1))
            # The new r takes up what it can of the pulls. The loadings must not follow that too.
            taken = pulls.sum(1) - self._degrees[rows].float() * (self._squares[rows] - 1)
            pulls = pulls - bend * (taken / bend.sum(1).clamp_min(1))[:, None]
        self.residuals[rows] = error
        slopes = (means[..., None] * error[:, None]).addcmul_(spread, bend[:, None], value=-1)
        slopes.addcmul_(loadings, (pulls / variance)[:, None])
        variances = covariance.diagonal(0, 1, 2)
        scores = (slopes * loadings).sum(2) - doubt * (means**2 + variances)
        # A gain shows in its factor's variance, and in what is left of each column's.
        left = _over_columns(powers, bend * (variance - 1) / variance**2)
        sums = torch.stack([bend.sum(0), bend.square().sum(0)])
        return [slopes, value, scores, 2 * (1 - variances + left), means, variances, sums]

    def _scale_term(self, rows: slice, shown: Tensor, counts: Tensor, pull: Tensor) -> Tensor:
        """What integrating r out adds to rows that show as much as so many points. Then r² moves
        towards where `pull`, the likelihood's derivative in log r, balances the prior's."""
        df, squares, shown = self._degrees[rows], self._squares[rows], shown.double()
        prior = df / 2 * (squares.log() - squares)
        self._squares[rows] *= (df + counts) / (df * squares + counts - pull).clamp_min(
            1 + counts / 2
        )
        return prior + log_radial(shown, shown, df) + (df + shown) / 2


def _over_columns(values: Tensor, weights: Tensor) -> Tensor:
    """The sum of `(rows, k, d)` times `(rows, d)`."""
    return (weights[:, None] @ values.mT)[:, 0]


def _propagated(
    lower: Tensor, upper: Tensor, mean: Tensor, variance: Tensor, precision: Tensor, shift: Tensor
) -> list[Tensor]:
    """An interval, beside the posterior of w·f that its old site took part in.

    Returns its term of the log-likelihood; that term's derivative in the log of the interval's
    ends; the factors of E[f] and of −Cov[f]·w in its gradient; and its new site.
    """
    rest = (1 - precision * variance).clamp_min(1e-4)
    mean, variance = (mean - shift * variance) / rest, variance / rest
    unit = (1 + variance).rsqrt()
    start, end = (lower - mean) * unit, (upper - mean) * unit
    mass, low, high = truncated(start, end)
    error = (low - high) * unit
    bend = ((low - high) ** 2 + end * high - start * low).clamp(0, 1) * unit**2
    old = (shift * (2 * mean + shift * variance) - precision * mean**2) * rest / 2 + rest.log() / 2
    new = bend / (1 - bend * variance)
    terms = mass.log() - old, (upper * high - lower * low) * unit, error, bend / rest
    return [*terms, new, new * mean + error * (1 + new * variance)]
