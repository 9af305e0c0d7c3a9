import numpy as np
import polars as pl
import pytest
from making import two_way, two_way_policy
from scipy.stats import norm

import fnpg_cli
from fnpg_cli.constraints.limits import Limits
from fnpg_cli.diagnosis.expected_gains import ExpectedGains
from fnpg_cli.diagnosis.headroom import UPPER_ERRORS, Headroom, widest_gap
from fnpg_cli.evaluation.interval import Interval
from fnpg_cli.report.findings import headroom_words

GRID = pl.DataFrame({"x": norm.ppf((np.arange(2000) + 0.5) / 2000), "z": np.random.default_rng(0).normal(size=2000)})


def expected(margin, error, capacity=None, barred=False):
    """The second action is believed to be `margin` worse, give or take a normal `error`."""
    rows = len(GRID)
    gains, errors = np.tile([0.0, -margin], (rows, 1)), np.zeros((1, rows, 2))
    errors[0, :, 1] = error * GRID["x"]
    allowed, limits = np.tile([True, not barred], (rows, 1)), Limits.of("ab", capacities=capacity)
    return ExpectedGains(gains, errors, gains, errors, gains, allowed, np.ones(rows), limits, limits.usage[None], 0.01)


def left(policy):
    return policy.summary["regret"]["headroom"]


@pytest.mark.parametrize(("margin", "error"), [(0.0, 1.0), (0.5, 1.0), (1.0, 0.7)])
def test_it_is_the_expected_value_of_knowing_the_truth(margin, error):
    def worth(size):
        return size * norm.pdf(margin / size) - margin * norm.cdf(-margin / size)

    found = Headroom.of(expected(margin, error), False, 3.0, np.inf)
    assert (found.estimate, found.upper) == pytest.approx((3 * worth(error), 3 * worth(UPPER_ERRORS * error)), rel=0.01)
    assert widest_gap(expected(margin, error)) * 3 >= found.upper
    assert Headroom.of(expected(margin, error), False, 3.0, 0.01).upper == 0.01


def test_the_best_policy_keeps_the_limits_and_the_eligibility():
    within = Headroom.of(expected(0.5, 1.0, {"b": 0.1}), False, 1.0, np.inf)
    assert within.estimate == pytest.approx(norm.pdf(norm.ppf(0.9)) - 0.05, rel=0.02)
    assert Headroom.of(expected(0.5, 1.0, barred=True), False, 1.0, np.inf).upper == 0


def test_pooled_partitions_lie_on_the_same_curve():
    one = Headroom(1.0, 3.0, 0.8, 0.2, False)
    four = one.pooled(4)
    assert one.pooled(1) == one and one.estimate - four.estimate == pytest.approx(one.gain(4))
    assert one.gain(4) + four.gain(2) == pytest.approx(one.gain(8))


def test_a_loss_that_the_log_shows_is_left_to_gain():
    found = Headroom(1.0, 3.0, 0.8, None, False)
    assert found.at_least(Interval(2, -1, 5)) == found
    assert found.at_least(Interval(3, 1, 5)) == Headroom(3, 5, 0.8, None, False)


def test_it_covers_the_true_regret_and_more_rows_bring_part_of_it():
    policy, x = two_way_policy(), GRID["x"].to_numpy()
    true = np.mean(np.abs(x) * ((policy.predict(GRID)["action"] == "right").to_numpy() != (x > 0)))
    found, more = left(policy), policy.summary["regret"]["more_rows"]
    assert true <= found["upper"] < 0.05 and not found["rough"] and found["class_gap"] is None
    assert [point["rows"] for point in more] == [1200, 2400, 6000]
    assert 0 < more[0]["gain"] < more[1]["gain"] < more[2]["gain"] < found["estimate"] < found["upper"]
    assert policy.summary["regret"]["trivial_bound"] == pytest.approx(np.abs(x).mean(), rel=0.2)


def test_it_is_in_reward_units_whichever_way_is_better():
    costly = fnpg_cli.fit(two_way().with_columns(reward=7 - 100 * pl.col("reward")), minimize=True)
    assert left(costly)["upper"] == pytest.approx(100 * left(two_way_policy())["upper"], rel=1e-3)


def test_a_log_that_shows_nothing_gets_a_wide_figure_and_copies_do_not_narrow_it():
    log = two_way(150, noise=20).with_row_index("person")
    policy, copied = fnpg_cli.fit(log, ignore="person"), fnpg_cli.fit(pl.concat([log] * 6), cluster="person")
    assert left(policy)["rough"] and left(policy)["upper"] > 0.4  # all that there is to gain
    assert "too small to tell" in headroom_words(policy.summary)[0]
    assert left(copied)["upper"] > 0.7 * left(policy)["upper"]


def test_the_linear_class_says_what_it_gives_up_and_promises_no_cure_from_rows():
    log = two_way(3000, noise=0.3)
    second, x = pl.col("action") == "right", pl.col("x")
    policy = fnpg_cli.fit(
        log.with_columns(reward=pl.col("reward") + second * (x.abs() - x - 0.8)), policy_class="linear"
    )
    effect = GRID["x"].abs().to_numpy() - 0.8
    true = np.mean(effect.clip(0) - effect * (policy.predict(GRID)["action"] == "right").to_numpy())
    assert left(policy)["class_gap"] == pytest.approx(true, rel=0.25)
    assert policy.summary["regret"]["more_rows"][-1]["gain"] < true / 2
    assert "linear class itself gives up" in headroom_words(policy.summary)[-1]


def test_what_only_an_adjusted_column_could_earn_is_not_left_to_gain():
    found = left(fnpg_cli.fit(two_way(1500), adjust="x", policy_class="linear"))
    assert found["class_gap"] < 0.05 and found["estimate"] < 0.15  # a policy that saw x would gain 0.4
