"""A grid that follows the curve: nodes move to where it changes, and multiply if it has many turns.

The GP is stationary in the nodes' numbers. Crowding nodes into a place thus shortens the
lengthscale there, as an onset or a spike needs, and leaves the rest of the curve smooth. The
evidence chooses among the grids.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from pyrocopula import control
from pyrocopula.covariates import Basis
from pyrocopula.covariates.basis import MAX_GRID_NODES
from pyrocopula.gp.prior import Prior
from pyrocopula.inference.design import Design
from pyrocopula.inference.problems import Fit, Problem, Search, Start

_MAX_ROUNDS = 6
_WINDOWS = (2, 8, 32, 128)  # rows
_CLIP = 3.0  # standard deviations: one wild row is no structure
_BLUR = np.exp(-0.5 * np.linspace(-4, 4, 17) ** 2)  # over two nodes
# A curve whose lengthscale is under so many of the shortest may gain from moving its nodes.
_SHORT = 4.5

Pose = Callable[[Design, Start], Problem]
"""The same rows and likelihood on another design."""
FinerPrior = Callable[[Basis], Prior]


def refined(fit: Fit, pose: Pose, finer_prior: FinerPrior | None) -> Search[Fit]:
    """The fit on the best grid, for each term that has one axis.

    `finer_prior` gives the prior on a grid with more nodes; with None, their number is fixed.
    """
    for t, term in enumerate(fit.problem.design.basis.terms):
        if term.axes == 1:
            fit = yield from _along(fit, t, pose, finer_prior)
    return fit


def _along(fit: Fit, t: int, pose: Pose, finer_prior: FinerPrior | None) -> Search[Fit]:
    base = fit.problem.design.basis.terms[t]
    for _ in range(_MAX_ROUNDS):
        old, problems = fit.problem.design, []
        for term, is_finer in _proposals(fit, t, base, finer_prior is not None):
            basis = old.basis.with_term(t, term)
            means = [fit.end.mean[:, s] for s in old.basis.slices]
            prior = finer_prior(basis) if finer_prior and is_finer else old.prior
            means[t] = old.basis.terms[t].interpolate(means[t].T, term.nodes).T
            problems.append(pose(old.on(basis, prior), replace(fit.end, mean=np.hstack(means))))
        best = max((yield problems) if problems else [fit], key=lambda own: own.log_evidence)
        gain = best.log_evidence - fit.log_evidence
        fit = best if gain > control.GRID_PRICE else fit
        if gain < 3 * control.GRID_PRICE:
            break
    return fit


def _proposals(fit: Fit, t: int, base: Basis, may_grow: bool) -> Iterator[tuple[Basis, bool]]:
    """Other grids for a term, where its curve is short or neighbouring rows' scores still agree;
    and whether each has more nodes."""
    design, end = fit.problem.design, fit.end
    (basis, positions), part = design.basis.each_term(design.positions)[t], design.basis.slices[t]
    shortest, varies = design.prior.terms[t].lengthscales[0], np.asarray(end.varies)[:, t]
    excess, is_everywhere = _excess(fit, basis, positions)
    length = np.where(varies, np.asarray(end.lengthscale)[:, t], np.inf).min()
    if length < _SHORT * shortest or excess.any():
        known = fit.state.target.precision[0].sum(-1).diagonal().cpu().numpy()
        change = np.sqrt(known) * varies @ np.abs(np.gradient(end.mean[:, part], axis=1))
        yield _moved(basis, base, [change, excess]), False
    sizes = [size for size in control.FINER_GRIDS if size > basis.size]
    has_room = sizes and design.basis.size + sizes[0] - basis.size <= MAX_GRID_NODES
    is_needed = is_everywhere or length == shortest
    if may_grow and has_room and is_needed and len(np.unique(positions)) > basis.size:
        yield (base if is_everywhere else basis).with_size(sizes[0]), True


def _excess(fit: Fit, basis: Basis, positions: np.ndarray) -> tuple[np.ndarray, bool]:
    """At each of a term's nodes, how far the scores of neighbouring rows agree beyond chance, which
    is what a finer curve could still explain; and whether they do so all along it."""
    design, weight = fit.problem.design, fit.problem.rows.weight
    order = positions[:, 0].argsort(kind="stable")
    order = order[design.by_row(weight[0, 0])[order] > 0]
    excess, is_everywhere = np.zeros(len(design.positions)), False
    rows = np.column_stack([design.positions, fit.scores().T])[order]
    # A copy of a row would vouch for any wiggle through it.
    is_new = np.diff(rows, axis=0, prepend=np.nan).any(1)
    order = order[is_new]
    for scores in rows[is_new, design.positions.shape[1] :].T:
        scores = ((scores - scores.mean()) / (scores.std() or 1)).clip(-_CLIP, _CLIP)
        scores = (scores - scores.mean()) * min(1, float(weight.max())) ** 0.5
        for window in (w for w in _WINDOWS if 8 * w <= len(order)):
            used = len(order) // window * window
            parts = scores[:used].reshape(-1, window)
            sums, squares = parts.sum(1) ** 2, np.square(parts).sum(1)
            agreement = sums - squares
            is_spread = agreement.sum() > control.SURPRISE * np.sqrt(2 * squares @ squares)
            local = sums / np.maximum(np.maximum(squares.mean(), window / 4), squares / 4)
            found = np.where(local > (1 if is_spread else control.SURPRISE**2), local, 0)
            excess[order[:used]] += (found / window).repeat(window)
            is_everywhere |= bool(is_spread)
    if not excess.any():
        return np.zeros(basis.size), False
    return excess @ basis.stencil(positions).matrix(), is_everywhere


def _moved(basis: Basis, base: Basis, needs: list[np.ndarray]) -> Basis:
    """Half of the nodes as in `base`, and half where they are needed. `needs` are by node."""
    ends = basis.cell_ends()
    need = sum((own / own.sum() for own in needs if own.sum() > 0), np.full(basis.size, 1e-9))
    need = np.convolve(
        np.pad(need, len(_BLUR) // 2, "wrap" if basis.wraps else "edge"), _BLUR, "valid"
    )
    cells = (need + np.roll(need, -1))[: len(ends) - 1]
    even = np.interp(ends, base.cell_ends(), np.linspace(0, 1, len(base.cell_ends())))
    levels = (even + np.concatenate([[0], np.cumsum(cells) / cells.sum()])) / 2
    return basis.with_cell_ends(np.interp(np.linspace(0, levels[-1], len(ends)), levels, ends))
