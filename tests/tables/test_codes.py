import numpy as np
import pytest

from pyrocopula import CopulaWarning
from pyrocopula.tables.codes import warn_of_repeated_rows

pytestmark = pytest.mark.filterwarnings("error")
N = 4000


def bursts(rng):
    """Cells that fall silent together."""
    return rng.poisson(0.4 * rng.gamma(0.1, 10, (N, 1)), (N, 40))


def ratings(rng):
    return np.round(3 * rng.normal(size=(N, 1)) + 0.3 * rng.normal(size=(N, 6)))


def flags(rng):
    return 1.0 * (3 * rng.normal(size=(N, 1)) + rng.normal(size=(N, 20)) > 0)


@pytest.mark.parametrize("draw", [bursts, ratings, flags])
@pytest.mark.parametrize("places", [1, 4, N // 2])
def test_rows_that_are_equal_by_chance_are_not_called_copies(draw, places):
    warn_of_repeated_rows(draw(np.random.default_rng(0)), np.arange(N) % places)


@pytest.mark.parametrize("draw", [bursts, ratings, flags])
@pytest.mark.parametrize("copied", [N // 4, N, 2 * N])
def test_copies_of_such_rows_are_counted(draw, copied):
    rng = np.random.default_rng(0)
    rows = np.arange(N + copied) % N
    with pytest.warns(CopulaWarning, match=f"{copied:,} of {N + copied:,} rows are repeats"):
        warn_of_repeated_rows(draw(rng)[rows], rng.random(N)[rows])
