import errno
import io
import socket

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import pyrocopula as pc
from pyrocopula.cli import results
from pyrocopula.cli import table as shared
from pyrocopula.cli.lists import by_column, column_list
from pyrocopula.cli.parser import parse

QUICK = ("--families", "gaussian", "--margins", "ranks", "--quiet")


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(results, "write_figures", lambda *_: None)


def test_fit_saves_the_librarys_model_with_its_tables_and_figures(run, csv, tmp_path):
    results.save_figure(pyplot.figure(), old := tmp_path / "parameters_2_old_pair.png")
    (tmp_path / "parameters_2_kept_copy.png").write_bytes(old.read_bytes())
    (tmp_path / "parameters_1_mine.png").touch()
    done = run(
        "fit",
        csv,
        "--x",
        "Position",
        "--groups",
        "trial",
        "--columns",
        "a,...,c",
        "--out",
        tmp_path,
    )
    assert done.status == 0 and "Fitting 3 columns of 400 rows" in done.err
    model = pc.load(tmp_path / "model.pcop")
    same = pc.fit(csv, "position", groups="trial", columns=["a", "b", "c"])
    np.testing.assert_array_equal(model.log_prob(csv), same.log_prob(csv))

    assert f"{same.mutual_information().value:.4f} bits" in done.out
    told = run("info", tmp_path).out
    assert (
        "rows: 400, in 20 groups" in told
        and f"seed: 0; fitted by pyrocopula version {pc.__version__}" in told
    )
    edges = pd.read_csv(tmp_path / "edges.csv")
    assert [{*pair} for pair in edges[["first", "second"]].to_numpy()] == [{"a", "b"}]
    assert f"{edges['gain'][0]:.4f}" in done.out
    entropy = pd.read_csv(tmp_path / "entropy.csv")
    wanted = same.vine.entropy(entropy["position"]).value
    np.testing.assert_allclose(entropy["copula_entropy"], wanted, atol=1e-6)

    pair = f"parameters_1_{edges['first'][0]}_{edges['second'][0]}.png"
    figures = {path.name: path.read_bytes()[1:4] for path in tmp_path.glob("*.png")}
    drawn = ["entropy.png", "vine.png", pair, "parameters_2_kept_copy.png"]
    assert figures == {"parameters_1_mine.png": b"", **dict.fromkeys(drawn, b"PNG")}
    assert list((tmp_path / "checkpoint").iterdir())


@pytest.mark.parametrize(
    ("flags", "described", "values", "wanted"),
    [
        (["--x", "position"], "position, from -9.99", ["-1e-3", "2"], [[-0.001], [2]]),
        (["--x", "position", "--period", "20"], "cyclic with period 20", ["25"], [[25]]),
        (["--x", "position,north", "--grid-size", "8"], "; north, from", ["-1,0.5"], [[-1, 0.5]]),
        (["--x", "odor"], "'=lemon', 'Rose, wild'", ["rose, wild"], [["Rose, wild"]]),
        (["--x", "day"], "from 2024-01-01", ["13 Feb 2024"], [["2024-02-13"]]),
        (
            ["--x", "s(position, by=odor)", "--adjust", "north", "--grid-size", "8"],
            "adjusted for: north, from",
            ['north=1,"odor=rose, wild",position=2', "3,=lemon,0"],
            [[2, "Rose, wild", 1], [3, "'=lemon", 0]],
        ),
        ([], "x: none", [], [[]]),
    ],
)
def test_every_kind_of_x_fits_describes_and_samples(
    run, csv, tmp_path, flags, described, values, wanted
):
    assert run("fit", csv, *flags, "--columns", "a,b", "--out", tmp_path, *QUICK)[::2] == (0, "")
    assert list(tmp_path.glob("parameters_1_*.png"))
    assert described in run("info", tmp_path).out
    done = run("sample", tmp_path, "-n", 3, *(word for v in values for word in ("--x", v)))
    rows = pd.read_csv(io.StringIO(done.out))
    assert list(rows)[-2:] == ["a", "b"] and done.err == ""
    assert rows.iloc[:, :-2].to_numpy().tolist() == [x for x in wanted for _ in range(3)]
    assert len(run("sample", tmp_path, "-n", 5).out.splitlines()) == 6
    assert run("sample", tmp_path, "--x", "elsewhere").status == 1


