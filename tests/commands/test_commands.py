"""The command line as a script meets it: streams, exit statuses and files."""

import os
import pty
import signal
import subprocess
import sys

import polars as pl
import pytest
from making import fnpg, fnpg_json, two_way, two_way_policy

import fnpg_cli
from fnpg_cli.jobs.fit import setup

COMMAND = [sys.executable, "-m", "fnpg_cli"]


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    two_way_policy().save("policy.pkl")
    two_way(500, 4).with_row_index("id").write_parquet("logs.parquet")
    return tmp_path


def test_fit_then_evaluate_with_no_flags(here):
    fitted = fnpg("fit", "logs.parquet", apart=True)
    assert "Personalizing pays" in fitted.stdout
    assert fitted.stderr == ""
    assert "\x1b" not in fitted.stdout
    stored = fnpg_json("evaluate", "policy.pkl")
    assert stored == fnpg_cli.load("policy.pkl").summary
    assert {"rows", "actions", "features", "value", "lift", "estimators", "action_shares", "overlap", "regret"} < set(
        stored
    )
    assert (stored["rows"], stored["features"]) == (500, ["x", "z"])


def test_predict_reads_standard_input_and_keeps_order(here):
    lines = fnpg(
        "predict", "policy.pkl", "--keep", "id", input="z,id,x,other\n0,007,2,a\n,7,-2,b\n"
    ).stdout.splitlines()
    assert lines[0] == "id,action,propensity,p_left,p_right"
    assert [line.split(",")[:3] for line in lines[1:]] == [["007", "right", "1.0"], ["7", "left", "1.0"]]
    assert fnpg("predict", "policy.pkl", input="x,z\n").stdout == "action,propensity,p_left,p_right\n"


def test_predict_writes_before_its_input_ends(here):
    with (here / "out.csv").open("wb") as out:
        process = subprocess.Popen([*COMMAND, "predict", "policy.pkl"], stdin=subprocess.PIPE, stdout=out)
    process.stdin.write(b"x,z,note\n" + (b"1,2," + b"n" * 1000 + b"\n") * 50_000)
    process.stdin.flush()  # returns only once nearly all of it has been read
    early = (here / "out.csv").stat().st_size
    process.stdin.close()
    assert process.wait() == 0
    assert early > 0
    assert len(pl.read_csv(here / "out.csv")) == 50_000


@pytest.mark.parametrize(("required", "status"), [(0.1, 0), (0.9, 3)])
def test_require_lift_is_a_gate(here, required, status):
    found = fnpg_json("evaluate", "policy.pkl", "logs.parquet", "--require-lift", required, status=status)
    assert found["gate"]["met"] == (status == 0) == (found["lift"]["logging"]["lower"] > required)


@pytest.mark.parametrize(
    ("words", "status"),
    [
        (["predict", "policy.pkl", "logs.parquet"], 0),
        (["diagnose", "policy.pkl"], 0),
        (["export", "policy.pkl", "--to", "sql"], 0),
        (["evaluate", "policy.pkl", "--require-lift", "9"], 3),
    ],
)
def test_a_closed_pipe_is_silent_and_keeps_the_status(here, words, status):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*COMMAND, *words], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (status, b"")


def test_warnings_outlive_a_closed_pipe(here):
    reader, writer = os.pipe()
    os.close(reader)
    words = [*COMMAND, "ingest", "logs.parquet", "--propensity", "estimate"]
    done = subprocess.run(words, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert done.returncode == 0 and b"[estimated_propensity]" in done.stderr


BAD_LOGS = {
    "no column": (lambda log: log.drop("reward"), "--reward"),
    "empty": (lambda log: log.clear(), "no rows"),
    "one action": (lambda log: log.with_columns(action=pl.lit("left")), "'left'"),
    "propensity": (lambda log: log.with_columns(propensity=0.0), "'propensity'"),
    "infinite reward": (lambda log: log.with_columns(pl.col("reward") / 0), "'reward'"),
}


@pytest.mark.parametrize("fault", BAD_LOGS)
def test_a_bad_log_gets_one_line_and_the_old_policy_survives(here, fault):
    spoil, named = BAD_LOGS[fault]
    spoil(two_way()).write_parquet("bad.parquet")
    before = (here / "policy.pkl").read_bytes()
    done = fnpg("fit", "bad.parquet", "--json", status=2)
    assert (done.stdout, done.stderr.count("\n")) == ("", 1)
    assert named in done.stderr
    assert (here / "policy.pkl").read_bytes() == before


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["fit", "logs.parquet", "-o", "logs.parquet"], "one of the inputs"),
        (["fit", "logs.parquet", "-o", "nowhere/policy.pkl"], "does not exist"),
        (["fit", "logs.parquet", "--cost", "3"], "ACTION=AMOUNT"),
        (["fit", "logs.parquet", "--entropy", "0"], "--entropy is 0"),
        (["predict", "policy.pkl", "logs.parquet", "--keep", "action"], "a column that predict writes"),
        (["evaluate", "logs.parquet"], "not an fnpg policy file"),
    ],
)
def test_bad_usage(here, words, message):
    assert message in fnpg(*words, status=2).stderr


def test_a_failure_halfway_leaves_no_output(here):
    two_way().write_parquet("a.parquet")
    (here / "b.csv").write_text("x,z\n" + "1,2\n" * 5000 + '"3,4\n')
    before = set(here.iterdir())
    fnpg("predict", "policy.pkl", "a.parquet", "b.csv", "-o", "out.csv", status=2)
    assert set(here.iterdir()) == before


def test_a_terminal_shows_progress_and_ctrl_c_loses_nothing(here):
    two_way(30_000).write_parquet("large.parquet")
    before = {path: path.read_bytes() for path in here.iterdir()}
    screen, terminal = pty.openpty()
    process = subprocess.Popen(
        [*COMMAND, "fit", "large.parquet"],
        stderr=terminal,
        env=os.environ | {"TERM": "xterm"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    )
    os.close(terminal)
    shown = b""
    while b"Fitting reward models" not in shown:
        shown += os.read(screen, 4096)
    process.send_signal(signal.SIGINT)
    assert process.wait() == 130
    os.close(screen)
    assert {path: path.read_bytes() for path in here.iterdir()} == before


@pytest.mark.parametrize(
    ("words", "unneeded"),
    [(["-h"], {"numpy", "polars", "scipy", "lightgbm"}), (["evaluate", "policy.pkl"], {"lightgbm", "scipy.optimize"})],
)
def test_commands_import_only_what_they_need(here, words, unneeded):
    imported = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], *words], capture_output=True, text=True
    )
    modules = {line.split("|")[-1].strip() for line in imported.stderr.splitlines()}
    assert "typer" in modules
    assert not modules & unneeded


def test_a_log_too_large_for_memory_is_refused_before_it_is_loaded(monkeypatch):
    monkeypatch.setattr(setup, "row_bytes", lambda layout: 10**13)
    monkeypatch.setattr("fnpg_cli.jobs.fit.run.read_log", None)
    with pytest.raises(fnpg_cli.FnpgError, match="--scheduler"):
        fnpg_cli.fit(two_way())


def test_the_public_names():
    assert sorted(fnpg_cli.__all__) == ["FnpgError", "Policy", "evaluate", "fit", "ingest", "load", "simulate"]
    assert all(callable(getattr(fnpg_cli, name)) for name in fnpg_cli.__all__)
