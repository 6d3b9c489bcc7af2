"""MINE, the mutual information neural estimator of Belghazi and others (2018).

A network T is trained to raise the Donsker-Varadhan bound I ≥ E_joint T − log E_product exp T.
"""

import math

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from pyrocopula.groups import standard_error
from pyrocopula.information.integration import BITS

PARTS = 10  # of the rows: seven train, one decides when to stop, two give the estimate

_BATCH = 128
_MAX_STEPS = 4000
_STEPS_A_CHECK = 50
_PATIENCE = 5
_MEMORY = 0.95


class _Critic:
    """T(x, y): two hidden layers of rectified units. Its weights never touch torch's own RNG."""

    def __init__(self, inputs: int, hidden: int, rng: np.random.Generator) -> None:
        self.weights: list[Tensor] = []
        for rows, columns in ((inputs, hidden), (hidden, hidden), (hidden, 1)):
            for shape in ((rows, columns), (columns,)):
                start = rng.uniform(-1, 1, shape) / math.sqrt(rows)
                self.weights.append(torch.tensor(start, dtype=torch.float32, requires_grad=True))

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        first, bias1, second, bias2, last, bias3 = self.weights
        hidden = torch.addmm(bias1, torch.cat([x, y], dim=1), first).relu()
        return torch.addmm(bias3, torch.addmm(bias2, hidden, second).relu(), last)[:, 0]


@torch.no_grad()
def _bound_terms(critic: _Critic, x: Tensor, y: Tensor, shuffles: np.ndarray) -> np.ndarray:
    """A term for each row, in nats. Their mean is the bound, and their spread gives its error."""
    product = np.array([critic(x[order], y).double().numpy() for order in shuffles])
    top = product.max()
    scaled = np.exp(product - top)
    mean = scaled.mean()
    # The delta method: a row enters the product term once through its y and once through its x.
    by_x = np.bincount(shuffles.ravel(), scaled.ravel(), len(x)) / len(shuffles)
    influence = (scaled.mean(axis=0) + by_x) / mean - 2
    return critic(x, y).double().numpy() - top - math.log(mean) - influence


def _shuffles(rows: int, count: int, rng: np.random.Generator) -> np.ndarray:
    return np.array([rng.permutation(rows) for _ in range(count)])


@torch.enable_grad()
def _train(
    critic: _Critic,
    train: tuple[Tensor, Tensor],
    check: tuple[Tensor, Tensor],
    rng: np.random.Generator,
    progress: bool,
) -> None:
    """Leave the critic with the weights whose bound on the `check` rows was highest."""
    (x, y), hidden = train, len(critic.weights[1])
    optimiser = torch.optim.Adam(critic.weights, lr=0.02 / math.sqrt(hidden), fused=True)
    shuffles = _shuffles(len(check[0]), 4, rng)
    best, kept, waited = -math.inf, [w.detach().clone() for w in critic.weights], 0
    log_average = None
    for step in tqdm(range(1, _MAX_STEPS + 1), desc="MINE", disable=not progress, leave=False):
        rows, others = rng.integers(len(x), size=(2, _BATCH))
        joint, product = critic(x[np.r_[rows, others]], y[np.r_[rows, rows]]).split(_BATCH)
        log_mean = product.logsumexp(0) - math.log(_BATCH)
        # The paper's correction: a moving average in the gradient's denominator removes its bias.
        now = log_mean.item()
        log_average = np.logaddexp(
            (now if log_average is None else log_average) + math.log(_MEMORY),
            now + math.log(1 - _MEMORY),
        )
        optimiser.zero_grad()
        ((log_mean - log_average).exp() - joint.mean()).backward()
        optimiser.step()
        if step % _STEPS_A_CHECK == 0:
            bound, waited = _bound_terms(critic, *check, shuffles).mean(), waited + 1
            if bound > best:
                best, kept, waited = bound, [w.detach().clone() for w in critic.weights], 0
            if waited == _PATIENCE:
                break
    critic.weights = kept


def mine(
    x: np.ndarray,
    y: np.ndarray,
    codes: np.ndarray,
    *,
    hidden: int,
    rng: np.random.Generator,
    progress: bool = False,
) -> tuple[float, float]:
    """The bound in bits on rows that the network never saw, and its sampling error.

    x and y are `(n, columns)`, of about unit scale. The groups that `codes` number stay whole.
    """
    part = (rng.permutation(codes.max() + 1) % PARTS)[codes]

    def take(rows: np.ndarray) -> tuple[Tensor, Tensor]:
        return torch.from_numpy(x[rows]).float(), torch.from_numpy(y[rows]).float()

    critic = _Critic(x.shape[1] + y.shape[1], hidden, rng)
    _train(critic, take(part > 2), take(part == 2), rng, progress)
    held = part < 2
    terms = BITS * _bound_terms(critic, *take(held), _shuffles(int(held.sum()), 32, rng))
    return float(terms.mean()), standard_error(terms, codes[held])
