"""The products of every two columns, summed within units of rows and cells of x.

A column's feature is a = E[u | its interval], less its mean in the cell. Under a Gaussian copula
E[ab] = Σₘ ρᵐ αₘ βₘ, where αₘ is a's covariance with the m-th Hermite polynomial of its normal
score (Mehler's formula). Solving that for ρ undoes what ties hide. With no ties it is Spearman's
correlation, which gives τ to a few percent in any family.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.special import ndtri
from torch import Tensor

from pyrocopula.data import Data

_CELLS, _ROWS_A_CELL = 32, 40
_TERMS = 14
_SHARP = 0.005  # a mean squared width under which ties hide nothing
_HALVINGS = 20


class Cells:
    """Bins of x, crossed over its terms, and each column's moments in them.

    Attributes:
        of_row: each row's cell, `(n,)`.
        average: takes the mean of values in each cell, `(cells, n)`.
        features: `(d, n)`, with 0 at gaps.
        variances: of those, `(cells, d)`.
        series: αₘ, `(terms, cells, d)`.
    """

    def __init__(self, data: Data) -> None:
        self.of_row = cell = _crossed_bins(data)
        members = sparse.csr_array((np.ones(len(cell)), (cell, np.arange(len(cell)))))
        self.sizes = np.bincount(cell)
        self.average = members / self.sizes[:, None]
        self.is_seen = ~np.isnan(data.upper.T)
        self.features, found = np.empty(self.is_seen.shape, np.float32), []
        for k, seen in enumerate(self.is_seen):
            lower, upper = (np.nan_to_num(ends, nan=0.5) for ends in data.column(k))
            counts, middle = (members @ (1.0 * seen)).clip(1), (lower + upper) / 2 * seen
            self.features[k] = own = (middle - (members @ middle / counts)[cell]) * seen
            variance = members @ own**2 / counts
            series = np.outer(_uniform_series(), np.sqrt(12 * variance))
            if np.mean(np.square(upper - lower)[seen]) > _SHARP:
                series = (members @ (_hermite_means(lower, upper) * own).T).T / counts
            found.append(np.vstack([variance, series]))
        moments = torch.tensor(np.stack(found, -1), dtype=torch.float32)
        self.variances, self.series = moments[0], moments[1:]


class Blocks:
    """The rows of each unit and cell, in runs of one width so that their products are batched.

    Attributes:
        shares: each unit's share of each cell's rows, `(units, cells)`.
    """

    def __init__(self, cells: Cells, units: np.ndarray) -> None:
        self.cells, self.shape = cells, (int(units.max()) + 1, len(cells.sizes))
        block = units * len(cells.sizes) + cells.of_row
        counts = np.bincount(block, minlength=math.prod(self.shape))
        self.shares = torch.from_numpy(counts.reshape(self.shape) / cells.sizes)
        width, order = math.ceil(counts[counts > 0].mean()), block.argsort(kind="stable")
        needed = -(-counts // width)
        run, place = np.divmod(
            np.arange(len(block)) - (counts.cumsum() - counts).repeat(counts), width
        )
        rows = np.full((needed.sum(), width), -1)
        rows[run + (needed.cumsum() - needed).repeat(counts), place] = order
        self._rows, self._blocks = rows, torch.from_numpy(np.arange(len(counts)).repeat(needed))

    def _runs(self, values: np.ndarray) -> Tensor:
        """`(k, n)` as `(runs, k, width)`."""
        return torch.from_numpy(
            (values[:, self._rows] * (self._rows >= 0)).astype(np.float32)
        ).transpose(0, 1)

    def _sums(self, left: Tensor, right: Tensor) -> Tensor:
        products = left @ right.mT
        total = products.new_zeros(math.prod(self.shape), *products.shape[1:])
        return total.index_add_(0, self._blocks, products).unflatten(0, self.shape)

    def tile(self, first: slice, second: slice) -> "Tile":
        cells = self.cells
        a, b = (self._runs(cells.features[own]) for own in (first, second))
        # With no gaps, a column's squares are the same beside every other.
        masks = (cells.is_seen[own] for own in (first, second))
        seen_a, seen_b = (self._runs(own[:1] if own.all() else own) for own in masks)
        left, right = cells.variances[:, first, None], cells.variances[:, None, second]
        halves = self._sums(a * a, seen_b) / (2 * left + 1e-20) + self._sums(seen_a, b * b) / (
            2 * right + 1e-20
        )
        series = cells.series[:, :, first, None] * cells.series[:, :, None, second]
        shape = len(cells.sizes), a.shape[1], b.shape[1]
        counts = self._sums(seen_a, seen_b).sum(0).expand(shape)
        return Tile(
            *(own.flatten(-2) for own in (self._sums(a, b), halves, counts, left * right, series))
        )


class Tile(NamedTuple):
    """Some pairs, which are the last axis of each field.

    Attributes:
        products: Σab, `(units, cells, pairs)`.
        halves: Σ(a² / var a + b² / var b) / 2. It stands for the number of rows, and moves with
            the products as the margins' own errors do.
        counts: of rows, `(cells, pairs)`.
        variances: var a · var b.
        series: αₘβₘ, `(terms, cells, pairs)`.
    """

    products: Tensor
    halves: Tensor
    counts: Tensor
    variances: Tensor
    series: Tensor

    def take(self, kept: np.ndarray) -> "Tile":
        return self if kept.all() else Tile(*(field[..., kept] for field in self))

    def pooled_series(self) -> Tensor:
        """That of the sum of all products, `(terms, pairs)`."""
        return (self.series * self.halves.sum(0)).sum(1)

    def scores(self, rho: Tensor) -> Tensor:
        """The products less their mean at ρ, which is `(cells, pairs)` or `(pairs,)`."""
        return self.products.addcmul(self.halves, expectation(self.series, rho)[0], value=-1)

    def noise(self, rho: Tensor) -> Tensor:
        """The variance of each cell's score that independent rows would give, roughly."""
        explained = expectation(self.series, rho)[0].square() / (self.variances + 1e-30)
        return self.counts * self.variances * (1 - explained).clamp_min(1e-3).square()


