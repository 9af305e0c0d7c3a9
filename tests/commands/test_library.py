"""Every command is a call of the library, on frames of any library."""

import json
import warnings

import duckdb
import polars as pl
import pytest
from making import two_way, two_way_policy
from released.interface import printed

import fnpg_cli

FRAMES = {
    "pandas": lambda frame: frame.to_pandas(),
    "arrow": lambda frame: frame.to_arrow(),
    "a stream that can be read once": lambda frame: frame.to_arrow().to_reader(100),
    "duckdb": lambda frame: duckdb.from_arrow(frame.to_arrow()),
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    two_way_policy().save("policy.pkl")
    two_way(seed=1).write_parquet("log.parquet")
    return tmp_path


@pytest.mark.parametrize(
    ("command", "call"),
    [
        ("ingest log.parquet", lambda policy: fnpg_cli.ingest("log.parquet")),
        ("evaluate policy.pkl --require-lift 0", lambda policy: fnpg_cli.evaluate(policy, require_lift=0)),
        ("diagnose policy.pkl", lambda policy: policy.diagnose()),
        ("explain policy.pkl --depth 2", lambda policy: policy.explain(depth=2)),
        ("predict policy.pkl log.parquet -o a.csv", lambda policy: policy.predict("log.parquet", output="a.csv")),
        ("simulate linear --rows 9 -o b.csv", lambda policy: fnpg_cli.simulate("linear", rows=9, output="b.csv")),
    ],
)
def test_a_call_returns_what_its_command_prints(folder, command, call):
    assert call(fnpg_cli.load("policy.pkl")) == json.loads(printed(f"{command} --json"))


def test_export_returns_the_text_and_warns_in_python(folder):
    assert two_way_policy().export("sql", table="t") == printed("export policy.pkl --to sql --table t")
    with pytest.warns(UserWarning, match="depth_capped"):
        two_way_policy().export("json", depth=9)


def test_simulate_returns_the_log_that_it_would_write(folder):
    printed("simulate campaign --rows 50 --seed 2 -o c.parquet")
    assert fnpg_cli.simulate("campaign", rows=50, seed=2).equals(pl.read_parquet("c.parquet"))


@pytest.mark.parametrize("convert", FRAMES.values(), ids=FRAMES)
def test_frames_of_other_libraries_read_as_polars_frames_do(convert):
    log = two_way(seed=1).with_columns(city=pl.when(pl.col("z") > 0).then(pl.lit("Oslo")))
    assert fnpg_cli.ingest(convert(log)) == fnpg_cli.ingest(log)
    with warnings.catch_warnings(action="error"):
        assert two_way_policy().predict(convert(log)).equals(two_way_policy().predict(log))


def test_a_pandas_index_is_a_column_if_it_has_a_name_and_never_a_feature_otherwise():
    log = two_way().to_pandas()
    assert fnpg_cli.ingest(log.set_index("action"))["actions"] == fnpg_cli.ingest(log)["actions"]
    assert fnpg_cli.ingest(log.sample(frac=0.5, random_state=0))["features"] == ["x", "z"]


def test_what_is_no_table_is_refused():
    with pytest.raises(fnpg_cli.FnpgError, match="Cannot read a dict"):
        fnpg_cli.ingest({"action": [1]})
    with pytest.raises(fnpg_cli.FnpgError, match="a single type"):
        fnpg_cli.ingest(two_way(2).to_pandas().assign(mixed=[1, "a"]))


@pytest.mark.parametrize(
    "command", ["fit", "evaluate", "diagnose", "predict", "explain", "export", "ingest", "simulate"]
)
def test_help_has_a_plain_usage_line_and_examples_whose_flags_exist(command):
    text, _, examples = printed(f"{command} --help").partition("Examples:")
    assert "{" not in text.splitlines()[0]
    assert f"fnpg {command} " in examples
    assert [word for word in examples.split() if word.startswith("--") and word not in text] == []
