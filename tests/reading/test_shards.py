"""Many files as one log."""

import pickle

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from reading.samples import codes, ingested, kinds, load, plain_log, refusal, sample, write

from fnpg_cli.files.finding.shards import list_shards
from fnpg_cli.files.spelling import Spelling
from fnpg_cli.files.table import open_table
from fnpg_cli.logs.log import Log
from fnpg_cli.logs.read.logged import log_batches
from fnpg_cli.logs.roles import Reading
from fnpg_cli.logs.survey.counts import merge
from fnpg_cli.logs.survey.resolve import resolve, survey_table


@pytest.fixture
def parts(tmp_path):
    """Sorted by action, in several formats, with an empty shard and columns that differ in order, case and type."""
    log = sample().sort("action", "city")
    log[:20].write_parquet(tmp_path / "part-1.parquet")
    log[:0].write_parquet(tmp_path / "part-0.parquet")
    write(tmp_path, "", "part-2.csv")
    log[20:30].select(reversed(log.columns)).rename(str.upper).write_csv(tmp_path / "part-3.csv")
    log[30:].cast({"age": pl.Float32}).write_ipc(tmp_path / "part-10.arrow")
    for name in ("_SUCCESS", ".part-1.crc", "README.md"):
        write(tmp_path, "not data", name)
    return log


def test_a_folder_or_glob_reads_as_one_log(tmp_path, parts):
    for source in (tmp_path, f"{tmp_path}/part-*"):
        assert_frame_equal(ingested(source), ingested(parts))
    with open_table([tmp_path]) as table:
        assert pl.concat(table.batches(["age"])).height == 60


def test_surveys_of_shards_add_up_to_the_survey_of_the_whole(tmp_path, parts):
    shards, surveys, batches = pickle.loads(pickle.dumps(list_shards([tmp_path]))), [], []
    for shard in shards:
        with open_table([shard]) as table:
            surveys.append(pickle.loads(pickle.dumps(survey_table(table, Reading()))))
    layout, log = load(tmp_path)
    assert resolve(merge(surveys)) == layout == resolve(merge([merge(surveys[:3]), merge(surveys[3:])]))
    for shard in shards:
        with open_table([shard]) as table:
            batches += [batch for batch, _ in log_batches(table, layout)]
    np.testing.assert_equal(Log.join(batches).x, log.x)
    np.testing.assert_equal(vars(log), vars(load(parts)[1]))


def test_a_category_may_be_numbers_in_one_shard():
    layout, log = load(plain_log(2, zone=[1.0, 2.0]), plain_log(2, zone=["1", "north"]))
    assert layout.features[0].levels == ("1", "2", "north") and log.x[:, 0].tolist() == [0, 1, 0, 2]


def test_hive_partitions_are_columns(tmp_path):
    root = tmp_path / "run=1"
    for action, folder in (("007", "007"), ("a/b", "a%2Fb")):
        write(root, plain_log(2, action=[action] * 2).drop("action").write_csv(), f"action={folder}/day=3/0.csv")
    for sources in ([root], [f"{root}/*/*/*.csv"], sorted(root.glob("*/*/*.csv"))):
        layout, _ = load(*sources)
        assert layout.actions == ("007", "a/b") and kinds(layout) == {"day": "number"}


@pytest.mark.parametrize("order", [1, -1])
def test_a_column_that_one_shard_lacks_is_missing_there(order):
    layout, log = load(*[plain_log(2), plain_log(2, x=[1.5, 2.5])][::order])
    assert np.isnan(log.x).sum() == 2 and codes(layout) == ["missing_column"]


def test_errors_name_the_shard(tmp_path):
    first = write(tmp_path, plain_log().write_csv(), "1.csv")
    write(tmp_path, plain_log(2, reward=[1, None]).write_csv(), "2.csv")
    assert "2.csv: column 'reward'" in refusal(tmp_path)
    assert "disagree on --propensity" in refusal(first, plain_log().drop("propensity"))
    assert "does not exist" in refusal(tmp_path / "3.csv")
    assert "No data files" in refusal(tmp_path / "*.parquet")


def test_a_file_named_twice_counts_once(tmp_path):
    file = write(tmp_path, plain_log().write_csv(), "day=1/log.csv")
    (file.parent / "latest.csv").symlink_to(file)
    assert load(file, file.parent, f"{tmp_path}//day=1/./*.csv")[0].rows == 60
    assert "named twice" in refusal(file, tmp_path)  # only the second makes a column of the day


def test_files_under_the_home_folder_share_their_root(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    for day in (1, 2):
        write(tmp_path, "", f"run=1/day={day}/log.csv")
    shards = list_shards([f"~/run=1/day={day}/log.csv" for day in (1, 2)])
    assert [shard.hive for shard in shards] == [(("day", "1"),), (("day", "2"),)]


def test_a_glob_does_not_pass_over_a_folder_that_it_cannot_read(tmp_path, forbid):
    for day in (1, 2):
        write(tmp_path, plain_log().write_csv(), f"day={day}/log.csv")
    forbid(tmp_path / "day=2")
    assert "day=2: Permission denied" in refusal(f"{tmp_path}/*/*.csv")


def test_action_features_with_an_empty_shard(tmp_path):
    write(tmp_path, "", "0.vw")
    events = write(
        tmp_path, "0:0:0.5 | size:1 item=x\n| size:2 item=y\n\n| size:3 item=x\n0:1:0.5 | item=y\n\n", "1.vw"
    )
    with open_table([events.parent], Spelling(action_features=True)) as table:
        assert pl.concat(table.batches(["chosen"]))["chosen"].to_list() == [True, False, False, True]


def test_a_file_name_may_look_like_a_glob(tmp_path):
    plain_log().write_parquet(tmp_path / "log [1].parquet")
    assert load(tmp_path / "log [1].parquet")[0].rows == 60


def test_batches_are_bounded_and_repeatable():
    with open_table([pl.DataFrame({"x": range(300_000)})]) as table:
        for _ in range(2):
            assert [(batch["x"][0], len(batch)) for batch in table.batches()] == [
                (0, 125_000),
                (125_000, 125_000),
                (250_000, 50_000),
            ]
