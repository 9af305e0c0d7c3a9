from functools import cache
from itertools import product

import numpy as np
import polars as pl
import pytest
from making import codes, fnpg, inside, reading
from pending_worlds import HORIZON, durations, hastened, unanswered

import fnpg_cli
from fnpg_cli import FnpgError
from fnpg_cli.core.cores import using
from fnpg_cli.core.randomness import bucket
from fnpg_cli.files.table import open_table
from fnpg_cli.logs.read.logged import read_log
from fnpg_cli.logs.survey.resolve import find_layout
from fnpg_cli.nuisance.pending.course import Course
from fnpg_cli.nuisance.pending.stand_ins import StandIns
from fnpg_cli.worlds.named import draw, population

WORLDS = {"time": durations, "chance": lambda *size: durations(*size, chance=True), "missing": unanswered}


@cache
def fitted(name):
    drawn = WORLDS[name](4000, 0)
    return fnpg_cli.fit(drawn.log, control="no", **drawn.roles)


@cache
def everyone(name):
    return WORLDS[name](40_000, 1)


def modelled(frame, **roles):
    with open_table([frame]) as table, using(2) as cores:
        log = read_log(table, layout := find_layout(table, reading(**roles)))
        return log, StandIns.of(log, log.units(), layout, 0, cores)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("wrong", "unbiased"), [("expected", True), ("chance", True), ("expected chance", False)])
def test_a_stand_in_is_right_on_average_if_either_model_is(seed, wrong, unbiased):
    """Over every pair of the step of the event and the steps seen, with their exact probabilities."""
    rng, steps = np.random.default_rng(seed), 4
    ends, leaves = rng.dirichlet(np.ones(steps + 1)), rng.dirichlet(np.ones(steps))
    rewards = np.sort(rng.uniform(0, 10, steps + 1))
    expected = np.array([ends[step:] @ rewards[step:] / ends[step:].sum() for step in range(steps + 1)])
    chance = np.cumsum(leaves[::-1])[::-1]
    if "expected" in wrong:
        expected[:-1] += 5 * np.arange(steps)
    if "chance" in wrong:
        chance = chance**3
    end, followed = np.transpose(list(product(range(steps + 1), range(1, steps + 1))))
    reward = np.where((end < followed) | (followed == steps), rewards[end], np.nan)
    expected, chance = (np.repeat(line[:, None], len(end), axis=1) for line in (expected, chance))
    stand_in = Course(expected, chance, chance, np.minimum(end + 1, followed), reward).stand_in(0)
    assert ((ends[end] * leaves[followed - 1]) @ stand_in == pytest.approx(ends @ rewards)) == unbiased


def test_where_nothing_is_cut_off_before_the_horizon_the_stand_in_is_the_reward():
    drawn = durations(600, 0)
    frame = drawn.log.with_columns(reward=drawn.complete, event=drawn.complete < HORIZON)
    log, stand_ins = modelled(frame, **drawn.roles)
    assert stand_ins(log, log.units()).stand_in == pytest.approx(drawn.complete)


@pytest.mark.parametrize("name", WORLDS)
def test_stand_ins_remove_the_bias_of_the_known_rows(name):
    drawn = WORLDS[name](20_000, 2)
    log, stand_ins = modelled(drawn.log, **drawn.roles)
    treated = (drawn.log["action"] == "yes").to_numpy()
    error = (stand_ins(log, log.units()).stand_in - drawn.complete)[treated]
    noise = error.std() / np.sqrt(len(error))
    assert abs(error.mean()) < 3 * noise
    assert abs(log.reward[treated & log.known].mean() - drawn.complete[treated].mean()) > 10 * noise


def test_the_models_behind_a_rows_stand_in_never_saw_its_fold():
    drawn = durations(800, 0)
    log, stand_ins = modelled(drawn.log, **drawn.roles)
    first = bucket(log.units(), len(stand_ins.models), stand_ins.seed) == 0
    swapped = drawn.log.with_columns(x2=pl.when(pl.Series(first)).then(-pl.col("x2")).otherwise("x2"))
    swapped = swapped.with_columns(risk=pl.when(pl.Series(first)).then(-pl.col("risk")).otherwise("risk"))
    other = modelled(swapped, **drawn.roles)[1]
    change = np.abs(stand_ins(log, log.units()).stand_in - other(log, log.units()).stand_in)
    assert change[first].mean() < 0.2 * change[~first].mean()  # only the features' centres and scales are shared


def test_the_units_of_time_change_nothing_but_the_units():
    drawn = durations(800, 0)
    days, hours = (
        fnpg_cli.evaluate("always=yes", drawn.log.with_columns(pl.col("reward") * k), event="event", horizon=100 * k)
        for k in (1, 32)
    )
    assert {key: 32 * end for key, end in days["value"].items()} == pytest.approx(hours["value"], rel=1e-3)


def test_the_extended_stand_in_is_of_a_longer_horizon():
    drawn = durations(4000, 0)
    log, stand_ins = modelled(drawn.log, event="event", horizon=40)
    assert stand_ins.extended[0].ends[-1] == pytest.approx(2)
    extended = stand_ins(log, log.units(), extend=True).extended
    assert extended.mean() == pytest.approx(np.minimum(drawn.complete, 80).mean(), abs=0.7)


