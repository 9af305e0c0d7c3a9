import datetime as dt
import tracemalloc
from functools import cache

import numpy as np
import polars as pl
import pytest
from making import codes, inside, two_way, two_way_policy
from scipy.stats import norm

import fnpg_cli
from fnpg_cli import FnpgError
from fnpg_cli.evaluation.effects.actions import EffectSums
from fnpg_cli.evaluation.effects.targeting import Priorities, TargetingSums
from fnpg_cli.evaluation.sums import total
from fnpg_cli.evaluation.value.estimation import Estimation
from fnpg_cli.evaluation.value.tally import POLICY, Tally
from fnpg_cli.logs.actions import ActionSet
from fnpg_cli.logs.layout import Breakdown
from fnpg_cli.logs.log import Feature
from fnpg_cli.nuisance.scored_rows import ScoredRows

AUTOC_OF_A_NORMAL = 0.9032  # the mean of -log(1 - cdf(x)) x


def scored(rng, means, weight=None, unit=None):
    """Actions drawn evenly, and a reward model that knows nothing."""
    rows, actions = means.shape
    action, weight = rng.integers(actions, size=rows), np.ones(rows) if weight is None else weight
    gain, unit = means[np.arange(rows), action] + rng.normal(size=rows), np.arange(rows) if unit is None else unit
    return ScoredRows(
        action, gain, np.full(rows, 1 / actions), weight, unit, 0.1 * np.ones(means.shape), actions, np.zeros(2)
    )


def taken(rows, some):
    columns = rows.action, rows.gain, rows.propensity, rows.weight, rows.unit, rows.predicted
    return ScoredRows(*(column[some] for column in columns), rows.actions, rows.at_ends)


def estimation(rows):
    return Estimation(Tally.of(rows, {POLICY: np.full(rows.predicted.shape, 1 / rows.actions)}, np.zeros(0)))


def effects(rows, eligible=None):
    return EffectSums.of(rows, eligible, 0, np.zeros(len(rows), int), 1)


def targeting(rows, logits):
    sums = TargetingSums.of(rows, logits, Priorities.of(logits, rows.weight, 0))
    return sums.targeting(estimation(rows), effects(rows))


@pytest.mark.parametrize("seed", range(3))
def test_effects_match_a_naive_mean_in_any_batches(seed):
    rng = np.random.default_rng(seed)
    rows, level = scored(rng, rng.normal(size=(300, 3)), rng.uniform(0.5, 3, 300)), rng.integers(2, size=300)
    eligible = (rng.random((300, 3)) < 0.8) | (rows.action[:, None] == np.arange(3))
    parts = [
        EffectSums.of(taken(rows, half), eligible[half], 1, level[half], 2) for half in (slice(70), slice(70, None))
    ]
    found = total(parts).effects(estimation(rows), level=1)
    assert set(found) == {0, 2}
    for action, effect in found.items():
        some = (level == 1) & eligible[:, action] & eligible[:, 1]
        gap = ((rows.action == action) * 1.0 - (rows.action == 1)) * (rows.gain - 0.1) * 3
        assert effect.estimate == pytest.approx(np.average(gap[some], weights=rows.weight[some]))


def test_copies_of_a_cluster_narrow_no_interval():
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    rows, logits, copies = scored(rng, np.c_[0 * x, x]), np.c_[0 * x, x], np.repeat(np.arange(400), 5)

    def widths(scored, own_logits):
        return [
            effects(scored).effects(estimation(scored))[1].interval().width,
            targeting(scored, own_logits).autoc.interval().width,
        ]

    assert widths(taken(rows, copies), logits[copies]) == pytest.approx(
        widths(rows, logits), rel=0.1
    )  # and not 1 / sqrt(5)


def test_a_group_that_never_got_an_action_says_nothing_of_its_effect():
    rows = scored(np.random.default_rng(0), np.zeros((2000, 2)))
    level = ((rows.action == 0) & (np.arange(2000) < 600)).astype(int)
    found = EffectSums.of(rows, None, 0, level, 2).effects(estimation(rows), level=1)[1].interval()
    assert found.width > np.ptp(rows.gain)