def test_each_flag_reaches_the_fit(run, csv, tmp_path, monkeypatch):
    seen = {}

    def spy(data, x, **options):
        seen.update(options)
        raise pc.OptionError("Pass {blocks=20} or {max_trees=}, {columns=} or {margins='ranks'}.")

    monkeypatch.setattr(pc, "fit", spy, raising=False)
    flags = """--columns a,B --columns c --blocks 4 --folds 2 --period 6.5 --grid-size 16 --seed 3
        --margins kernel,B=ranks --kinds c=counts --families gaussian,joe --mixture frank+joe
        --select greedy --structure rvine --weight tau --order c,a --max-trees 1 --workers 2
        --no-checkpoint --quiet"""
    done = run("fit", csv, "--out", tmp_path, *flags.split())
    assert done == (
        1,
        "",
        "error: Pass --blocks 20 or --max-trees, --columns or --margins ranks.\n",
    )
    assert seen == {
        **{"columns": ["a", "b", "c"], "blocks": 4, "folds": 2, "period": 6.5, "grid_size": 16},
        **{"margins": {"a": "kernel", "b": "ranks", "c": "kernel"}, "kinds": {"c": "counts"}},
        **{"families": ["gaussian", "joe"], "mixture": "frank+joe", "select": "greedy", "seed": 3},
        **{"structure": "rvine", "weight": "tau", "order": ["c", "a"], "max_trees": 1},
        **{"workers": 2, "progress": False, "groups": None, "executor": None, "checkpoint": None},
    }


def test_a_european_file_with_odd_names_fits_and_its_names_stay_text(run, table, tmp_path):
    odd = table[["a", "b"]].set_axis(["=1+1", "../$x^$\x07"], axis=1).assign(note="ok", flat=1.5)
    odd["day"] = np.resize(["01/02/2024", "01/03/2024", "01/04/2024"], len(odd))
    path, out = tmp_path / "odd.csv", tmp_path / "out"
    odd.to_csv(path, sep=";", decimal=",", index=False)
    assert "--dates day-first" in run("fit", path, "--x", "day", "--out", out).err
    done = run("fit", path, "--x", "day", "--dates", "day-first", "--out", out, *QUICK)
    assert done.status == 0 and "to 2024-04-01" in done.out and "\x07" not in done.out
    warnings = done.err.splitlines()
    assert all(line.startswith("warning: ") for line in warnings)
    assert "'note' (text)" in warnings[0] and "'flat'" in warnings[1]
    assert ",'=1+1," in (out / "edges.csv").read_text()
    assert len(list(out.glob("parameters_1_*.png"))) == 1
    assert {path.name for path in tmp_path.iterdir()} == {"odd.csv", "out"}


def test_a_date_format_settles_what_the_file_does_not(tmp_path):
    (tmp_path / "t.csv").write_text("day,a\n23-12-01,1.5\n23-12-02,2.5\n")
    words = ["pairwise", str(tmp_path / "t.csv"), "--x", "day", "--out", "unused"]
    found = shared._read(parse([*words, "--date-format", "%y-%m-%d"]))
    assert found.x.tolist() == [pd.Timestamp("2023-12-01"), pd.Timestamp("2023-12-02")]


@pytest.mark.parametrize("columns", ["a", "a,c"])
def test_a_model_with_no_edge_is_reported_as_such(run, table, tmp_path, columns):
    table.set_index("day").to_parquet(tmp_path / "t.parquet")
    done = run(
        "fit", tmp_path / "t.parquet", "--x", "day", "--columns", columns, "--out", tmp_path, *QUICK
    )
    assert done.status == 0 and "No dependence was found" in done.out
    assert not pd.read_csv(tmp_path / "entropy.csv")["copula_entropy"].any()


def test_pairwise_writes_every_pair_and_leaves_a_fit_beside_it(run, csv, tmp_path):
    results.save_figure(pyplot.figure(), tmp_path / "vine.png")
    flags = "--x", "position", "--groups", "trial", "--columns", "a,b,c", *QUICK
    done = run("pairwise", csv, *flags, "--out", tmp_path)
    assert (done.status, done.err) == (0, "") and "1 dependent" in done.out
    table = pd.read_csv(tmp_path / "pairs.csv")
    assert (table["q_dependent"] < 0.05).tolist() == [True, False, False]
    drawn = {path.stem for path in tmp_path.glob("*.png")}
    assert drawn == {"vine", "pairs", "tau", "mean_tau", "tuning"}


def test_draws_add_a_posterior_band(run, csv, tmp_path, no_figures):
    run("fit", csv, "--x", "odor", "--columns", "a,b", "--draws", 20, "--out", tmp_path, *QUICK)
    entropy = pc.read_table(tmp_path / "entropy.csv")
    assert entropy["odor"].tolist() == ["=lemon", "Rose, wild"]
    assert entropy["copula_entropy"].between(entropy["lower"], entropy["upper"], "neither").all()


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--x postion", 1, "Did you mean 'position'?"),
        ("--x a+postion", 1, "'position'"),
        ("--columns a,...", 1, "a column at each end"),
        ("--columns a,odor", 1, "'odor' does not hold numbers"),
        ("--columns a,b --margins spline", 1, "'spline'"),
        ("--columns a,b --margins ranks,kernel", 1, "COLUMN=VALUE"),
        ("--columns a,b --kinds a=binary", 1, "'a' cannot be of kind 'binary'"),
        ("--columns a,b --families gausian", 1, "'gausian'"),
        ("--columns a,b --order c", 1, "no column 'c'"),
        ("--columns a,b --period 360", 1, "--period describes a cyclic x"),
        ("--columns a,b --groups trial --folds 99", 1, "--folds 20 or fewer"),
        ("--columns a,b --draws 1", 2, "--draws"),
        ("--sheet data", 1, "not an Excel workbook"),
        ("--encoding klingon", 1, "klingon"),
        ("--workers 0", 2, "--workers: must be a whole number from 1"),
        ("--groups trial --blocks 5", 2, "not allowed with"),
        ("--colums a", 2, "--colums"),
    ],
)
def test_bad_input_gives_one_line_and_no_model(run, csv, tmp_path, flags, status, message):
    done = run("fit", csv, "--out", tmp_path, "--quiet", *flags.split())
    assert (done.status, done.out) == (status, "")
    assert done.err.startswith("error: ") and done.err.count("\n") == 1 and message in done.err
    assert not (tmp_path / "model.pcop").exists()


