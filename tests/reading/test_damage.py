"""Whatever is done to a file, it is read or refused cleanly; and what is read is what was written."""

import csv
import io

import numpy as np
import polars as pl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from reading.samples import load, sample, write
from reading.test_vowpal_wabbit import ADF, CB, event

from fnpg_cli.core.messages import FnpgError
from fnpg_cli.files.source import empty_source
from fnpg_cli.files.table import open_table
from fnpg_cli.logs.cells.dates import seconds
from fnpg_cli.logs.cells.values import NumberReader

seeded = settings(
    max_examples=50, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
SAMPLES = {
    "csv": sample(8).write_csv(),
    "jsonl": sample(8).write_ndjson(),
    "cb": CB,
    "adf": ADF,
    "dsjson": f"{event(0, pdrop=0.5)}\n{event(1)}\n",
}
SPLINTERS = [bytes([code]) for code in b"\"',;:|={}[]\\ \t\r\n\0\xff\xc3-.0"]
SPLINTERS += [b"", b"nan", b"1e999", b"null", b"\\ud800", b"9" * 400, b"shared ", b'"":', b"[1]"]
EDITS = st.lists(st.tuples(st.integers(0, 1000), st.integers(0, 6), st.sampled_from(SPLINTERS)), min_size=1, max_size=3)


@pytest.mark.parametrize("format", SAMPLES)
@seeded
@given(edits=EDITS)
def test_a_damaged_file_is_read_or_refused(tmp_path, format, edits):
    content = SAMPLES[format].encode()
    for place, cut, splinter in edits:
        place %= len(content)
        content = content[:place] + splinter + content[place + cut :]
    try:
        layout, log = load(write(tmp_path, content, "log"))
    except FnpgError as error:
        assert "\n" not in str(error) and "log" in str(error)
    else:
        assert len(log) == layout.rows and np.isfinite(log.reward).all() and not np.isinf(log.x).any()
        assert log.propensity is None or ((log.propensity > 0) & (log.propensity <= 1)).all()


@seeded
@given(
    rows=st.lists(st.lists(st.text('ab1é",;\t\n\r', min_size=1, max_size=5), min_size=3, max_size=3), max_size=5),
    separator=st.sampled_from(",;\t"),
)
def test_csv_cells_survive_a_round_trip(tmp_path, rows, separator):
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows([["x", "y", "z"], *rows])
    with open_table([write(tmp_path, text.getvalue())]) as table:
        assert [list(row) for batch in table.batches() for row in batch.rows()] == rows


@seeded
@given(
    cents=st.integers(-(10**12), 10**12), marks=st.sampled_from([",.", ".,", " ,", "'."]), unit=st.sampled_from("$€ ")
)
def test_a_spelled_amount_is_read_exactly(cents, marks, unit):
    text = unit + f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert NumberReader(empty_source("log")).read(pl.Series("v", [text]), "x")[0] == cents / 100


@seeded
@given(cells=st.lists(st.text("0123456789-/.,:%() TZe+Mar", max_size=14), max_size=20))
def test_any_cell_is_a_number_or_a_date_or_null(cells):
    text = pl.Series("v", cells, pl.String)
    for values in (NumberReader(empty_source("log"), "point").read(text, "x"), *seconds(text)):
        assert values.dtype == pl.Float64 and len(values) == len(cells) and not values.is_nan().any()
