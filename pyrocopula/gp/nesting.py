"""Latents inside a user's Pyro model, among plates that are not ours."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext

import pyro
from pyro.poutine.plate_messenger import block_plate
from pyro.poutine.runtime import get_plates
from torch import Tensor

from pyrocopula.checks import check_count

# The plates in which Pyro's own algorithms run many copies of a model at once.
_PARTICLES = ("num_particles_vectorized", "_num_predictive_samples")


def _row_plate() -> str | None:
    names = (plate.name for plate in get_plates() if plate.dim == -1)
    return next((name for name in names if name not in _PARTICLES), None)


def outside_rows() -> AbstractContextManager[None]:
    """Leave an enclosing plate of rows. All rows share one function of x, not one each."""
    name = _row_plate()
    return nullcontext() if name is None else block_plate(name)


def record(curves: Mapping[str, Tensor], scope: str, batch_shape: tuple[int, ...]) -> None:
    """Add curves, whose last batch axis is the rows, to the trace as deterministic sites."""
    # They stay out of the plate of rows: TraceEnum_ELBO cannot mix the float32 of their empty
    # log-densities with float64 there.
    dims = [plate.dim for plate in get_plates() if plate.dim is not None]
    # Where they can have no plate of their own, their axes are event axes.
    plated = -1 not in dims and len(batch_shape) <= -min([-1, *dims])
    with ExitStack() as context:
        if plated:
            context.enter_context(pyro.plate(scope + "curves", batch_shape[-1], dim=-1))
        for plate in () if plated else get_plates():
            context.enter_context(block_plate(plate.name))
        for name, value in curves.items():
            pyro.deterministic(
                scope + name, value, int(name == "weights") if plated else value.dim()
            )


def row_batch(
    scope: str, positions: Tensor, values: Tensor | None, batch_size: int | None
) -> tuple[pyro.plate, Tensor, Tensor | None]:
    """The plate of rows, with the positions and the values, `(..., n, d)`, of its minibatch."""
    rows = len(positions)
    size = None if batch_size is None else min(rows, check_count("batch_size", batch_size))
    plate = pyro.plate(scope + "rows", rows, size, dim=-1, device="cpu")
    if len(batch := plate.indices) < rows:
        positions, values = positions[batch], None if values is None else values[..., batch, :]
    return plate, positions, values
