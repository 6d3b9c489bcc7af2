"""The options that apply to every pair, checked once."""

from dataclasses import dataclass
from typing import Any

import torch

from pyrocopula.gp.elements import Mixture, parse_families, parse_mixture
from pyrocopula.inputs import check_choice, check_count
from pyrocopula.selection.auto import auto
from pyrocopula.selection.paper import greedy, heuristic

SEARCHES = {"auto": auto, "greedy": greedy, "heuristic": heuristic}


@dataclass(frozen=True)
class PairOptions:
    """How to fit one pair. `mixture` is None if it is to be selected among `candidates`."""

    mixture: Mixture | None
    candidates: Mixture
    select: str
    alpha: float
    engine: str
    max_steps: int | None
    batch_size: int | None
    device: str

    @classmethod
    def checked(
        cls,
        mixture: Any,
        families: Any,
        select: str,
        alpha: float,
        engine: str,
        max_steps: int | None,
        batch_size: int | None,
        device: Any,
    ) -> "PairOptions":
        check_choice("select", select, SEARCHES)
        check_choice("engine", engine, ("natural", "svi"))
        candidates = parse_families(families)
        if select == "heuristic" and not mixture and candidates != parse_families(None):
            raise ValueError(
                "select='heuristic' is built on the paper's own families. Leave families= out, "
                "or use select='auto' or 'greedy'."
            )
        if not isinstance(alpha, int | float) or not 0 < alpha <= 1:
            raise ValueError(f"alpha must be above 0 and at most 1, such as 0.01, not {alpha!r}.")
        if batch_size is not None and engine != "svi":
            raise ValueError("batch_size needs engine='svi'; the default engine uses every row.")
        return cls(
            None if mixture is None else parse_mixture(mixture, families),
            candidates,
            select,
            float(alpha),
            engine,
            None if max_steps is None else check_count("max_steps", max_steps),
            None if batch_size is None else check_count("batch_size", batch_size),
            _usable(device),
        )

    @property
    def families(self) -> list[Any]:
        """Every family that a fitted mixture may hold."""
        return list(dict.fromkeys(e.family for e in (*(self.mixture or ()), *self.candidates)))


def _usable(device: Any) -> str:
    try:
        torch.zeros(1, device=device).cpu()
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(
            f"device={device!r} cannot be used ({reason}). Pass device='cpu'."
        ) from None
    return str(device)
