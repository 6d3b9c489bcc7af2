import errno
import json
import math
import os
import stat
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from pyrocopula import limits
from pyrocopula.errors import ModelFileError
from pyrocopula.storage.archive import read_archive, write_archive

quick = settings(derandomize=True, deadline=None, max_examples=150, database=None)
STATE = {"kind": "pair", "mean": np.linspace(0, 1, 7), "edges": [{"waic": math.nan, "n": 3}]}

keys = st.text(max_size=4) | st.sampled_from(["$array", "$float", "$$array", "$"])
scalars = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5)
dtypes = hnp.boolean_dtypes() | hnp.integer_dtypes() | hnp.floating_dtypes()
arrays = hnp.arrays(dtypes, hnp.array_shapes(min_dims=0, min_side=0, max_side=3))


def nested(leaves):
    return st.recursive(
        leaves, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner, max_size=3)
    )


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("archive") / "model.pcop"


def assert_same(got, wanted):
    assert type(got) is type(wanted)
    if isinstance(wanted, dict):
        assert list(got) == list(wanted)
        assert_same(list(got.values()), list(wanted.values()))
    elif isinstance(wanted, list):
        for pair in zip(got, wanted, strict=True):
            assert_same(*pair)
    elif isinstance(wanted, np.ndarray):
        assert (got.shape, got.dtype.str[1:]) == (wanted.shape, wanted.dtype.str[1:])
        np.testing.assert_array_equal(got, wanted)
    else:
        assert repr(got) == repr(wanted)


def rewrite(path, **changes):
    """A valid zip of STATE, with entries of its JSON document replaced."""
    write_archive(path, STATE)
    with zipfile.ZipFile(path) as archive:
        document, block = json.loads(archive.read("model.json")), archive.read("arrays.bin")
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("model.json", json.dumps(document | changes))
        archive.writestr("arrays.bin", block)


@quick
@given(nested(scalars | arrays))
def test_every_state_comes_back_as_it_was(path, state):
    write_archive(path, state)
    assert_same(read_archive(path), state)


def test_numpy_scalars_and_tuples_come_back_as_plain_values(path):
    write_archive(path, (np.float32(0.1), np.int8(-3), np.True_, np.float64("-inf"), np.str_("a")))
    assert_same(read_archive(path), [float(np.float32(0.1)), -3, True, -math.inf, "a"])


def test_equal_arrays_are_stored_once_and_shared_read_only(path):
    basis = np.random.default_rng(0).normal(size=(100, 100))
    write_archive(path, [basis, np.asfortranarray(basis), basis.copy()])
    first, second, third = read_archive(path)
    assert path.stat().st_size < 1.1 * basis.nbytes
    assert first is second is third
    assert not first.flags.writeable


def test_arrays_with_equal_bytes_keep_their_own_shape_and_type(path):
    state = [np.zeros(1, bool), np.zeros(4), np.zeros((2, 2)), np.zeros(4, np.int64)]
    write_archive(path, state)
    assert_same(read_archive(path), state)
    assert all(array.flags.aligned for array in read_archive(path))


def test_a_state_has_the_same_bytes_at_any_time(path):
    write_archive(path, STATE)
    first = path.read_bytes()
    write_archive(path, read_archive(path))
    assert path.read_bytes() == first
    with zipfile.ZipFile(path) as archive:
        assert {member.date_time for member in archive.infolist()} == {(1980, 1, 1, 0, 0, 0)}


@pytest.mark.parametrize("state", [{1: 2}, np.array([None]), np.array([1j]), {"a": {3}}])
def test_what_would_need_pickle_is_not_written(tmp_path, state):
    with pytest.raises(TypeError, match="state"):
        write_archive(tmp_path / "model.pcop", state)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch, failure):
    def fail(_):
        raise failure

    path = tmp_path / "model.pcop"
    write_archive(path, "old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        write_archive(path, STATE)
    assert list(tmp_path.iterdir()) == [path]
    assert read_archive(path) == "old"


def test_files_get_normal_permissions_and_keep_chosen_ones(tmp_path):
    path, plain = tmp_path / "model.pcop", tmp_path / "plain"
    plain.touch()
    write_archive(path, STATE)
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o640)
    write_archive(path, STATE)
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


def test_a_bad_destination_is_reported_under_its_own_name(tmp_path):
    with pytest.raises(FileNotFoundError, match="nowhere.model.pcop"):
        write_archive(tmp_path / "nowhere" / "model.pcop", STATE)
    with pytest.raises(ValueError, match="folder"):
        write_archive(tmp_path, STATE)


@pytest.mark.parametrize("key", ["version", "state_version"])
def test_a_newer_version_asks_for_an_upgrade(path, key):
    rewrite(path, **{key: 99}, arrays="laid out otherwise")
    with pytest.raises(ModelFileError, match="newer.*version 99.*Upgrade"):
        read_archive(path)


@pytest.mark.parametrize("limit", ["MAX_MODEL_BYTES", "MAX_MODEL_JSON_BYTES"])
def test_oversized_models_are_neither_read_nor_written(path, monkeypatch, limit):
    rewrite(path)
    monkeypatch.setattr(limits, limit, 100)
    with pytest.raises(ModelFileError, match="the limit is 100"):
        read_archive(path)
    with pytest.raises(ModelFileError, match="the limit is 100"):
        write_archive(path, STATE)


@pytest.mark.parametrize(
    "entry", [{"dtype": "|O"}, {"shape": [-1]}, {"shape": [10**30]}, {"offset": 8}, {"more": 1}]
)
def test_an_array_must_be_numbers_that_lie_inside_the_file(path, entry):
    rewrite(path, arrays=[{"dtype": "<f8", "shape": [7], "offset": 0} | entry])
    with pytest.raises(ModelFileError, match="damaged"):
        read_archive(path)


def test_every_truncation_and_changed_byte_is_refused_or_harmless(path):
    write_archive(path, STATE)
    whole = path.read_bytes()
    for at in range(len(whole)):
        path.write_bytes(whole[:at])
        with pytest.raises(ModelFileError):
            read_archive(path)
        for flip in (0x01, 0xFF):
            path.write_bytes(whole[:at] + bytes([whole[at] ^ flip]) + whole[at + 1 :])
            assert_refused_or_intact(path)


def assert_refused_or_intact(path):
    try:
        state = read_archive(path)
    except ModelFileError:
        return
    assert_same(state, STATE)


@quick
@given(st.integers(0, 450), st.integers(0, 30), st.binary(max_size=30))
def test_a_spliced_file_is_refused_or_harmless(path, start, length, patch):
    write_archive(path, STATE)
    whole = path.read_bytes()
    path.write_bytes(whole[:start] + patch + whole[start + length :])
    assert_refused_or_intact(path)


@quick
@given(st.sampled_from(["format", "version", "arrays"]), nested(scalars).filter(lambda v: v != 1))
def test_a_malformed_document_gives_only_our_own_error(path, key, value):
    rewrite(path, **{key: value})
    with pytest.raises(ModelFileError):
        read_archive(path)
