"""The rows that predict reads."""

import numpy as np
import polars as pl
import pytest
from reading.samples import load, new_rows, plain_log, sample, write

from fnpg_cli.core.messages import FnpgError

LAYOUT, LOG = load(sample())


def test_order_case_and_extra_columns_do_not_matter(tmp_path):
    rows = sample().select("spend", "member", "city", "age", id=pl.lit("007")).rename({"age": "AGE"})
    [batch], warnings = new_rows(
        LAYOUT, write(tmp_path, rows.write_csv(separator=";", decimal_comma=True)), keep=["id,age"]
    )
    np.testing.assert_equal(batch.x, LOG.x)
    assert batch.kept.row(0) == ("007", str(sample()["age"][0])) and not warnings


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"city": pl.lit("Oslo")}, "unseen_category"),
        ({"city": None}, "empty_column"),
        ({"spend": pl.lit("NA")}, "empty_column"),
        ({"spend": pl.lit("plenty")}, "unreadable_value"),
        ({"spend": float("inf")}, "unreadable_value"),
        ({"member": 2}, "unreadable_value"),
    ],
)
def test_what_the_policy_cannot_use_is_missing_with_a_warning(change, code):
    [batch], warnings = new_rows(LAYOUT, sample().with_columns(**change))
    assert np.isnan(batch.x[:, LAYOUT.roles.features.index(*change)]).all() and warnings == [code]


@pytest.mark.parametrize("cells", [["1", "007"], [1, 7], [1.0, 7.0], ["1.0", "7.0"]])
def test_a_category_that_now_looks_like_a_number(cells):
    layout, _ = load(plain_log(zone=["1", "1", "1", "007", "007", "north"] * 10))
    [batch], warnings = new_rows(layout, pl.DataFrame({"zone": cells}))
    assert batch.x[:, 0].tolist() == [0, 1] and not warnings


@pytest.mark.parametrize("content", ["", "id,age,city,member,spend\n"])
def test_no_rows_is_one_empty_batch(tmp_path, content):
    [batch], warnings = new_rows(LAYOUT, write(tmp_path, content), keep=["id"])
    assert batch.x.shape == (0, 4) and batch.kept.columns == ["id"] and not warnings


def test_a_row_with_every_value_missing_is_still_a_row(tmp_path):
    assert len(new_rows(LAYOUT, write(tmp_path, "age,city,member,spend\n,,,\n\n30,,,\n"))[0][0]) == 2
    layout, _ = load(plain_log(x=[0.5] * 60))
    np.testing.assert_equal(new_rows(layout, write(tmp_path, "x\n1\n\n2\n"))[0][0].x[:, 0], [1, np.nan, 2])


def test_a_policy_with_no_features_still_counts_rows():
    assert new_rows(load(plain_log())[0], sample())[0][0].x.shape == (60, 0)


def test_missing_columns_are_refused():
    with pytest.raises(FnpgError, match="no column 'age'"):
        new_rows(LAYOUT, sample().drop("age"))
    with pytest.raises(FnpgError, match="no column 'id'"):
        new_rows(LAYOUT, sample(), keep=["id"])


def test_the_logs_decimal_mark_settles_a_doubtful_row(tmp_path):
    layout, _ = load(write(tmp_path, "x;action;reward\n1.000,5;a;1\n2,5;b;0\n"))
    assert new_rows(layout, write(tmp_path, "id;x\n1;1.234\n"))[0][0].x[0, 0] == 1234


def test_eligibility():
    layout, _ = load(plain_log(ok_a=[1] * 60, ok_b=[1] * 60), eligible="ok_")
    [batch], _ = new_rows(layout, pl.DataFrame({"ok_b": ["no", "yes"], "ok_a": [True, False]}))
    assert batch.eligible.tolist() == [[True, False], [False, True]]
    for rows, words in [
        ({"ok_a": [1, 0], "ok_b": [0, 0]}, "no action is eligible in 1 row .first at row 2"),
        ({"ok_a": [1, None], "ok_b": [1, 1]}, "neither yes nor no"),
        ({"ok_a": [1]}, "no column 'ok_b'"),
    ]:
        with pytest.raises(FnpgError, match=words):
            new_rows(layout, pl.DataFrame(rows))
