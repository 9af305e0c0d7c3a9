"""The ingest command and the file it writes."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from making import two_way
from polars.testing import assert_frame_equal
from reading.samples import ingested, kinds, load, plain_log, refusal, sample, write
from typer.testing import CliRunner

import fnpg_cli
from fnpg_cli import ingest
from fnpg_cli.commands.app import app
from fnpg_cli.core.messages import FnpgError

VERSION_1 = Path(__file__).parents[1] / "released/fixtures/ingested-1.parquet"
RAW = pl.DataFrame(
    {
        "offer": ["007", "7", "007"],
        "cost": [1.5, 0.0, -2.0],
        "n": [1, 2, 3],
        "who": ["x", "y", "x"],
        "day": ["2024-01-01", "2024-01-02", "2024-01-03"],
        "ok_007": [1, 0, 1],
        "ok_7": [1, 1, 0],
        "weight": [70.5, None, 80.0],
        "zone": pl.Series(["1", "2", "2"], dtype=pl.Categorical),
    }
)
FLAGS = {"action": "offer", "reward": "cost", "propensity": "1/2", "weight": "n", "cluster": "who", "time": "day"}
FLAGS |= {"eligible": "ok_", "minimize": True}


def test_an_ingested_file_needs_no_flags_and_version_1_stays_readable(tmp_path):
    ingest(RAW, output=tmp_path / "clean.parquet", **FLAGS)
    _, original = load(RAW, **FLAGS)
    for path in (tmp_path / "clean.parquet", VERSION_1):
        layout, log = load(path)
        assert layout.roles.minimize and kinds(layout) == {"weight": "number", "zone": "category"}
        np.testing.assert_equal(vars(log), vars(original))
        assert_frame_equal(ingested(path), pl.read_parquet(VERSION_1))
    assert load(VERSION_1, ignore=("zone",))[0].roles.features == ("weight",)


@pytest.mark.parametrize(
    ("stamp", "words"),
    [
        ('{"format_version": 2}', "newer"),
        ("{", "damaged"),
        ('{"format_version": 1, "roles": {"features": 3, "action": []}}', "damaged"),
    ],
)
def test_a_newer_or_damaged_stamp_is_refused(tmp_path, stamp, words):
    plain_log().write_parquet(tmp_path / "log.parquet", metadata={"fnpg": stamp})
    assert words in refusal(tmp_path / "log.parquet")


def test_the_log_is_never_overwritten(tmp_path):
    path = write(tmp_path, sample().write_csv())
    with pytest.raises(FnpgError, match="one of the inputs"):
        ingest(path, output=path)


def test_the_summary(tmp_path):
    path = write(tmp_path, plain_log(6, **{"[red]x\x1b": [1, None, 2] * 2}).write_csv())
    summary = json.loads(CliRunner().invoke(app, ["ingest", str(path), "--json", "--propensity", "1/2"]).stdout)
    assert summary["by_action"] == {"a": {"rows": 3, "mean_reward": 1}, "b": {"rows": 3, "mean_reward": 1}}
    assert summary["feature_types"] == {"[red]x\x1b": {"kind": "number", "missing": 2}}
    assert summary["propensity"] == {"min": 0.5, "max": 0.5}
    result = CliRunner().invoke(app, ["ingest", str(path)])
    assert "6 rows, 2 actions, 1 feature" in result.stdout and "[red]x\\x1b" in result.stdout
    assert "rare_action" in result.stderr and "warning" not in result.stdout


def test_the_options_load_without_the_heavy_libraries():
    code = "import sys, fnpg_cli.commands.ingest; print({'numpy', 'polars'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


def test_a_format_that_forgets_the_roles_says_which(tmp_path):
    log = two_way(100).with_columns(w=2.0)
    (warning,) = fnpg_cli.ingest(log, output=tmp_path / "log.csv", weight="w", minimize=True)["warnings"]
    assert warning["code"] == "roles_not_stored" and "--weight, --minimize" in warning["message"]
    assert not fnpg_cli.ingest(log, output=tmp_path / "log.parquet", weight="w", minimize=True)["warnings"]
