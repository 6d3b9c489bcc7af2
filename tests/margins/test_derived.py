import numpy as np
import pytest

from pyrocopula.margins.derived import derived_columns

A, B, C = np.random.default_rng(0).standard_normal((3, 500))
WILD = 1e6 * (np.arange(500) == 3)


@pytest.mark.parametrize(
    "column", [A + B, np.round(A - 3 * B, 3), A * B, -A / B**2, np.hypot(A, B), np.abs(A) ** 0.3]
)
def test_a_column_that_is_computed_from_earlier_ones_is_found(column):
    assert derived_columns(np.column_stack([A, B, column, C])).tolist() == [0, 0, 1, 0]


@pytest.mark.parametrize(
    "columns",
    [
        [np.cos(3 * A), np.sin(3 * A)],
        [A, B, A * B * np.sign(C)],
        [A, A + 10 * (C > 2)],
        [A, A + 0.03 * B],
        [A + WILD, B + WILD],
        [A > 2, B > 2, C > 2],
    ],
)
def test_one_that_holds_something_of_its_own_is_not(columns):
    assert not derived_columns(np.column_stack(columns).astype(float)).any()
