"""A scikit-learn estimator around `fit`. It needs the `sklearn` extra."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

try:
    from sklearn.base import BaseEstimator, DensityMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "pyrocopula.sklearn needs scikit-learn: pip install 'pyrocopula[sklearn]'."
    ) from error

from pyrocopula.api import fit
from pyrocopula.checks import UserValues, check_count
from pyrocopula.data import MIN_ROWS

__all__ = ["CopulaDensity"]
_NOT_OF_FIT = ("x", "adjust", "columns", "options", "random_state")


class CopulaDensity(DensityMixin, BaseEstimator):
    """The density of X's columns given its covariates, p(y | x), as `pyrocopula.fit` fits it.

    The covariates are columns of X, so that they follow their rows through any split.

    Args:
        x: the covariates: names or a formula for a DataFrame, and positions for an array. None
            gives a density with no covariates.
        adjust: covariates for the margins alone, likewise.
        columns: the variables, likewise. By default, the other columns that hold measurements.
        margins, kinds, families, mixture, structure, max_trees, period, workers: as in `fit`.
        options: a dict of any other keyword arguments of `fit`.
        random_state: `fit`'s seed.

    Attributes:
        model_: the fitted `JointModel`.
    """

    def __init__(
        self,
        x: UserValues = None,
        *,
        adjust: UserValues = None,
        columns: UserValues = None,
        margins: UserValues = "fastkde",
        kinds: UserValues = None,
        families: UserValues = None,
        mixture: UserValues = None,
        structure: UserValues = "cvine",
        max_trees: int | None = None,
        period: float | None = None,
        workers: int | None = None,
        options: Mapping[str, Any] | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.x, self.columns, self.margins, self.kinds = x, columns, margins, kinds
        self.families, self.mixture, self.structure = families, mixture, structure
        self.max_trees, self.period, self.workers = max_trees, period, workers
        self.adjust, self.options, self.random_state = adjust, options, random_state

    def fit(self, X: UserValues, y: None = None, groups: UserValues = None) -> Self:
        """Fit the model. `groups` holds each row's trial, and y is ignored."""
        table = self._table(X, reset=True)
        options = {k: v for k, v in self.get_params(deep=False).items() if k not in _NOT_OF_FIT}
        options |= {"seed": _seed(self.random_state), "groups": groups, **(self.options or {})}
        x, adjust, columns = (_names(given, table) for given in (self.x, self.adjust, self.columns))
        self.model_ = fit(table, x, columns=columns, **{"adjust": adjust} | options)
        self._covariates = table.drop(columns=[c for c in table if str(c) in self.model_.names])
        return self

    def score_samples(self, X: UserValues) -> np.ndarray:
        """log p(y | x) of each row, in nats; NaN for a row with no x."""
        check_is_fitted(self)
        return self.model_.log_prob(self._table(X, reset=False))

    def score(self, X: UserValues, y: None = None) -> float:
        """The mean of `score_samples` over the rows that have an x. Higher is better."""
        return float(np.nanmean(self.score_samples(X)))

    def sample(
        self, n_samples: int = 1, random_state: UserValues = None, *, x: UserValues = None
    ) -> np.ndarray | pd.DataFrame:
        """New rows with X's columns, whose covariates are those of random training rows.

        With `x`, one value or one for each row, they hold the variables alone.
        """
        check_is_fitted(self)
        count, seed = check_count("n_samples", n_samples), _seed(random_state)
        if x is not None:
            single = self.model_.basis.is_single(x)
            rows = self.model_.sample(x, count if single else None, seed=seed)
        else:
            names, known = list(self.model_.basis.names), self._covariates.rename(columns=str)
            known = known.dropna(subset=names).sample(count, replace=True, random_state=seed)
            known = known.reset_index(drop=True)
            rows = self.model_.sample(known[names] if names else None, count, seed=seed)
            rows = pd.concat([known, rows], axis=1)[self._order]
        return rows if hasattr(self, "feature_names_in_") else rows.to_numpy()

    def _table(self, X: UserValues, reset: bool) -> pd.DataFrame:
        if isinstance(X, pd.DataFrame):  # It may hold labels and dates.
            validate_data(self, X, reset=reset, skip_check_array=True)
            table = X.rename(columns=str)
        else:
            least = MIN_ROWS if reset else 1
            checks = {"ensure_all_finite": "allow-nan", "ensure_min_samples": least}
            table = pd.DataFrame(validate_data(self, X, reset=reset, **checks))
            table.columns = getattr(self, "feature_names_in_", [f"x{k}" for k in table])
        if reset:
            self._order = list(table)
        return table.set_axis(self._order, axis=1)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _names(choice: UserValues, table: pd.DataFrame) -> UserValues:
    """Names in place of positions."""
    if isinstance(choice, list | tuple | np.ndarray):
        return [_names(item, table) for item in choice]
    if not isinstance(choice, int | np.integer):
        return choice
    if not -table.shape[1] <= choice < table.shape[1]:
        raise ValueError(f"X has {table.shape[1]} columns, so there is none at {choice}.")
    return table.columns[choice]


def _seed(random_state: UserValues) -> int:
    if isinstance(random_state, int | np.integer):
        return int(random_state)
    # None would draw from NumPy's global generator, and move it.
    generator = np.random.RandomState() if random_state is None else random_state
    return int(check_random_state(generator).randint(2**31))
