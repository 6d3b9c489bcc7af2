"""`info` and `sample`, on every kind of model."""

import io

import numpy as np
import pandas as pd
import pytest

import pyrocopula as pc


@pytest.fixture(scope="module")
def folder(table, tmp_path_factory):
    folder, options = tmp_path_factory.mktemp("models"), {"families": ["gaussian"]}
    u = table[["a", "b", "c"]].rank() / (len(table) + 1)
    hours = pd.to_timedelta(table["trial"], unit="h")
    pc.fit(table, "position", columns=["a", "b"], margins="kernel", **options).save(
        folder / "model.pcop"
    )
    pc.fit_pair(u[["a", "b"]].to_numpy(), hours, **options).save(folder / "pair")
    pc.fit_vine(u, table["day"].dt.tz_localize("Europe/Paris"), **options).save(folder / "vine")
    pc.fit_pair(u[["a", "b"]], table["trial"] > 9, **options).save(folder / "flag")
    pc.PairModel("frank", x_range=(0, 1)).save(folder / "unfitted")
    (folder / "cut").write_bytes((folder / "pair").read_bytes()[:-9])
    return folder


def rows(done):
    assert (done.status, done.err) == (0, "")
    return pd.read_csv(io.StringIO(done.out))


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("", ["JointModel", "continuous", "kernel", "gaussian"]),
        ("pair", ["PairModel", "to 0 days 19:00:00", "gaussian"]),
        ("vine", ["VineModel", "2024-01-01 00:00:00+01:00", "a, b, c", "gaussian"]),
        ("unfitted", ["unfitted", "frank"]),
    ],
)
def test_info_describes_any_model(run, folder, name, words):
    done = run("info", folder / name)
    assert done.status == 0 and [word for word in words if word not in done.out] == []


def test_samples_are_the_models_own_and_follow_the_seed(run, folder, tmp_path):
    drawn = rows(run("sample", folder, "--x", 2.5, "--seed", 4))
    wanted = pc.load(folder / "model.pcop").sample(2.5, 1000, seed=4)
    pd.testing.assert_frame_equal(drawn[["a", "b"]], wanted)
    assert not rows(run("sample", folder, "--x", 2.5)).equals(drawn)
    assert run("sample", folder, "--x", 2.5, "--seed", 4, "--out", tmp_path / "s.csv") == (
        0,
        "",
        "",
    )
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "s.csv"), drawn)


def test_a_sample_replaces_any_file_but_its_model(run, folder, tmp_path):
    before = (folder / "model.pcop").read_bytes()
    (tmp_path / "link").symlink_to(folder / "model.pcop")
    for out in (folder / "model.pcop", tmp_path / "link"):
        assert "would replace" in run("sample", folder, "--out", out).err
    assert (folder / "model.pcop").read_bytes() == before
    (tmp_path / "old.csv").write_text("old")
    assert run("sample", folder, "-n", 1, "--out", tmp_path / "old.csv").status == 0
    assert (tmp_path / "old.csv").read_text().startswith("position,")


def test_without_x_it_is_drawn_as_in_the_data(run, folder, table):
    drawn, seen = rows(run("sample", folder))["position"], table["position"]
    assert abs(drawn.mean() - seen.mean()) < 4 * seen.std() / np.sqrt(len(drawn))
    assert drawn.nunique() > 50


def test_a_given_column_is_held_and_moves_the_other(run, folder):
    high, low = (rows(run("sample", folder, "--x", 0, "--given", f"A={a}")) for a in (1, -1))
    assert set(high["a"]) == {1} and high["b"].mean() > low["b"].mean() + 1


@pytest.mark.parametrize(
    ("name", "flags", "header", "x"),
    [
        ("pair", ["--x", "1:30", "--given", "u1=0.5"], "trial,u1,u2", "0 days 01:30:00"),
        ("vine", ["--x", "2024-07-01"], "day,a,b,c", "2024-07-01 00:00:00+02:00"),
        ("vine", ["--x", "2024-07-01T00:00Z"], "day,a,b,c", "2024-07-01 02:00:00+02:00"),
        ("flag", ["--x", "true"], "trial,a,b", True),
    ],
)
def test_pairs_and_vines_give_uniforms(run, folder, name, flags, header, x):
    drawn = rows(run("sample", folder / name, "-n", 20, *flags))
    assert ",".join(drawn) == header and set(drawn.iloc[:, 0]) == {x}
    assert (np.abs(drawn.iloc[:, 1:].to_numpy() - 0.5) < 0.5).all()


def test_an_x_beyond_the_range_gives_one_warning(run, folder):
    done = run("sample", folder, "--x", 99, "-n", 2)
    assert done.status == 0 and done.err.count("\n") == 1
    assert done.err.startswith("warning: ") and "beyond the training range" in done.err


@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [
        ("absent", [], "absent: No such file"),
        ("..", [], "has no model.pcop"),
        ("cut", [], "damaged"),
        ("", ["--x", "nan"], "finite number"),
        ("", ["-n", "1000000000"], "the limit"),
        ("", ["--given", "2"], "COLUMN=VALUE"),
        ("", ["--given", "z=2"], "no column 'z'"),
        ("vine", ["--x", "01/02/2024"], "like 2024-01-31"),
        ("vine", ["--x", "2024-03-31 02:30"], "offset"),
        ("vine", ["--given", "a=2"], "[0, 1]"),
        ("pair", ["--x", "5"], "like 01:30:00"),
        ("flag", ["--x", "maybe"], "'False', 'True'"),
    ],
)
def test_bad_input_gives_one_line(run, folder, name, flags, message):
    done = run("sample", folder / name, *flags)
    assert (done.status, done.out) == (1, "")
    assert done.err.startswith("error: ") and done.err.count("\n") == 1 and message in done.err
