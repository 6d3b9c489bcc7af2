"""Simulated populations: a known C-vine the size of the paper's largest, and two raw tables."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy.optimize import brentq

from pyrocopula import distributions as d

TREES = 24
_GRID = np.linspace(0, 1, 41)
_ELEMENTS = [(d.GaussianCopula, 0), (d.FrankCopula, 0)] * 2 + [
    (family, rotation)
    for family in (d.ClaytonCopula, d.GumbelCopula)
    for rotation in (0, 90, 180, 270)
]
_FRANK_THETA = np.linspace(-20, 20, 401)
_FRANK_TAU = d.FrankCopula(torch.tensor(_FRANK_THETA)).tau.numpy()
_FROM_TAU = {
    d.GaussianCopula: lambda tau: np.sin(np.pi / 2 * tau),
    d.FrankCopula: lambda tau: np.interp(tau, _FRANK_TAU, _FRANK_THETA),
    d.ClaytonCopula: lambda tau: 2 * tau / (1 - tau),
    d.GumbelCopula: lambda tau: 1 / (1 - tau),
}


class Edge:
    """One or two random elements, whose τ and weights follow waves along x."""

    def __init__(self, rng: np.random.Generator, elements: int) -> None:
        peak = rng.uniform(0.05, 0.5)
        while True:
            self.elements = [_ELEMENTS[k] for k in rng.choice(len(_ELEMENTS), elements)]
            self.waves = rng.choice([0.5, 1, 2], 3), rng.random(3)
            self.signs = rng.choice([-1, 0, 1], elements)  # 0: the sign changes along x
            if len(set(self.elements)) == elements and self._peak(0.75) > peak:
                break
        self.scale = brentq(lambda scale: self._peak(scale) - peak, 0.01, 0.75, xtol=1e-3)

    def _peak(self, scale: float) -> float:
        self.scale = scale
        return float(self.at(_GRID).tau_with_order(order=6).abs().max())

    def at(self, x: np.ndarray):
        waves = [np.sin(2 * np.pi * (k * x + phase)) for k, phase in zip(*self.waves, strict=True)]
        parts = []
        for (family, rotation), sign, wave in zip(self.elements, self.signs, waves, strict=False):
            shape = 0.6 + 0.4 * wave
            if family.rotations == (0,):
                shape = sign * shape if sign else wave
            parameter = torch.tensor(_FROM_TAU[family](self.scale * shape))
            parts.append(family(parameter, rotation=rotation))
        if len(parts) == 1:
            return parts[0]
        weight = 0.5 + 0.3 * waves[2]
        return d.MixtureCopula(parts, torch.tensor(np.column_stack([weight, 1 - weight])))


@dataclass
class Population:
    """`entropy` is the true H(U | X) in bits: minus the mean log-density of the rows."""

    u: np.ndarray
    x: np.ndarray
    order: list[int]
    dependent: set[frozenset[int]]
    entropy: float


def simulate(variables: int, rows: int, edges: int, seed: int = 0) -> Population:
    """The edges fall in the first 24 trees, more often in early ones. A third are mixtures."""
    rng = np.random.default_rng(seed)
    order = rng.permutation(variables).tolist()
    places = [(t, k) for t in range(min(TREES, variables - 1)) for k in range(t + 1, variables)]
    odds = np.array([0.93**tree for tree, _ in places])
    chosen = rng.choice(len(places), edges, replace=False, p=odds / odds.sum())
    truth = {
        (order[places[k][0]], order[places[k][1]]): Edge(rng, 1 + (number % 3 == 0))
        for number, k in enumerate(chosen)
    }
    x = rng.random(rows)
    u, total = [], 0.0
    for part in np.array_split(x, 1 + rows // 8000):
        vine = d.VineCopula(order, {pair: edge.at(part) for pair, edge in truth.items()})
        u.append(vine.inverse_rosenblatt(torch.tensor(rng.random((len(part), variables)))))
        total += float(vine.log_prob(u[-1]).sum())
    entropy = -total / rows / np.log(2)
    return Population(torch.cat(u).numpy(), x, order, set(map(frozenset, truth)), entropy)


def hub_table(pairs: int, rows: int, seed: int = 0) -> tuple[pd.DataFrame, float]:
    """A hub that drives every cell, and pairs of tuned cells that are linked near one x each.

    Returns the table, and the copula's entropy H(U | X) in bits.
    """
    rng = np.random.default_rng(seed)
    x, hub = rng.random(rows), rng.standard_normal(rows)

    def near(centres: np.ndarray, width: float) -> np.ndarray:
        return np.exp(-0.5 * ((x[:, None] - centres) / width) ** 2)

    link = 0.7 * near(rng.uniform(0.1, 0.9, pairs), 0.08)
    first, other = rng.standard_normal((2, rows, pairs))
    own = np.stack([first, link * first + np.sqrt(1 - link**2) * other], -1).reshape(rows, -1)
    drive = rng.uniform(0.3, 0.6, 2 * pairs)
    z = drive * hub[:, None] + np.sqrt(1 - drive**2) * own
    cells = np.exp(0.5 * z + near(rng.random(2 * pairs), 0.1))
    bits = 0.5 * (np.log2(1 - drive**2).sum() + np.log2(1 - link**2).mean(0).sum())
    columns = {f"cell_{k}": values for k, values in enumerate(cells.T)}
    return pd.DataFrame({"x": x, "hub": hub, **columns}), float(bits)


def calcium_table(
    cells: int = 11, rows: int = 6700, seed: int = 0, zeros: float = 1 / 3
) -> pd.DataFrame:
    """That share of each column is exactly 0, and every pair is dependent."""
    rng = np.random.default_rng(seed)
    x = rng.random(rows)
    loading = rng.uniform(0.4, 0.7, cells) + 0.15 * np.sin(
        2 * np.pi * (x[:, None] + rng.random(cells))
    )
    z = loading * rng.standard_normal((rows, 1))
    z += np.sqrt(1 - loading**2) * rng.standard_normal((rows, cells))
    z += 0.8 * np.exp(-0.5 * ((x[:, None] - rng.random(cells)) / 0.1) ** 2)
    values = np.expm1((z - np.quantile(z, zeros, axis=0)).clip(0))
    return pd.DataFrame(values, columns=[f"cell_{k}" for k in range(cells)]).assign(x=x)