def expectation(series: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
    """Σₘ ρᵐ seriesₘ, for m from 1; and its derivative."""
    value = slope = torch.zeros(())
    for term in reversed(series):
        slope, value = value.addcmul(slope, rho), term.addcmul(value, rho)
    return value * rho, value.addcmul(slope, rho)


def solved(series: Tensor, target: Tensor, ridge: Tensor | float = 0.0) -> Tensor:
    """The ρ in (−1, 1) at which the `expectation`, plus `ridge` times ρ, comes to the target."""
    rho = torch.zeros_like(target)
    for halving in range(1, _HALVINGS):
        rho += (target - expectation(series, rho)[0] - ridge * rho).sign() / 2**halving
    return rho


def _crossed_bins(data: Data) -> np.ndarray:
    """Each label has its own, and the continuous terms share the number that the rows allow."""
    terms = [own for own in data.basis.each_term(data.positions) if own[0].copies == 1]
    labels = math.prod(term.size for term, _ in terms if not term.axes)
    curves = max(1, sum(bool(term.axes) for term, _ in terms))
    most = min(_CELLS * min(len(terms), 2), len(data) // _ROWS_A_CELL) / labels
    count = max(2, round(most ** (1 / curves)))
    bins = [term.bins(own, count if term.axes else term.size) for term, own in terms]
    return np.unique(np.column_stack(bins), axis=0, return_inverse=True)[1].ravel()


def _uniform_series() -> np.ndarray:
    """αₘ of Φ(z), which is 0 for an even m."""
    series = np.zeros(_TERMS)
    for k in range(_TERMS // 2):
        size = (
            math.factorial(2 * k)
            / math.factorial(k)
            / math.sqrt(4 * math.pi * math.factorial(2 * k + 1))
        )
        series[2 * k] = size * (-0.25) ** k
    return series


def _hermite_means(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Of the orthonormal Hermite polynomials over intervals of uniforms, `(terms, n)`."""
    ends = np.stack([np.minimum(lower, upper - 1e-7), upper]).clip(1e-15, 1 - 1e-15)
    z, width = ndtri(ends), (ends[1] - ends[0]).clip(1e-15)
    last, own, means = 0 * z, np.exp(-z * z / 2) / math.sqrt(2 * math.pi), []
    for m in range(1, _TERMS + 1):
        means.append((own[0] - own[1]) / width / math.sqrt(m))
        last, own = own, (z * own - math.sqrt(m - 1) * last) / math.sqrt(m)
    return np.array(means)