@pytest.mark.parametrize("levels", [4000, 4])
def test_autoc_is_the_mean_of_the_toc_over_every_rank(levels):
    """As grf defines it: rows that tie share their mean score."""
    rng = np.random.default_rng(1)
    priority = rng.integers(levels, size=4000) / levels
    rows = scored(rng, np.c_[np.zeros(4000), 1 + 2 * priority])
    table = pl.DataFrame({"priority": priority, "gap": rows.scores[:, 1] - rows.scores[:, 0]})
    gaps = table.with_columns(pl.col("gap").mean().over("priority")).sort("priority", descending=True)["gap"].to_numpy()
    toc, found = np.cumsum(gaps) / np.arange(1, 4001) - gaps.mean(), targeting(rows, np.c_[np.zeros(4000), priority])
    assert found.autoc.estimate == pytest.approx(toc.mean(), abs=0.004)
    assert [gain.estimate for gain in found.gains] == pytest.approx(toc[399::400] * found.shares, abs=1e-9)


@pytest.mark.parametrize("varying", [False, True])
def test_autoc_covers_the_truth_and_unequal_actions_are_no_heterogeneity(varying):
    covered = []
    for seed in range(120):
        rng = np.random.default_rng(seed)
        x, z = rng.normal(size=(2, 500))
        means = np.c_[0 * x, 3 + x] if varying else np.tile([0.0, 2.0, -1.0], (500, 1))
        found = targeting(scored(rng, means), np.c_[0 * x, x] if varying else np.c_[0 * x, x, z / 3]).autoc.interval()
        covered.append(found.lower <= varying * AUTOC_OF_A_NORMAL <= found.upper)
    assert 0.92 <= np.mean(covered) < 1


@pytest.mark.parametrize(
    ("actions", "control"),
    [
        (("Mens E-Mail", "No E-Mail", "Womens E-Mail"), "No E-Mail"),
        (("no offer", "Control group", "novel"), "Control group"),
        (("10", "0.0", "5"), "0.0"),
        (("true", "false", "x"), "false"),
        (("normal", "note", "uncontrolled"), "normal"),  # the commonest
    ],
)
def test_the_control_is_known_by_its_name(actions, control):
    action_set = ActionSet(actions, (3, 2, 1))
    assert actions[action_set.control()] == control and action_set.control(actions[2]) == 2


@pytest.mark.parametrize(
    ("feature", "values", "labels"),
    [
        (Feature("n", "number"), [0.1, 7, 0.1, np.nan], ["0.1", "7", "0.1", "(missing)"]),
        (Feature("n", "number"), range(1, 101), [f"> {n} to {n + 20}" for n in (20, 40, 60) for _ in range(20)]),
        (Feature("n", "number"), [0] * 99 + list(range(20)), ["<= 0"] * 100 + ["> 0"] * 19),
        (Feature("b", "boolean"), [1, 0], ["true", "false"]),
        (
            Feature("c", "category", ("(missing)", *map(str, range(60)))),
            [0, np.nan, 55],
            ["(missing)", "((missing))", "(other)"],
        ),
        (Feature("d (time)", "number", (), "d", "time"), [20454, 20455.5], ["2026-01-01", "2026-01-02 12:00"]),
    ],
)
def test_groups_are_values_or_quantiles(feature, values, labels):
    column = np.array(values, np.float64)
    breakdown = Breakdown(feature).settled(column)
    found = [breakdown.labels[place] for place in breakdown.groups(column)]
    assert found == (["<= 20"] * 20 + labels + ["> 80"] * 20 if len(column) == 100 else labels)


@cache
def grouped():
    """Lower is better here, and the second action lowers the reward by x."""
    log = two_way(2000).with_columns(reward=-pl.col("reward"), side=pl.col("z") > 0)
    return fnpg_cli.fit(log, minimize=True, by=["x", "side"], ignore="side", control="left", cost={"right": 0.1})


def test_effects_groups_and_targeting_on_a_known_log():
    summary = grouped().summary
    edges = norm.ppf(np.linspace(0, 1, 6))
    assert summary["control"] == "left" and list(summary["effects"]) == ["right"]
    assert inside(summary["effects"]["right"], 0.1) and inside(summary["targeting"]["autoc"], AUTOC_OF_A_NORMAL)
    groups = list(summary["groups"]["x"].values())
    means = 5 * -np.diff(norm.pdf(edges))
    assert [group["effects"]["right"]["estimate"] for group in groups] == pytest.approx(0.1 - means, abs=0.13)
    assert (groups[0]["action_shares"]["right"], groups[4]["action_shares"]["right"]) == (0, 1)
    for levels in summary["groups"].values():
        whole = sum(group["rows"] * group["lift"]["estimate"] for group in levels.values()) / 2000
        assert whole == pytest.approx(summary["lift"]["logging"]["estimate"])
    assert summary["targeting"]["helps"] and "many_groups" in codes(summary) and summary["features"] == ["x", "z"]


