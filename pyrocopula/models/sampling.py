"""Sampling a pair or a vine, with or without given values."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import softmax

from pyrocopula.domain.base import as_array
from pyrocopula.errors import warn
from pyrocopula.inputs import Name, find_variable

if TYPE_CHECKING:
    from pyrocopula.models.base import CopulaModel

_PROPOSALS = 256
_MIN_EFFECTIVE = 20


def check_given(
    given: Mapping[Name, Any] | None, names: Sequence[Name], rows: int
) -> dict[int, np.ndarray]:
    """The given uniforms, `(rows,)` each, by the position of their variable."""
    if given is not None and not isinstance(given, Mapping):
        raise ValueError(f"given must be a dict, such as {{{names[0]!r}: 0.9}}.")
    known = {}
    for name, value in (given or {}).items():
        values = as_array(value)
        if values.dtype.kind not in "fiu" or values.shape not in ((), (1,), (rows,)):
            raise ValueError(f"given[{name!r}] must be one number, or one for each of {rows} rows.")
        if not ((values >= 0) & (values <= 1)).all():
            raise ValueError(
                f"given[{name!r}] must lie in [0, 1]: this model works on uniforms. The model "
                "from pyrocopula.fit takes values in the data's units."
            )
        known[find_variable(name, names)] = np.broadcast_to(values.astype(float), rows)
    return known


def sample_uniforms(
    model: "CopulaModel",
    positions: np.ndarray,
    known: dict[int, np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """A draw for each position, `(n, d)`, given the known columns.

    It is exact if the known variables can be drawn before those that they depend on. Otherwise
    each row is chosen, by importance weight, from proposals of its own.
    """
    chains = model._plan.chains(known) if known else []
    exact = all(s.ancestors <= set(known) for v, chain in chains if v in known for s in chain)
    tries = 1 if exact else _PROPOSALS
    result, effective = np.empty((len(positions), len(model.names))), np.empty(len(positions))
    for chunk in model._chunks(len(positions) * tries):
        rows = slice(chunk.start // tries, chunk.stop // tries)
        p = rng.random((tries, *result[rows].shape))
        for variable, values in known.items():
            p[..., variable] = values[rows]
        proposals, log_weight = model._from_uniforms(p, positions[rows], known)
        chosen = np.zeros(p.shape[1], dtype=int)
        if not exact:
            chosen = (log_weight + rng.gumbel(size=log_weight.shape)).argmax(0)
            effective[rows] = 1 / np.square(softmax(log_weight, axis=0)).sum(0)
        result[rows] = proposals[chosen, np.arange(len(chosen))]
    if not exact and len(effective) and np.quantile(effective, 0.25) < _MIN_EFFECTIVE:
        names = [model.names[variable] for variable in known]
        warn(
            f"Sampling given {names} needs weighted resampling, and its effective sample is small: "
            f"{np.quantile(effective, 0.25):.1f} of {_PROPOSALS} proposals, or fewer, in a quarter "
            f"of the rows. The draws are biased. For exact ones, refit with order={names}."
        )
    return result
