"""What each column is taken to be."""

from datetime import UTC, date, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from reading.samples import codes, ingested, kinds, load, plain_log, refusal, write

from fnpg_cli.files import maxima
from fnpg_cli.logs.cells.dates import seconds

ODD_NAMES = ["a,b", 'say "hi"', "[x]", "{y}", "年齢", "^a.*$", "*", "[bold]z[/bold]", "<b>", "v", "n"]


def as_csv(tmp_path, frame, **options):
    return write(tmp_path, frame.write_csv(**options))


def test_labels_come_back_as_given(tmp_path):
    labels = ("3", "7", "250", "007", "null", "NA", "None", "1.50")
    layout, log = load(as_csv(tmp_path, plain_log(64, action=list(labels) * 8)))
    assert layout.actions == labels and log.action[:8].tolist() == list(range(8))
    assert load(plain_log(action=[250.0, 0.5] * 30))[0].actions == ("250", "0.5")


@pytest.mark.parametrize(("last", "value"), [("4.5", 4.5), ("unknown", np.nan)])
def test_a_late_surprise_in_a_column_of_whole_numbers(tmp_path, last, value):
    cells = [str(row % 90) for row in range(50_001)] + [last]
    layout, log = load(as_csv(tmp_path, plain_log(50_002, x=cells)))
    np.testing.assert_equal(log.x[-2:, 0], [50_000 % 90, value])
    assert ["row 50,002: 'unknown'" in notice.message for notice in layout.notices] == [True] * (last == "unknown")


@pytest.mark.parametrize("count", [30, 300])
def test_a_frequent_placeholder_does_not_make_numbers_a_category(count):
    frame = plain_log(4 * count, x=[f"{row}.5" for row in range(count)] + ["unknown"] * 3 * count)
    layout, _ = load(frame)
    assert kinds(layout) == {"x": "number"} and codes(layout) == ["unreadable_value"]
    assert load(*frame.iter_slices(50))[0].features == layout.features


def test_a_word_among_a_few_codes_is_kept_as_a_category(tmp_path):
    layout, _ = load(as_csv(tmp_path, plain_log(x=["1", "2", "1"] * 19 + ["1", "2", "other"])))
    assert layout.features[0].levels == ("1", "2", "other") and codes(layout) == ["mixed_column"]


@pytest.mark.parametrize("extension", ["csv", "parquet", "jsonl"])
def test_any_name_is_a_name(tmp_path, extension):
    frame = plain_log(**{name: [place, place + 0.5] * 30 for place, name in enumerate(ODD_NAMES)})
    path = tmp_path / f"log.{extension}"
    {"csv": frame.write_csv, "parquet": frame.write_parquet, "jsonl": frame.write_ndjson}[extension](path)
    layout, log = load(path)
    assert dict(zip(layout.roles.features, log.x[0], strict=True)) == {n: p for p, n in enumerate(ODD_NAMES)}
    assert load(path, features=("a,b,*", "^a.*$"))[0].roles.features == ("*", "^a.*$", "a,b")


def test_letter_case_does_not_reorder_features():
    assert load(plain_log(Zone=[1] * 60, age=[2] * 60))[0].roles.features == ("age", "Zone")


def test_duplicate_names(tmp_path):
    layout, log = load(write(tmp_path, "x,x,action,reward\n1,2,a,1\n3,4,b,0\n"))
    assert layout.roles.features == ("x", "x (2)") and log.x[0].tolist() == [1, 2]
    assert "duplicate_column" in codes(layout)
    assert "two columns named 'reward'" in refusal(write(tmp_path, "reward,action,reward\n1,a,1\n3,b,0\n"))


def test_what_is_no_feature_is_left_out_with_a_reason(tmp_path):
    rng, rows = np.random.default_rng(0), 200
    days = [date(2024, 1, 1) + timedelta(row) for row in range(rows)]
    columns = {
        "": range(rows),
        "line": rng.permutation(rows) + 1,
        "customerId": rng.permutation(10**6)[:rows],
        "token": [f"u{row:x}" for row in range(rows)],
        "comment": [f"called on day {row}" for row in range(rows)],
        "sent": days,
        "seen": [day.strftime("%d %b %Y") for day in days],
        "created_at": 1_700_000_000 + rng.permutation(10**6)[:rows],
        "blank": [None] * rows,
        "p_a": [0.5] * rows,
        "p_b": [0.5] * rows,
        "income": rng.permutation(10**6)[:rows],
        "store_id": np.arange(rows) % 9,
    }
    layout, _ = load(as_csv(tmp_path, plain_log(rows, **columns)))
    assert layout.roles.features == ("income", "store_id")
    expected = {"Unnamed: 3": "unnamed", "line": "row number", "customerId": "an id", "token": "an id"}
    expected |= {"comment": "free text", "blank": "missing"} | dict.fromkeys(
        ["sent", "seen", "created_at"], "timestamp"
    )
    assert all(word in layout.left_out[name] for name, word in expected.items())
    frame = plain_log(rows, **columns)
    assert kinds(load(frame, features=("line,token",))[0]) == {"line": "number", "token": "category"}
    assert {feature.source for feature in load(frame, features=("sent",))[0].features} == {"sent"}


