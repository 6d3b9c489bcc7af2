"""Copulas as pyvinecopulib's. Its rotations and its order of parameters are the same as ours."""

from typing import Any

import numpy as np

from pyrocopula.errors import warn

FAMILIES = {"independence": "indep"} | {
    name: name
    for name in ("gaussian", "student", "frank", "clayton", "gumbel", "joe", "bb1", "tawn")
}
"""Its name for each family that both packages have."""


def peer() -> Any:
    try:
        import pyvinecopulib
    except ImportError:
        raise ImportError("This needs pyvinecopulib. Run: pip install pyvinecopulib") from None
    return pyvinecopulib


def to_bicop(copula: Any, what: str = "This copula") -> Any:
    """A pair copula with one value of each parameter, as a `Bicop`."""
    pv, name = peer(), getattr(copula, "name", "a mixture")
    if name not in FAMILIES:
        raise ValueError(
            f"{what} is {name}, which pyvinecopulib cannot hold. Fit with max_elements=1, and "
            f"with families among {', '.join(FAMILIES)}."
        )
    if copula.batch_shape.numel() != 1:
        raise ValueError(
            f"{what} has the batch shape {tuple(copula.batch_shape)}, but pyvinecopulib holds "
            "constants. Take it at a single x, with no draws."
        )
    values = np.array([[getattr(copula, p.name).item()] for p in copula.parameters])
    family, rotation = getattr(pv.BicopFamily, FAMILIES[name]), copula.rotation
    if not copula.parameters:
        return pv.Bicop()
    if copula.transposed:
        values[:2] = values[1::-1].copy()
    if copula.rotations == (0,):
        values[0], rotation = -values[0] if rotation % 180 else values[0], 0
    limits = pv.Bicop(family=family)
    held = values.clip(limits.parameters_lower_bounds, limits.parameters_upper_bounds)
    if np.abs(held - values).max() > 1e-6:
        warn(
            f"{what} is {name} with the parameters {values.ravel().round(4)}, beyond "
            f"pyvinecopulib's bounds. It gets the nearest: {held.ravel().round(4)}."
        )
    return pv.Bicop(family=family, rotation=rotation, parameters=held)


def to_vinecop(vine: Any) -> Any:
    """A `VineCopula` as a `Vinecop`, whose columns run through our order backwards."""
    pv, structure, edges = peer(), vine.structure, vine.pair_copulas
    size = len(structure)
    matrix, trees = np.zeros((size, size), np.uint64, order="F"), [[] for _ in range(size - 1)]  # type: ignore[var-annotated]
    for column, (a, row) in enumerate(
        zip(structure.order[::-1], structure.partners[::-1], strict=True)
    ):
        matrix[: len(row) + 1, column] = np.add([*row, a], 1)
        for tree, b in zip(trees, row, strict=False):
            copula = edges[b, a].transpose() if (b, a) in edges else edges.get((a, b))
            tree.append(pv.Bicop() if copula is None else to_bicop(copula, f"The edge {a, b}"))
    return pv.Vinecop.from_structure(matrix=matrix, pair_copulas=trees)
