from datetime import date, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from making import as_log, codes, fnpg, two_way
from pending_worlds import durations, hastened, unanswered

import fnpg_cli
from fnpg_cli import FnpgError

EVENT = {"event": "event", "horizon": 100}
SINCE = {"reward": "left_on", "since": "joined", "horizon": 20}


def timed(rows=400, **columns):
    return durations(rows, 0).log.with_columns(**columns)


def at_row(row, value, column):
    return pl.when(pl.int_range(pl.len()) == row - 1).then(pl.lit(value)).otherwise(pl.col(column))


def dated(joined, left_on):
    """These rows, and then ordinary ones up to the end of March."""
    starts = [date(2025, 1, 1) + timedelta(day) for day in range(90)]
    ends = [str(start + timedelta(5)) if start.day % 3 == 0 and start.month < 3 else None for start in starts]
    log = pl.DataFrame({"joined": [*joined, *map(str, starts)], "left_on": [*left_on, *ends]})
    return log.with_columns(two_way(len(log)).drop("reward"))


def test_a_reward_is_known_after_its_event_or_at_the_horizon():
    first = {"reward": [0.0, 40, 40, 100, 100, 250, 250], "event": [1, 1, 0, 0, 1, 0, 1]}
    log = pl.DataFrame(first).with_columns(two_way(7).drop("reward"))
    time, chance = as_log(log, **EVENT), as_log(log, **EVENT, chance=True)
    assert time.known.tolist() == [True, True, False, True, True, True, True]
    assert time.reward[time.known].tolist() == [0, 40, 100, 100, 100, 100]
    assert chance.reward[chance.known].tolist() == [1, 1, 0, 1, 0, 0]


@pytest.mark.parametrize("spelled", [{True: "yes", False: "no"}, {True: 1.0, False: 0.0}, {True: "T", False: "F"}])
def test_the_event_may_be_spelled_as_any_yes_or_no(spelled):
    assert np.array_equal(as_log(timed(event=pl.col("event").replace_strict(spelled)), **EVENT).event, timed()["event"])


@pytest.mark.parametrize(
    ("name", "opposite", "said"),
    [("censored", True, True), ("is_alive", True, True), ("not_censored", False, False), ("cens", False, True)],
)
def test_a_name_may_turn_the_flag_round_and_then_says_so(name, opposite, said):
    log = timed(event=pl.col("event") != opposite).rename({"event": name})
    assert np.array_equal(as_log(log, event=name, horizon=100).event, timed()["event"])
    assert ("event_meaning" in codes(fnpg_cli.ingest(log, event=name, horizon=100))) == said


def test_a_flag_that_is_the_wrong_way_round_shows_at_the_end_of_the_study():
    log = timed(reward=pl.col("reward").clip(0, 120), event=pl.col("event") & (pl.col("reward") < 120))
    assert not codes(fnpg_cli.ingest(log, **EVENT))
    assert "censored_reward" in codes(fnpg_cli.ingest(log.with_columns(~pl.col("event")), **EVENT))


@pytest.mark.parametrize(
    ("log", "flags", "message"),
    [
        (timed(event=1 + pl.col("event")), EVENT | {"drop_invalid": True}, "neither yes nor no.*as in R, subtract 1"),
        (timed(reward=at_row(3, -1, "reward")), EVENT, "'reward' is missing, negative.* in 1 row .first at row 3"),
        (timed(event=at_row(5, None, "event")), EVENT, "'event' is missing in 1 row .first at row 5"),
        (timed(event=False), EVENT, "marks no event"),
        (timed(), EVENT | {"horizon": 1e-3}, "no event comes within"),
        (timed(reward=pl.col("reward") / 100, event=pl.col("x2") > 1), EVENT, "beyond all follow-up.*can support"),
        (timed(), {"event": "event"}, "needs --horizon"),
        (timed(), EVENT | {"horizon": -1}, "positive time"),
        (timed(), {"horizon": 100}, "Name the event's yes/no column"),
        (timed(), EVENT | {"as_of": "2025-01-01"}, "--as-of is for a reward that is a date"),
        (timed(), EVENT | {"missing_reward": 0}, "--missing-reward"),
        (timed(), EVENT | {"features": "event,risk"}, "'event'"),
        (timed(), EVENT | {"items": pl.DataFrame({"action": ["yes", "no"], "size": [1, 2]})}, "--event.*catalogue"),
        (timed(reward=None), {"missing_reward": "estimate"}, "empty in every row"),
        (timed(), {"missing_reward": "guess"}, "a number, such as 0, or the word estimate"),
        (dated([], []), {"reward": "left_on"}, "--since"),
        (dated(["2025-02-10"], ["2025-02-09"]), SINCE, "before its row's start in 1 row .first at row 1"),
        (dated([], []), SINCE | {"as_of": "2025-02-01", "drop_invalid": True}, "after --as-of"),
        (dated([], []), SINCE | {"as_of": "soon"}, "not clearly a date"),
        (dated(["2025-02-10"], ["never"]), SINCE, "neither empty nor a date"),
        (dated([None], [None]), SINCE, "'joined' is missing"),
        (dated(["2025-02-10"], ["9999-12-31"]), SINCE, "then jump to 9999-12-31"),
        (dated(["03/02/2025"], [None]), SINCE, "--date-order"),
        (dated(["13/02/2025"], ["02/14/2025"]), SINCE, "not a date in"),
    ],
)
def test_bad_input_is_refused_with_a_remedy(log, flags, message):
    with pytest.raises(FnpgError, match=message):
        fnpg_cli.ingest(log, **flags)