def test_a_category_past_the_limit_is_left_out():
    rows = maxima.LEVELS + 1
    assert "distinct" in load(plain_log(rows, url=[f"/{row}" for row in range(rows)]))[0].left_out["url"]


@pytest.mark.parametrize(
    ("cells", "kind", "typed"),
    [
        (["Y", "N", ""], "boolean", [True, False, None]),
        (["TRUE", "0", "n/a"], "boolean", [True, False, None]),
        (["F", "F", ""], "category", ["F", "F", None]),
        (["02134", "10001", "NA"], "category", ["02134", "10001", None]),
        (["EU", "NA", "APAC"], "category", ["EU", "NA", "APAC"]),
        (["None", " Low", "NaN"], "category", ["None", "Low", None]),
        (["$", "$$", "$$$"], "category", ["$", "$$", "$$$"]),
        (["1", "?", "-"], "number", [1, None, None]),
        (["1e3", "inf", "1e300"], "number", [1000, None, None]),
        (["12.3%", "1'234.5", "12,34,567"], "number", [0.123, 1234.5, 1234567]),
        (["£-2", "3-", "R$ 4"], "number", [-2, -3, 4]),
    ],
)
def test_cells(cells, kind, typed):
    frame = plain_log(x=cells * 20)
    assert kinds(load(frame)[0]) == {"x": kind} and ingested(frame)["x"][:3].to_list() == typed


def test_a_number_that_reads_two_ways(tmp_path):
    def first(text, **flags):
        return ingested(write(tmp_path, text), **flags)["x"][0]

    assert first('x,action,reward\n"1,234",a,1\n5,b,0\n') == 1234
    assert first("x;action;reward\n1.234;a;0,5\n5;b;0\n") == 1234
    assert first("x;action;reward\n1.234;a;0.5\n5;b;0\n") == 1.234
    doubtful = "x;action;reward\n1.234;a;1\n5;b;0\n"
    assert "--decimal" in refusal(write(tmp_path, doubtful))
    assert (first(doubtful, decimal="point"), first(doubtful, decimal="comma")) == (1.234, 1234)


@pytest.mark.parametrize(
    "text",
    [
        "2024-03-15T14:30:00Z",
        "2024-03-15 20:00:00.000+05:30",
        "2024/3/15 09:30 -0500",
        "15.03.2024 14:30",
        "15/03/24 14:30",
        "3/15/2024 2:30 PM",
        "15-Mar-2024 14:30",
        "March 15, 2024 2:30pm",
        "Fri, 15 Mar 2024 14:30:00 GMT",
    ],
)
def test_dates(text):
    readings = {reading[0] for reading in seconds(pl.Series("v", [text]))} - {None}
    assert readings == {datetime(2024, 3, 15, 14, 30, tzinfo=UTC).timestamp()}


def test_day_or_month_first_is_proven_or_asked():
    def gap(cells, **flags):
        return np.diff(load(plain_log(len(cells), day=cells), time="day", **flags)[1].time)[0] / 86_400

    doubtful = ["01/02/2024", "02/02/2024"]
    assert (gap([*doubtful, "13/02/2024"]), gap([*doubtful, "02/13/2024"])) == (1, 31)
    assert (gap(doubtful, date_order="dmy"), gap(doubtful, date_order="mdy")) == (1, 31)
    assert "--date-order" in refusal(plain_log(2, day=doubtful), time="day")
    assert "row 2" in refusal(plain_log(2, day=["13/02/2024", "02/13/2024"]), time="day")


def test_near_duplicates_and_units_are_pointed_out():
    assert codes(load(plain_log(action=["Mail", "mail"] * 30))[0]) == ["similar_actions"]
    assert codes(load(plain_log(city=["Nice", "NICE"] * 30))[0]) == ["similar_levels"]
    assert codes(load(plain_log(mass=[f"{row} kg" for row in range(60)]))[0]) == ["mixed_column"]
