import copy
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyrocopula as pc
from pyrocopula.storage.archive import VERSION, read_archive, write_archive
from tests.distributions.examples import AMHCopula, SkewCopula

FIXTURES = Path(__file__).parent.parent / "fixtures"
U, X = pc.simulate.morphed_gaussian(800, 4)


@pytest.fixture(scope="module")
def vine():
    table = pd.DataFrame(U, columns=list("abcd"))
    return pc.fit_vine(table, X, structure="rvine", groups=np.arange(800) % 20)


def test_a_new_process_gives_the_same_log_densities_and_samples(tmp_path, vine):
    vine.save(tmp_path / "vine.pcop")
    code = (
        "import numpy as np, pyrocopula as pc\n"
        "u, x = pc.simulate.morphed_gaussian(800, 4)\n"
        "vine = pc.load('vine.pcop')\n"
        "np.savez('out.npz', logs=vine.log_prob(u, x), sample=vine.sample(x, draws=3, seed=7))"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    with np.load(tmp_path / "out.npz") as result:
        np.testing.assert_allclose(result["logs"], vine.log_prob(U, X), atol=1e-12)
        np.testing.assert_allclose(result["sample"], vine.sample(X, draws=3, seed=7), atol=1e-12)


def test_a_model_opens_whole(tmp_path, vine):
    edge = vine.edges.iloc[0]
    for model in (vine, vine.pair(edge["second"], edge["first"])):
        model.save(tmp_path / "one.pcop")
        loaded = pc.load(tmp_path / "one.pcop")
        loaded.save(tmp_path / "two.pcop")
        assert (tmp_path / "one.pcop").read_bytes() == (tmp_path / "two.pcop").read_bytes()
        pd.testing.assert_frame_equal(loaded.summary(), model.summary())
    pd.testing.assert_frame_equal(loaded.history, model.history)


def test_models_survive_pickling_and_copying(vine):
    for twin in (pickle.loads(pickle.dumps(vine)), copy.deepcopy(vine)):
        np.testing.assert_array_equal(twin.log_prob(U, X), vine.log_prob(U, X))


def test_a_users_family_must_be_supplied(tmp_path):
    pair = pc.fit_pair(
        U[:, :2], X, mixture=["skew_90_transposed", AMHCopula], families=[SkewCopula]
    )
    pair.save(tmp_path / "own.pcop")
    with pytest.raises(pc.ModelFileError, match=r"'skew'.*families=\[MyFamily\]"):
        pc.load(tmp_path / "own.pcop")
    loaded = pc.load(tmp_path / "own.pcop", families=[AMHCopula, SkewCopula])
    np.testing.assert_array_equal(loaded.log_prob(U[:, :2], X), pair.log_prob(U[:, :2], X))


def places(state, path=()):
    """The path to every value in a state."""
    if isinstance(state, dict | list):
        for key in state if isinstance(state, dict) else range(min(2, len(state))):
            yield (*path, key)
            yield from places(state[key], (*path, key))


WRONG = [None, -1, 10**12, 0.5, float("nan"), "os.system", [], {}, np.zeros(0), np.ones((2, 3))]


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.data())
def test_a_state_with_a_wrong_value_gives_only_our_error(tmp_path_factory, data):
    state = read_archive(FIXTURES / "v1_joint.pcop")
    *parents, last = data.draw(st.sampled_from(list(places(state))))
    holder = state
    for key in parents:
        holder = holder[key]
    holder[last] = data.draw(st.sampled_from(WRONG))
    path = tmp_path_factory.getbasetemp() / "wrong.pcop"
    write_archive(path, state)
    try:
        model = pc.load(path)
    except pc.ModelFileError as error:
        assert "wrong.pcop" in str(error)
    else:
        assert model.sample(model.basis.decode(model.basis.nodes[:2]), seed=0).shape[0] == 2


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.pcop")), ids=lambda path: path.stem)
def test_files_from_each_format_version_give_their_recorded_results(path):
    """Never rewrite these files: they stand for the models that users have saved."""
    recorded, model = json.loads(path.with_suffix(".json").read_text()), pc.load(path)
    x, sample = recorded["x"], pd.DataFrame(recorded["sample"], columns=model.names)
    np.testing.assert_allclose(model.sample(x, seed=1), sample, atol=1e-7)
    np.testing.assert_allclose(model.log_prob(sample, x), recorded["log_prob"], atol=1e-7)
    averaged = model.log_prob(sample, x, draws=3, seed=2)
    np.testing.assert_allclose(averaged, recorded["log_prob_with_draws"], atol=1e-7)
    assert model.summary().mixture.tolist() == recorded["mixtures"]


def test_an_older_file_keeps_its_scores_of_rows_with_gaps(tmp_path):
    recorded = json.loads((FIXTURES / "v2_joint.json").read_text())
    pc.load(FIXTURES / "v2_joint.pcop").save(tmp_path / "again.pcop")
    model = pc.load(tmp_path / "again.pcop")
    rows = pd.DataFrame(recorded["sample"], columns=model.names)
    rows[model.vine.order[0]] = np.nan
    with pytest.warns(pc.CopulaWarning, match="skips_gaps = False"):
        kept = model.log_prob(rows, recorded["x"])
    # Every edge of a C-vine needs its root, so the margins alone are left.
    margins = (model.margins[name].log_prob(rows[name], recorded["x"]) for name in model.names)
    np.testing.assert_allclose(kept, np.nansum(list(margins), axis=0), atol=1e-9)
    model.skips_gaps = False
    assert np.abs(model.log_prob(rows, recorded["x"]) - kept).max() > 0.01


def test_the_current_format_has_fixtures():
    assert len(list(FIXTURES.glob(f"v{VERSION}_*.pcop"))) >= 3