def test_dates_in_any_spelling_and_zone_give_the_same_durations():
    joined = ["2025-02-01T00:00:00Z", "2025-02-01T02:00:00+02:00", "20250201", "1738368000", "2025-01-31 19:00 -05:00"]
    left_on = ["2025-02-03", "2025-02-03T00:00:00Z", "2025-02-02T16:00:00-08:00", "20250203", "03/02/2025"]
    log = as_log(dated([*joined, "13/02/2025"], [*left_on, None]), **SINCE)
    assert log.reward[:5] == pytest.approx([2] * 5)
    assert log.followed[5] * 20 == pytest.approx((date(2025, 3, 31) - date(2025, 2, 13)).days)


def test_a_bare_date_on_the_day_of_the_start_is_not_before_it():
    assert as_log(dated(["2025-02-01 15:00"], ["2025-02-01"]), **SINCE).reward[0] == 0


def test_as_of_settles_how_long_the_open_rows_were_followed():
    latest, later = (as_log(dated([], []), **SINCE, **given) for given in ({}, {"as_of": datetime(2025, 4, 10)}))
    assert (later.followed - latest.followed) * 20 == pytest.approx(np.where(latest.event, 0, 10))


@pytest.mark.parametrize("world", [durations, hastened, unanswered])
def test_an_ingested_log_needs_no_flags_and_gives_the_same_answer(world, tmp_path):
    drawn = world(900, 0)
    found = fnpg_cli.ingest(drawn.log, output=tmp_path / "log.parquet", **drawn.roles)
    original = fnpg_cli.evaluate("always=yes", drawn.log, **drawn.roles)
    again = fnpg_cli.evaluate("always=yes", tmp_path / "log.parquet")
    assert again["value"] == pytest.approx(original["value"], rel=1e-4)
    assert again["observed"]["by_action"] == found["observed"]["by_action"]
    assert codes(again) == codes(original) == set()
    assert "roles_not_stored" in codes(fnpg_cli.ingest(drawn.log, output=tmp_path / "log.csv", **drawn.roles))


def test_ingest_shows_kaplan_meier_means(tmp_path):
    # Of five, one ends at 10 and one is cut off at 20. The other three share its fifth: one ends at 40, two outlast 50.
    rows = pl.DataFrame({"days": [10, 20, 40, 60, 70], "left": [1, 0, 1, 1, 0]})
    log = rows.join(pl.DataFrame({"action": ["a", "b"], "x": [1, 1]}), how="cross")
    log.write_csv(path := tmp_path / "log.csv")
    found = fnpg_cli.ingest(path, reward="days", event="left", horizon=50)
    assert found["by_action"]["a"]["mean_reward"] == pytest.approx(10 / 5 + 4 / 15 * (40 + 50 + 50))
    short = pl.DataFrame({"days": [10, 20, 35, 40, 45], "left": [1, 0, 0, 1, 0], "action": "b", "x": 1})
    cut = fnpg_cli.ingest([log.filter(action="a"), short], reward="days", event="left", horizon=50)
    assert cut["by_action"]["b"]["mean_reward"] == pytest.approx(10 / 5 + 2 / 5 * (40 + 50))  # none is seen to the end
    assert found["observed"]["share"] == pytest.approx(0.8)
    screen = fnpg("ingest", path, "--reward", "days", "--event", "left", "--horizon", 50).stdout
    assert "mean days without the event, up to 50" in screen


def test_a_horizon_that_few_rows_reach_is_warned_of_and_the_one_suggested_is_not():
    log = timed(3000, reward=pl.col("reward").clip(0, 210), event=pl.col("event") & (pl.col("x2") > 0.5))
    log = log.with_columns(event=pl.col("event") & (pl.col("reward") < 210))
    [warning] = fnpg_cli.ingest(log, event="event", horizon=205)["warnings"]
    assert warning["code"] == "short_follow_up"
    suggested = float(warning["message"].split("--horizon ")[1].rstrip("."))
    assert 80 < suggested < 205 and not codes(fnpg_cli.ingest(log, event="event", horizon=suggested))


def test_an_action_that_was_never_followed_to_the_horizon_withdraws_the_verdict():
    new = (pl.col("action") == "yes") & (pl.col("reward") > 30)
    log = timed(reward=pl.when(new).then(30).otherwise("reward"), event=pl.col("event") & ~new)
    assert "no_follow_up" in fnpg_cli.evaluate("always=yes", log, **EVENT)["verdict"]["reasons"]
