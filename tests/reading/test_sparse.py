"""Logs with more sparse columns than their rows can inform."""

import numpy as np
import polars as pl
import pytest
from making import codes, reading

import fnpg_cli
from fnpg_cli.files.table import chunks
from fnpg_cli.jobs.shards import inspect_shards, local_shards
from fnpg_cli.logs.survey import sparse
from fnpg_cli.logs.survey.sparse import RARE


@pytest.fixture(autouse=True)
def few_are_kept(monkeypatch):
    monkeypatch.setattr("fnpg_cli.logs.survey.sparse._KEPT", (5, 5))


def words(rows=400):
    """Word j is in j + 1 rows. The reward is as rare as they are."""
    every = np.arange(rows)
    log = pl.DataFrame({f"w{word}": 1 * ((every + 17 * word) % rows <= word) for word in range(20)})
    return log.with_columns(dense=every % 7, action=every // 3 % 2 + 1, reward=1 * (every % 90 == 0), propensity=0.5)


def layout_of(source, **roles):
    with local_shards([source], reading(**roles), 1) as shards:
        return inspect_shards(shards, reading(**roles), 0)[0]


@pytest.mark.parametrize("kind", ["parquet", "csv", "vw"])
def test_the_commonest_are_kept_and_the_rest_are_named(tmp_path, kind):
    log, path = words(), tmp_path / f"log.{kind}"
    if kind == "vw":
        features = [
            " ".join(f"{name}:{value}" for name, value in row.items() if value) for row in log[:, :21].to_dicts()
        ]
        path.write_text(
            "".join(
                f"{a}:{-r}:0.5 | {line}\n" for a, r, line in zip(log["action"], log["reward"], features, strict=True)
            )
        )
    else:
        getattr(log, f"write_{kind}")(path)
    layout = layout_of(path)
    assert {feature.name for feature in layout.features} == {"dense", *(f"w{word}" for word in range(15, 20))}
    assert layout.left_out == {f"w{word}": RARE for word in range(15)}
    assert "the 15 that" in next(notice.message for notice in layout.notices if notice.code == "sparse_columns")


def test_none_is_left_out_that_was_named_or_that_may_confound():
    assert [feature.name for feature in layout_of(words(), features=("w1", "w2")).features] == ["w1", "w2"]
    assert [adjuster.name for adjuster in layout_of(words(), adjust=("w9",)).adjusters] == ["w9"]
    assert RARE not in layout_of(words().drop("propensity")).left_out.values()
    assert "sparse_columns" not in codes(fnpg_cli.ingest(words()))


def test_an_ignored_column_is_not_read_and_takes_no_place(tmp_path, monkeypatch):
    words().write_parquet(path := tmp_path / "log.parquet")
    counted = []
    monkeypatch.setattr(sparse, "chunks", lambda source, names: counted.extend(names) or chunks(source, names))
    with local_shards([path], reading(), 1) as shards:
        rarest = sparse.Filled.of(shards.table, reading(ignore=("W19",))).rarest()
    assert "w18" in counted and "w19" not in counted
    assert {f"w{word}" for word in range(19)} - rarest == {f"w{word}" for word in range(14, 19)}
