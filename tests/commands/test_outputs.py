"""No output of any command may replace an input, however the input was named."""

import os
import subprocess
import sys

import pytest
from making import fnpg, two_way, two_way_policy


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Returns what every file holds now."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "parts/day=1").mkdir(parents=True)
    two_way(50).write_csv("parts/day=1/a.csv")
    two_way(50, 1).write_csv("parts/day=1/b.csv")
    two_way_policy().save("policy.pkl")
    os.link("parts/day=1/a.csv", "hard.csv")
    os.symlink("parts/day=1/a.csv", "soft.csv")
    return lambda: {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "command",
    [
        "predict policy.pkl parts/ -o parts/day=1/a.csv",
        "predict policy.pkl parts/*/*.csv -o soft.csv",
        "predict policy.pkl parts -o policy.pkl --output-format csv",
        "fit parts -o parts/day=1/b.csv",
        "ingest parts -o hard.csv",
        "export policy.pkl --to sql -o ./policy.pkl",
        "diagnose policy.pkl --html policy.pkl",
        "diagnose policy.pkl --truth parts --html soft.csv",
    ],
)
def test_an_output_that_is_an_input_is_refused(files, command):
    before = files()
    assert "one of the inputs" in fnpg(*command.split(), status=2).stderr
    assert files() == before


def test_redirected_streams_count_too(files):
    before = files()
    with open("hard.csv") as rows:
        assert "one of the inputs" in fnpg("predict", "policy.pkl", "-o", "soft.csv", stdin=rows, status=2).stderr
    with open("hard.csv", "a") as out:
        done = subprocess.run([sys.executable, "-m", "fnpg_cli", "predict", "policy.pkl", "parts"], stdout=out)
    assert done.returncode == 2
    assert files() == before


def test_an_earlier_output_beside_the_inputs_may_be_replaced(files):
    two_way_policy().save("parts/policy.pkl")
    before = files()
    fnpg("fit", "parts", "-o", "parts/policy.pkl")
    assert [path.name for path, content in files().items() if before[path] != content] == ["policy.pkl"]
