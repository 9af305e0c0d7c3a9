"""A full disk ends every command with status 2, and the message names the disk that is full."""

import os
import subprocess
import sys
from unittest.mock import Mock

import pytest
from making import fnpg, two_way, two_way_policy

resource = pytest.importorskip("resource")
pytestmark = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    two_way_policy().save("policy.pkl")
    two_way().write_csv("log.csv")
    two_way().write_ndjson("log.jsonl")


def in_shell(words):
    return subprocess.run(["sh", "-c", f'"$0" -m fnpg_cli {words}', sys.executable], capture_output=True, text=True)


@pytest.mark.parametrize(
    "words",
    [
        "evaluate policy.pkl --json > /dev/full",
        "explain policy.pkl > /dev/full",
        "export policy.pkl --to sql > /dev/full",
        "predict policy.pkl log.csv > /dev/full",
        "--help > /dev/full",
        "explain policy.pkl >&-",
    ],
)
def test_standard_output_that_cannot_be_written(words):
    done = in_shell(words)
    assert done.returncode == 2
    assert done.stderr.startswith("error: Cannot write standard output: ") and done.stderr.count("\n") == 1


def test_a_full_standard_error_and_a_full_device():
    assert in_shell("explain absent.pkl 2> /dev/full").returncode == 2
    error = fnpg("export", "policy.pkl", "--to", "sql", "-o", "/dev/full", status=2).stderr
    assert "Cannot write /dev/full: No space left" in error


@pytest.mark.parametrize(
    "words",
    [
        "ingest log.jsonl",
        "ingest -",
        "predict policy.pkl log.csv -o out.parquet",
        "predict policy.pkl log.csv -o out.xlsx",
    ],
)
def test_a_full_scratch_disk(tmp_path, words):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    (scratch := tmp_path / "scratch").mkdir()
    settings = os.environ | {"TMPDIR": str(scratch), "PYTHONDONTWRITEBYTECODE": "1"}
    error = fnpg(*words.split(), input=two_way().write_csv(), env=settings, preexec_fn=limit, status=2).stderr
    assert "Cannot write a working copy" in error and f"in {scratch}: File too large" in error and "TMPDIR" in error
    assert not [*scratch.iterdir(), *tmp_path.glob("out*"), *tmp_path.glob(".fnpg*")]


def test_no_room_even_for_a_scratch_folder(monkeypatch):
    monkeypatch.setattr("tempfile.mkdtemp", Mock(side_effect=OSError(28, "No space left on device")))
    assert "set TMPDIR" in fnpg("ingest", "log.csv", status=2).stderr
