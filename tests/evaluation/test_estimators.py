"""Each estimator against a naive loop, and each interval against known truth."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from fnpg_cli.core.arrays import one_hot
from fnpg_cli.evaluation.interval import Estimate, Interval
from fnpg_cli.evaluation.result import CROSS_FITTED_SPREAD
from fnpg_cli.evaluation.sums import total
from fnpg_cli.evaluation.value.estimation import Estimation
from fnpg_cli.evaluation.value.tally import AGAINST, POLICY, Tally
from fnpg_cli.nuisance.scored_rows import ScoredRows


def estimators(action, gain, propensity, predicted, policies, weight=None, unit=None, cuts=()):
    rows = len(action)
    weight, unit = np.ones(rows) if weight is None else weight, np.arange(rows) if unit is None else unit
    columns, tallies = (action, gain, propensity, weight, unit, predicted), []
    for batch in np.split(np.arange(rows), cuts):
        scored = ScoredRows(*(column[batch] for column in columns), policies["value"].shape[1], np.zeros(2))
        tallies.append(
            Tally.of(scored, {POLICY: policies["value"][batch], AGAINST: policies["against"][batch]}, np.zeros(0))
        )
    return Estimation(total(tallies))


def lifts(found):
    return found.lift(found.tally.policies[AGAINST]), found.lift_over_logging()


def inside(interval, value):
    return interval.lower <= value <= interval.upper


@pytest.mark.parametrize("seed", range(5))
def test_estimators_match_naive_loops(seed):
    rng, rows = np.random.default_rng(seed), 200
    action, gain, propensity = rng.integers(3, size=rows), rng.normal(size=rows), rng.uniform(0.1, 0.6, rows)
    predicted, weight, (policy, other) = (
        rng.normal(size=(rows, 3)),
        rng.uniform(0.5, 2, rows),
        rng.dirichlet([1] * 3, (2, rows)),
    )
    found = estimators(action, gain, propensity, predicted, {"value": policy, "against": other}, weight, cuts=(7, 90))

    def naive(chances):
        sums = dict.fromkeys(("dm", "dr", "ips", "ratio", "square"), 0.0)
        for i in range(rows):
            ratio, direct = (
                chances[i][action[i]] / propensity[i],
                sum(chances[i][a] * predicted[i][a] for a in range(3)),
            )
            sums["dm"] += weight[i] * direct
            sums["dr"] += weight[i] * (direct + ratio * (gain[i] - predicted[i][action[i]]))
            sums["ips"] += weight[i] * ratio * gain[i]
            sums["ratio"] += weight[i] * ratio
            sums["square"] += (weight[i] * ratio) ** 2
        return {name: total / weight.sum() for name, total in sums.items()}

    plain = naive(policy)
    assert found.by("dm") == pytest.approx(plain["dm"])
    assert found.by("dr").estimate == pytest.approx(plain["dr"])
    assert found.by("ips").estimate == pytest.approx(plain["ips"])
    assert found.by("snips").estimate == pytest.approx(plain["ips"] / plain["ratio"])
    assert lifts(found)[0].estimate == pytest.approx(plain["dr"] - naive(other)["dr"])
    assert lifts(found)[1].estimate == pytest.approx(plain["dr"] - np.average(gain, weights=weight))
    assert found.overlap().effective_rows == pytest.approx(plain["ratio"] ** 2 / plain["square"] * weight.sum())


def uniform_log(rng, gains, chance=0.5, **options):
    """Action 0, logged with this chance, is the one evaluated; the reward model knows nothing."""
    action = (rng.random(len(gains)) >= chance).astype(int)
    policy, propensity = one_hot(0 * action, 2), np.where(action, 1 - chance, chance)
    return estimators(
        action, gains, propensity, np.zeros((len(gains), 2)), {"value": policy, "against": policy}, **options
    )


def test_interval_is_the_normal_one_where_that_is_valid():
    values = np.random.default_rng(0).normal(size=20_000)
    for confidence in (0.8, 0.95, 0.99):
        found = Estimate.of_ratio(values, np.ones(20_000), 4, 4).interval(confidence)
        expected = stats.norm.interval(confidence, values.mean(), stats.sem(values))
        assert (found.lower, found.upper) == pytest.approx(expected, abs=3e-4)


@pytest.mark.parametrize("events", [0, 1, 5, 40])
def test_upper_limit_of_a_rate_is_between_jeffreys_and_clopper_pearson(events):
    upper = Estimate.of_ratio(1.0 * (np.arange(2000) < events), np.ones(2000), 0, 1).interval().upper
    assert (
        stats.beta.ppf(0.975, events + 0.5, 2000 - events) <= upper <= stats.beta.ppf(0.975, events + 1, 2000 - events)
    )


@pytest.mark.parametrize(
    ("draw", "mean", "chance"),
    [
        (lambda rng: 1.0 * (rng.random(1500) < 0.004), 0.004, 0.5),
        (lambda rng: rng.lognormal(0, 2, 1000), np.exp(2), 0.5),
        (lambda rng: 1.0 * (rng.random(1000) < 0.3), 0.3, 0.008),
        (lambda rng: 1.0 * (rng.random(2000) < 0.15), 0.15, np.resize([0.9, 0.9, 0.02, 0.005], 2000)),
    ],
    ids=["rare rewards", "heavy tails", "large weights", "a few very large weights"],
)
def test_intervals_cover_where_the_normal_one_fails(draw, mean, chance):
    rng = np.random.default_rng(1)
    trials = [uniform_log(rng, draw(rng), chance) for _ in range(300)]
    assert np.mean([abs(found.by("dr").estimate - mean) <= 1.96 * found.standard_error() for found in trials]) < 0.92
    assert np.mean([inside(found.by("dr").interval(), mean) for found in trials]) >= 0.93


def test_intervals_respect_clusters():
    rng, unit = np.random.default_rng(2), np.arange(800) // 20
    draws = [rng.normal(size=40)[unit] + rng.normal(size=800) / 3 for _ in range(200)]
    assert np.mean([inside(uniform_log(rng, gains, unit=unit).by("dr").interval(), 0) for gains in draws]) >= 0.92
    assert np.mean([inside(uniform_log(rng, gains).by("dr").interval(), 0) for gains in draws]) < 0.7


@pytest.mark.parametrize("matches", [0, 1, 3])
def test_a_policy_that_hardly_matches_gets_nearly_the_whole_range(matches):
    action, gain = (np.arange(1000) >= matches).astype(int), np.arange(1000) % 2 * 1.0
    policies = {"value": one_hot(0 * action, 2), "against": one_hot(action, 2)}
    found = estimators(action, gain, np.full(1000, 0.5), np.full((1000, 2), 0.5), policies)
    for estimate in filter(None, (found.by("dr"), found.by("ips"), found.by("snips"), *lifts(found))):
        assert estimate.interval().upper - estimate.interval().lower > 0.9
    assert (found.by("snips") is None) == (matches == 0)


def test_a_policy_has_no_lift_over_itself():
    rng = np.random.default_rng(3)
    assert lifts(uniform_log(rng, rng.random(300)))[0].interval() == Interval(0, 0, 0)


def test_policies_learned_from_the_other_folds_noise_seldom_show_a_lift():
    """Each of 30 segments gets the action that did better on the other four folds. No action has an effect."""
    rng, claims = np.random.default_rng(0), []
    for _ in range(1500):
        gaps = rng.normal(size=(5, 30, 4))  # folds, segments, rows
        others = gaps.sum(axis=(0, 2)) - gaps.sum(axis=2)
        lift = Estimate.of_ratio((np.sign(others)[..., None] * gaps).ravel(), np.ones(gaps.size), 0, 0)
        claims.append([found.interval().lower > 0 for found in (lift, replace(lift, null_spread=CROSS_FITTED_SPREAD))])
    plain, cross_fitted = np.mean(claims, axis=0)
    assert plain > 0.045 and 0.01 < cross_fitted < 0.035


def test_a_tally_holds_any_number_of_named_policies_across_batches():
    rng = np.random.default_rng(0)
    action, gain, predicted = rng.integers(6, size=90), rng.normal(size=90), rng.normal(size=(90, 6))
    always = {name: np.eye(6)[place] for place, name in enumerate([POLICY, *"bcdef"])}

    def batch(rows):
        columns = action[rows], gain[rows], np.full(len(rows), 1 / 6), np.ones(len(rows)), rows, predicted[rows]
        policies = {name: np.tile(chances, (len(rows), 1)) for name, chances in always.items()}
        return Tally.of(ScoredRows(*columns, 6, np.zeros(2)), policies, np.zeros(0))

    found = Estimation(batch(np.arange(40)) + batch(np.arange(40, 90)))
    scores = predicted + 6 * (action[:, None] == np.arange(6)) * (gain[:, None] - predicted)
    lifts = [found.lift(found.tally.policies[name]).estimate for name in always]
    assert lifts == pytest.approx(scores[:, 0].mean() - scores.mean(axis=0))
