"""An entropy, an information or a probability, with each kind of error under its own name."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

_LEGEND = {
    "mc_se": "integration error",
    "se": "sampling error",
    "lower": "95% posterior band",
}
_SHARES_OF_ENTROPY = "sum over single columns", "the copula's share"
_SHARES_OF_INFORMATION = (
    "sum over single columns",
    "synergy less redundancy, which independent columns have too",
)
_COLUMNS = ("value", "mc_se", "se", "posterior_sd", "lower", "upper", "margins", "copula")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate:
    """An entropy or an information, in bits, or a probability. Numbers are arrays where x is one.

    Attributes:
        name: what was estimated, such as "I(X; Y), integrated".
        value: the estimate.
        mc_se: the standard error of integration: how far another seed would move the value, for
            the same model. It is 0 for an exact sum, and NaN where it is not estimated.
        se: the sampling error: how far other data would move the value. It is taken across
            groups if there are any, and is NaN where it is not estimated.
        posterior_sd, lower, upper: with `draws=`, the standard deviation and the central 95%
            of the GP posterior. Otherwise None.
        margins, copula: for a whole model, the two shares that add up to the value. Otherwise
            None. The first is the sum over single columns. In an information, the second is
            synergy less redundancy: columns with like tuning make it negative with no copula at
            all. `cross_validate` measures what the dependence itself does.
        x: where the values were taken, as a pandas index; None for a single number.
        unit: "bits", or "" for a probability.
    """

    name: str
    value: Any
    mc_se: Any = math.nan
    se: Any = math.nan
    posterior_sd: Any = None
    lower: Any = None
    upper: Any = None
    margins: Any = None
    copula: Any = None
    x: pd.Index | None = None
    unit: str = "bits"

    def _text(self, value: float) -> str:
        return f"{value:.4f}" if self.unit else f"{value:.4g}"

    def __post_init__(self) -> None:
        for column, numbers in self._columns().items():
            if self.x is None:
                numbers = float(np.asarray(numbers).item())
            else:
                numbers = np.broadcast_to(numbers, len(self.x)).astype(float)
            object.__setattr__(self, column, numbers)

    def _columns(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _COLUMNS if getattr(self, name) is not None}

    def to_frame(self) -> pd.DataFrame:
        """A column for each number that is present, and a row for each x (or one row)."""
        return pd.DataFrame(self._columns(), index=[self.name] if self.x is None else self.x)

    def __float__(self) -> float:
        if self.x is not None:
            raise TypeError("This estimate has a value for each x: use .value or .to_frame().")
        return self.value

    def __repr__(self) -> str:
        if self.x is not None:
            return self._table()
        lines = [f"{self.name}: {self._text(self.value)} {self.unit}".rstrip()]
        for column in ("mc_se", "se"):
            error = getattr(self, column)
            text = "not estimated" if math.isnan(error) else f"{error:.2g}"
            lines.append(f"  {_LEGEND[column]} ({column}): {text}")
        if self.lower is not None:
            lines.append(
                f"  {_LEGEND['lower']}: {self._text(self.lower)} to {self._text(self.upper)}"
            )
        if self.margins is not None:
            meanings = _SHARES_OF_INFORMATION if self.name.startswith("I(") else _SHARES_OF_ENTROPY
            for column, meaning in zip(("margins", "copula"), meanings, strict=True):
                lines.append(f"  {meaning} ({column}): {getattr(self, column):.4f}")
        return "\n".join(lines)

    def _table(self) -> str:
        frame = self.to_frame()
        notes = [f"mc_se: {_LEGEND['mc_se']}", f"se: {_LEGEND['se']}"]
        if frame["se"].isna().all():
            frame, notes[1] = frame.drop(columns="se"), f"{_LEGEND['se']} not estimated"
        if self.lower is not None:
            notes.append(f"lower, upper: {_LEGEND['lower']}")
        text = frame.to_string(
            max_rows=12, float_format=self._text, formatters={"mc_se": "{:.2g}".format}
        )
        title = f"{self.name}, in {self.unit}" if self.unit else self.name
        return f"{title}\n{text}\n({'; '.join(notes)})"