@pytest.mark.parametrize("name", WORLDS)
def test_fit_and_a_fresh_log_find_the_effect_and_a_good_policy(name):
    policy, truth = fitted(name), everyone(name)
    gaps = truth.means[:, 1] - truth.means[:, 0]
    assert truth.lift(policy) > 0.8 * np.mean(((gaps > 0) - truth.treated) * gaps)
    for said in policy.summary, fnpg_cli.evaluate(policy, WORLDS[name](4000, 3).log, confidence=0.99):
        assert inside(said["effects"]["yes"], truth.effect) and inside(said["lift"]["logging"], truth.lift(policy))
        assert said["verdict"]["beats_logging"] and not codes(said)
        assert said["observed"]["by_action"]["yes"] < said["observed"]["share"] < said["observed"]["by_action"]["no"]


def test_the_curves_allow_for_who_was_treated_and_who_was_cut_off():
    curves, truth = fitted("time").summary["observed"]["curves"], everyone("time").means.mean(axis=0)
    assert [np.trapezoid(curves[action], dx=HORIZON / 40) for action in ("no", "yes")] == pytest.approx(truth, abs=2)
    ends = [1 - curves[action][-1] for action in ("no", "yes")]
    assert ends == pytest.approx(everyone("chance").means.mean(axis=0), abs=0.04)


def test_the_screen_and_the_page_say_what_the_value_means(tmp_path):
    for name, words in ("time", "Mean time without the event, up to 100"), ("chance", "Chance of the event by 100"):
        fitted(name).save(path := tmp_path / "policy.pkl")
        WORLDS[name](500, 5).log.write_csv(log := tmp_path / "log.csv")
        screen = " ".join(fnpg("evaluate", path, log).stdout.split())
        assert words in screen and "% of the rewards are known" in screen
        assert "When the events come" in fnpg("diagnose", path, "--html", "-").stdout


def test_an_offer_that_only_hastens_purchases_shows_no_gain():
    for gain in 0, 0.08:
        drawn = hastened(6000, 0, gain)
        found = fnpg_cli.evaluate("always=yes", drawn.log, against="always=no", require_lift=0, **drawn.roles)
        assert inside(found["lift"]["against"], gain) and found["gate"]["met"] == bool(gain)
    so_far = hastened(6000, 0).log.group_by("action").agg(pl.col("bought_at").is_not_null().mean()).sort("action")
    assert so_far["bought_at"].diff()[1] > 0.02


def test_a_policy_for_dates_takes_the_next_logs_own_last_day():
    drawn, fresh = hastened(1000, 0), hastened(1000, 1).log
    policy = fnpg_cli.fit(drawn.log, **drawn.roles)
    later = fresh.with_columns(pl.col("shown_at", "bought_at") + pl.duration(days=364))
    found, expected = (fnpg_cli.evaluate(policy, log) for log in (later, fresh))
    assert found["roles"]["as_of"].startswith("2026-04") and found["observed"] == expected["observed"]
    assert set(policy.predict(fresh.drop("shown_at", "bought_at", "action"))["action"]) <= {"yes", "no"}


def test_weights_clusters_and_estimated_propensities_work_together():
    drawn, truth = durations(3000, 4), everyone("time")
    log = drawn.log.drop("propensity").with_columns(w=1 + 3 * (pl.col("need") > 0), home=pl.int_range(pl.len()) // 2)
    said = fnpg_cli.fit(log, weight="w", cluster="home", control="no", **drawn.roles).summary
    weighted = np.average(truth.means[:, 1] - truth.means[:, 0], weights=1 + 3 * (truth.log["need"].to_numpy() > 0))
    assert inside(said["effects"]["yes"], weighted) and not inside(said["effects"]["yes"], truth.effect)


def test_later_rows_limits_and_minimizing_work_as_for_any_reward():
    drawn = durations(4000, 5, chance=True)
    log = drawn.log.with_columns(day=pl.int_range(pl.len()) // 40)
    policy = fnpg_cli.fit(log, time="day", minimize=True, capacity={"yes": 0.3}, **drawn.roles)
    given = (policy.predict(log)["action"] == "yes").to_numpy()
    assert given.mean() == pytest.approx(0.3, abs=0.04) and (log["need"].to_numpy()[given] > 0).mean() > 0.9
    assert inside(policy.summary["value"], drawn.means[np.arange(len(log)), 1 * given].mean())


def test_the_churn_world_is_learned_and_its_effects_are_right():
    drawn, truth = draw("churn", 6000), population("churn", 10_000)
    policy = fnpg_cli.fit(drawn.log, reward="days", event="churned", horizon=365)
    assert truth.regret(policy.predict(truth.features)["action"]) < 0.15
    for place, action in enumerate(truth.actions[1:], 1):
        assert inside(policy.summary["effects"][action], np.mean(truth.means[:, place] - truth.means[:, 0]))


def test_a_policy_for_the_time_is_not_judged_on_the_chance():
    with pytest.raises(FnpgError, match="--chance must be as it was"):
        fnpg_cli.evaluate(fitted("time"), durations(500, 1).log, chance=True)
