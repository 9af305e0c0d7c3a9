"""The dates, times and durations of Stata, SPSS and SAS, each by its variable's format."""

from datetime import date, datetime, time, timedelta

import pandas as pd
import polars as pl
import pytest
from pyreadstat import write_dta, write_por, write_sav, write_xport
from reading.samples import load, new_rows, plain_log

from fnpg_cli.files.table import open_table

DAY, MOMENT = date(2024, 7, 14), datetime(2024, 7, 14, 10, 30, 0, 250_000)
DAYS, SECONDS = (DAY - date(1960, 1, 1)).days, (MOMENT - datetime(1960, 1, 1)).total_seconds()
SPSS_SECONDS = (MOMENT - datetime(1582, 10, 14)).total_seconds()
CASES = [
    (write_dta, "%td %-td %d %dD_m_Y %tdnn/dd/CCYY %tdMon_DD,_CCYY", DAYS, DAY),
    (write_dta, "%td", -0.5, date(1959, 12, 31)),
    (write_dta, "%tc %tcCCYY-NN-DD_HH:MM:SS %tcHH:MM", SECONDS * 1000, MOMENT),
    (write_dta, "%tC", (SECONDS + 27) * 1000, MOMENT),  # which counts leap seconds
    (write_dta, "%tcHH:MM %tchh:MM_am %tcHH:MM:SS.sss", 37_800_000, time(10, 30)),
    (write_dta, "%tw", 64 * 52 + 51, date(2024, 1, 1) + timedelta(weeks=51)),
    (write_dta, "%tm %tmMon_CCYY", 64 * 12 + 6, date(2024, 7, 1)),
    (write_dta, "%tq", -1, date(1959, 10, 1)),
    (write_dta, "%th", 129, date(2024, 7, 1)),
    (write_dta, "%ty %tg %tbdays %10.0g", 2024, 2024),
    (write_dta, "%td %tc %tm %tw", 1e300, None),
    (write_sav, "DATE11 ADATE10 EDATE10 JDATE7 SDATE10 QYR8 MOYR8 WKYR10", SPSS_SECONDS, DAY),
    (write_sav, "DATETIME23.2 YMDHMS19", SPSS_SECONDS, MOMENT),
    (write_sav, "TIME8", 37_800, time(10, 30)),
    (write_sav, "TIME8 DTIME11 MTIME8", 30 * 3600, 30 * 3600),
    (write_sav, "TIME8", -60, -60),
    (write_sav, "DTIME11 MTIME8 WKDAY3 MONTH3", 7, 7),
    (write_por, "MOYR8", SPSS_SECONDS, DAY),
    (write_xport, "DATE9. YYMMDDC10. MONYY7. WORDDATE18. YYQ6. YEAR4. E8601DA10. NLDATE20. EURDFDD10.", DAYS, DAY),
    (write_xport, "DATETIME20. E8601DZ20. E8601DN10. B8601DX26. DTDATE9. NLDATM30. EURDFDT20. TOD8.", SECONDS, MOMENT),
    (write_xport, "TIME8. HHMM5. TOD8. E8601TZ14. NLTIME10.", 37_800, time(10, 30)),
    (write_xport, "TIME8. HHMM5. HOUR2. MMSS5. BEST12. DATEFMT8.", 30 * 3600, 30 * 3600),
]


@pytest.mark.parametrize(("writer", "formats", "stored", "meant"), CASES)
def test_a_number_is_read_by_its_format(tmp_path, writer, formats, stored, meant):
    formats = {f"V{place}": format for place, format in enumerate(formats.split())}
    writer(pd.DataFrame({name: [float(stored), None] for name in formats}), tmp_path / "log", variable_format=formats)
    with open_table([tmp_path / "log"]) as table:
        assert pl.concat(table.batches()).rows() == [(meant,) * len(formats), (None,) * len(formats)]


@pytest.mark.parametrize(("writer", "format"), [(write_sav, "TIME8"), (write_dta, "%tm")])
def test_a_policy_that_learned_from_the_number_is_given_the_number(tmp_path, writer, format):
    layout, _ = load(plain_log(stay=[600.5, 100_000] * 30))
    writer(pd.DataFrame({"stay": [770.0]}), tmp_path / "rows", variable_format={"stay": format})
    [batch], warned = new_rows(layout, tmp_path / "rows")
    assert batch.x.tolist() == [[770]] and not warned


def test_a_time_of_day_may_name_a_category_or_an_action(tmp_path):
    rows = plain_log(action=[32_400.0, 64_800.0] * 30, slot=[32_400.0] * 60).to_pandas()
    write_sav(rows, tmp_path / "log", variable_format={"action": "TIME8", "slot": "TIME8"})
    assert load(tmp_path / "log")[0].actions == ("09:00:00", "18:00:00")
    [batch], warned = new_rows(load(plain_log(slot=["09:00:00", "09:00:00", "late"] * 20))[0], tmp_path / "log")
    assert not batch.x.any() and not warned