def test_bad_paths_are_named(run, csv, tmp_path):
    assert "absent.csv: No such file" in run("fit", tmp_path / "absent.csv", "--out", tmp_path).err
    assert "is a folder" in run("fit", tmp_path, "--out", tmp_path).err
    assert "it is a file" in run("fit", csv, "--columns", "a", "--out", csv).err


def test_results_never_replace_the_table_that_is_fitted(run, csv, tmp_path):
    (tmp_path / "entropy.csv").write_bytes(csv.read_bytes())
    done = run("fit", tmp_path / "entropy.csv", "--columns", "a,b", "--out", tmp_path)
    assert done.status == 1 and "would replace" in done.err
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "edges.csv").symlink_to(tmp_path / "entropy.csv")
    assert "would replace" in run("fit", tmp_path / "entropy.csv", "--out", tmp_path / "out").err
    assert (tmp_path / "entropy.csv").read_bytes() == csv.read_bytes()


def test_the_model_is_saved_before_anything_else_can_fail(run, csv, tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device", "edges.csv")

    monkeypatch.setattr(results, "write_edges", full_disk)
    done = run("fit", csv, "--columns", "a,b", "--out", tmp_path, *QUICK)
    assert done.status == 1 and "No space left on device. The model is saved as" in done.err
    assert pc.load(tmp_path / "model.pcop").names == ("a", "b")


def test_a_dask_cluster_fits_the_same_model(run, csv, tmp_path, no_figures):
    distributed = pytest.importorskip("distributed")
    command = ("fit", csv, "--x", "position", "--columns", "a,b,c", *QUICK, "--out")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path),
    ) as cluster:
        assert (
            run(*command, tmp_path / "dask", "--scheduler", cluster.scheduler_address).status == 0
        )
        assert cluster.scheduler.n_tasks > 0
    run(*command, tmp_path / "here", "--workers", 1)
    there, here = (pc.load(tmp_path / name / "model.pcop") for name in ("dask", "here"))
    np.testing.assert_allclose(there.log_prob(csv), here.log_prob(csv), atol=1e-5)


def test_a_scheduler_that_does_not_answer_is_named(run, csv, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(shared, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        done = run("fit", csv, "--columns", "a,b", "--scheduler", address, "--out", tmp_path, "-q")
    assert done.status == 1 and done.err.count("\n") == 1
    assert f"No Dask scheduler answers at {address}" in done.err


@pytest.mark.parametrize(
    ("texts", "wanted"),
    [
        (["a,...,d"], ["a", "b", "d"]),
        (["D, …, a"], ["d", "b", "a"]),
        (['a,b,...,"e, f"'], ["a", "b", "d", "e, f"]),
        (["e, f", "a,"], ["e, f", "a"]),
    ],
)
def test_a_range_follows_the_table_and_passes_over_x(texts, wanted):
    assert column_list(texts, ["a", "b", "x", "d", "e, f"], skip=["x"]) == wanted


def test_a_setting_may_name_a_column_with_commas_or_equal_signs():
    settings = by_column(["e, f=counts", "n=1=binary,mixed"], ["e, f", "n=1"])
    assert settings == ("mixed", {"e, f": "counts", "n=1": "binary"})


def test_the_demo_prints_an_estimate_near_the_truth_and_draws_it(run, tmp_path):
    done = run("demo", "--out", tmp_path, "--quiet")
    assert (done.status, done.err) == (0, "")
    rows = [line.split() for line in done.out.split("95% posterior band\n")[1].splitlines()]
    position, estimate, truth, lower, upper = np.array([r[:4] + r[5:] for r in rows], float).T
    np.testing.assert_allclose(truth, pc.simulate.recording_entropy(position), atol=0.01)
    # The band is four standard deviations wide.
    assert len(rows) == 9 and (np.abs(estimate - truth) < upper - lower).all()
    written = {path.name for path in tmp_path.iterdir()}
    assert {"model.pcop", "recording.csv", "entropy.png", "vine.png"} <= written