def test_a_fresh_log_gives_them_too_and_a_fixed_rule_has_no_ranking():
    fresh = two_way(1500, 5).rename({"x": "X"})
    found = fnpg_cli.evaluate(two_way_policy(), fresh, by="X", control="left")
    assert inside(found["targeting"]["autoc"], AUTOC_OF_A_NORMAL) and len(found["groups"]["X"]) == 5
    assert found["value"] == fnpg_cli.evaluate(two_way_policy(), fresh)["value"] and "many_groups" not in codes(found)
    fixed = fnpg_cli.evaluate("always=right", fresh, control="right")
    assert fixed["targeting"] is None and inside(fixed["effects"]["left"], 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "reward"}, "the reward and in --by"),
        ({"by": "z", "outcome": "z"}, "an outcome and in --by"),
        ({"by": "town"}, "no column 'town'"),
        ({"control": "none"}, "--control names the action 'none'"),
    ],
)
def test_what_cannot_be_compared_is_refused(options, message):
    with pytest.raises(FnpgError, match=message):
        fnpg_cli.fit(two_way(50), **options)


def test_scores_are_the_expected_rewards_before_costs():
    rows = two_way(500, 3)
    scores = grouped().predict(rows, scores=True)
    assert scores["q_left"].abs().mean() < 0.1 and (scores["q_right"] + rows["x"]).abs().mean() < 0.1
    assert ((scores["q_right"] + 0.1 < scores["q_left"]) == (scores["action"] == "right")).all()
    assert "q_left" not in grouped().predict(rows).columns


@pytest.mark.parametrize("options", [{"policy_class": "linear"}, {"method": "paper"}])
def test_scores_are_calibrated_whatever_the_logits(options):
    rows, level = two_way(2000, 3), 50 + 2 * (pl.col("z") > 0)
    log = two_way(2000).with_columns(reward=pl.col("reward") + level)
    scores = fnpg_cli.fit(log, **options).predict(rows, scores=True)
    slope, intercept = np.polyfit(scores["q_right"] - scores["q_left"], rows["x"], 1)
    assert (slope, intercept) == pytest.approx((1, 0), abs=0.12)
    assert np.polyfit(scores["q_left"] - 51, rows.select(level - 51).to_series(), 1) == pytest.approx((1, 0), abs=0.15)


def test_groups_have_their_exact_values():
    place = pl.int_range(240) % 4
    log = two_way(240).with_columns(
        day=20240101 + place,
        sent=dt.datetime(2024, 1, 1, 9) + pl.duration(seconds=place * 30),
        rate=((place + 1) / 10).cast(pl.Float32),
    )
    groups = fnpg_cli.evaluate("always=left", log, by=["day", "sent", "rate"], features="x")["groups"]
    assert {column: list(levels) for column, levels in groups.items()} == {
        "day": ["20240101", "20240102", "20240103", "20240104"],
        "sent": [f"2024-01-01 {time}" for time in ("09:00", "09:00:30", "09:01", "09:01:30")],
        "rate": ["0.1", "0.2", "0.3", "0.4"],
    }
    assert {group["rows"] for levels in groups.values() for group in levels.values()} == {60}


def test_the_shares_of_groups_and_limits_are_those_of_the_policy_in_the_file():
    """In so noisy a log the folds' own policies disagree with it."""
    log = two_way(400, 3, noise=4).with_columns(side=pl.col("z") > 0)
    policy = fnpg_cli.fit(log, by="side", capacity={"right": 0.99})
    given = log.with_columns(right=policy.predict(log)["action"] == "right")
    for side, share in given.group_by("side").agg(pl.mean("right")).iter_rows():
        group = policy.summary["groups"]["side"][str(side).lower()]
        assert group["action_shares"]["right"] == pytest.approx(share, abs=0.02)  # but for the lots
    assert policy.summary["limits"]["capacity right"]["use"]["estimate"] == pytest.approx(given["right"].mean())


def test_the_memory_of_outcomes_and_groups_follows_the_rows():
    rng = np.random.default_rng(0)
    more = {f"{kind}{place}": rng.integers(12 if kind == "g" else 2, size=120) for kind in "og" for place in range(8)}
    log, names = two_way(120).with_columns(**more), list(more)
    fnpg_cli.evaluate("always=left", log, features="x")  # so that no import is counted
    tracemalloc.start()
    try:
        fnpg_cli.evaluate("always=left", log, features="x", outcome=names[:8], by=names[8:])
        assert tracemalloc.get_traced_memory()[1] < 15e6  # with a sum for every possible group, it takes over 60 MB
    finally:
        tracemalloc.stop()
