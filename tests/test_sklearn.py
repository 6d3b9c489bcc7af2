import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.utils.estimator_checks import parametrize_with_checks

from pyrocopula.sklearn import CopulaDensity

QUICK = {"margins": "normal", "mixture": "gaussian", "max_trees": 1}


@pytest.mark.filterwarnings("ignore::pyrocopula.CopulaWarning")
@parametrize_with_checks([CopulaDensity(**QUICK | {"margins": "ranks"})])
def test_it_passes_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, noise = rng.random(400), rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 400)
    return pd.DataFrame({"a": noise[:, 0] + 4 * x, "position": x, "b": noise[:, 1]})


def test_a_grid_search_over_whole_trials_finds_the_dependence(data):
    grid = {"max_trees": [0, 1]}
    search = GridSearchCV(CopulaDensity("position", **QUICK), grid, cv=GroupKFold(2))
    search.fit(data, groups=np.arange(400) // 20)
    assert search.best_params_ == {"max_trees": 1}
    noise = np.column_stack([data["a"] - 4 * data["position"], data["b"]])
    truth = stats.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]]).logpdf(noise)
    # About ten effective parameters cost 10 / (2 · 200) nats a row.
    assert search.best_score_ == pytest.approx(truth.mean(), abs=0.08)


def test_a_formula_and_adjusted_covariates_follow_their_rows(data):
    X = data.assign(odor=["lemon", "mint"] * 200, speed=np.cos(np.arange(400)))
    X["b"] += 5 * X["speed"]
    estimator = CopulaDensity("s(position, by=odor)", adjust="speed", **QUICK).fit(X)
    drawn = estimator.sample(500, random_state=0)
    assert list(drawn) == list(X) and drawn["b"].corr(drawn["speed"]) > 0.9


@pytest.mark.parametrize("as_array", [False, True])
def test_samples_have_the_columns_of_the_training_rows(data, as_array):
    X = data.to_numpy() if as_array else data
    estimator = CopulaDensity(1, **QUICK).fit(X)
    drawn = estimator.sample(2000, random_state=0)
    assert type(drawn) is type(X) and np.isfinite(estimator.score_samples(drawn)).all()
    np.testing.assert_allclose(np.corrcoef(drawn.T), data.corr(), atol=4 / np.sqrt(400))
    assert np.mean(estimator.sample(2000, 0, x=0.75), axis=0).tolist() == pytest.approx(
        [3, 0], abs=0.3
    )


def test_an_integer_is_a_position_whatever_the_labels():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)), columns=[2, 0, 1])
    model = CopulaDensity(x=0, max_trees=0).fit(table).model_
    assert model.names == ("0", "1") and list(model.basis.names) == ["2"]
