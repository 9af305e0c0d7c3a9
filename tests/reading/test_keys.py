"""One key gives the same draws in every format."""

from datetime import UTC, date, datetime
from decimal import Decimal

import pandas as pd
import polars as pl
import pyreadstat
import pytest
from making import two_way_policy
from reading.samples import write

from fnpg_cli import FnpgError
from fnpg_cli.logs.cells.values import lot_text

DAYS = pl.date_range(date(2024, 1, 1), date(2024, 2, 9), eager=True)
SPELLINGS = {
    "2024-03-01": [date(2024, 3, 1), datetime(2024, 3, 1), "2024-03-01 00:00:00", "2024-03-01T00:00:00.000Z"],
    "2024-03-01 09:30:00": [
        datetime(2024, 3, 1, 9, 30),
        datetime(2024, 3, 1, 9, 30, tzinfo=UTC),
        "2024-03-01T09:30",
        "2024-03-01 10:30:00+01",
    ],
    "true": [True, "True", "TRUE"],
    "1.5": [1.5, "1.50", Decimal("1.500")],
    "0.0000001": [1e-7, "1e-07"],
    "10000000000000000": [10**16, 1e16, "1E+16", Decimal("10000000000000000.00")],
}


def draws(rows, key="day"):
    return two_way_policy().predict(rows, key=key, sample=True, explore=1)["action"].to_list()


def test_a_day_draws_the_same_from_any_file(tmp_path):
    rows = pl.DataFrame({"day": DAYS}).with_columns(x=0.5, z=0.5)
    rows.write_csv(tmp_path / "rows.csv")
    rows.write_excel(tmp_path / "rows.xlsx")
    stamped = rows.cast({"day": pl.Datetime("ns")})
    expected = draws(tmp_path / "rows.csv")
    assert draws(tmp_path / "rows.xlsx") == draws(stamped) == draws(rows) == expected
    one_by_one = [two_way_policy().decide(row, key=row["day"], sample=True, explore=1) for row in stamped.to_dicts()]
    assert [decision["action"] for decision in one_by_one] == expected


@pytest.mark.parametrize("usual", SPELLINGS)
def test_every_spelling_is_one_key(usual):
    assert {lot_text(pl.Series("v", [key]))[0] for key in [usual, *SPELLINGS[usual]]} == {usual}


def test_other_keys_stay_as_they_are():
    keys = ["007", "12e3", "yes", "Yes", "T", "01.10", "1.2.0", "2024-13-01 10:00", "3/1/2024", "1234567890123456789"]
    assert lot_text(pl.Series("v", keys)).to_list() == keys


def test_a_labelled_key_does_not_depend_on_the_other_rows(tmp_path):
    rows, labels = pd.DataFrame({"site": range(40), "x": 0.5, "z": 0.5}), {code: f"site {code}" for code in range(20)}
    for name, part in (("all", rows), ("some", rows[:20])):
        pyreadstat.write_dta(part, tmp_path / name, variable_value_labels={"site": labels})
    assert draws(tmp_path / "all", "site")[:20] == draws(tmp_path / "some", "site")


@pytest.mark.filterwarnings("ignore")
def test_blank_rows_need_no_key(tmp_path):
    text = "id,x,z,note\n" + "".join(f"{number},0.5,0.5,\n" for number in range(20))
    padded = write(tmp_path, text + ",,,\n , ,,\n", "padded.csv")
    found = draws(padded, "id")
    assert found[:20] == draws(write(tmp_path, text), "id") and len(found) == len(draws(padded, None)) == 22
    with pytest.raises(FnpgError, match=r"'id' is missing in 1 row \(first at row 22"):
        draws(write(tmp_path, text + ",,,\n,,,late\n"), "id")


@pytest.mark.parametrize("usual", SPELLINGS)
def test_decide_takes_every_spelling(usual):
    def actions(key):
        options = {"key": key, "sample": True, "explore": 1}
        return [two_way_policy().decide({"x": 0, "z": 0}, seed=seed, **options)["action"] for seed in range(12)]

    assert all(actions(key) == actions(usual) for key in SPELLINGS[usual])
