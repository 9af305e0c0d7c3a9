"""A planned split is tested as experiment platforms test it."""

import numpy as np
import polars as pl
import pytest
from making import codes
from scipy.stats import chisquare

import fnpg_cli
from fnpg_cli.flaws.audit import wrong_totals
from fnpg_cli.logs.log import Log


def log_of(action, propensity, weight=None):
    labels, nothing = tuple("abcde"[: action.max() + 1]), np.zeros((len(action), 0), np.float32)
    return Log((), labels, nothing, action, np.zeros(len(action)), propensity, weight)


@pytest.mark.parametrize("planned", [[0.5, 0.5], [0.9, 0.1], [1 / 3] * 3, [0.1, 0.2, 0.3, 0.4]])
def test_it_is_pearsons_test_at_one_in_a_thousand(planned):
    rng, planned, verdicts = np.random.default_rng(0), np.array(planned), set()
    for _ in range(60):
        counts = rng.multinomial(8000, rng.dirichlet(1500 * planned))
        action = np.arange(len(planned)).repeat(counts)
        verdicts.add(expected := chisquare(counts, 8000 * planned).pvalue < 0.001)
        assert bool(wrong_totals(log_of(action, planned[action]))) == expected
    assert verdicts == {True, False}


def test_strata_and_weights_raise_no_more_alarms_but_a_loss_is_seen():
    rng, alarms = np.random.default_rng(0), np.zeros(2)
    for _ in range(300):
        chance, weight = rng.choice([0.1, 0.5, 0.8], 4000), rng.choice([1.0, 3.0], 4000)
        action = 1 * (rng.random(4000) < chance)
        log = log_of(action, np.where(action, chance, 1 - chance), weight)
        alarms += [bool(wrong_totals(one)) for one in (log, log.take(rng.random(4000) > 0.25 * action))]
    assert alarms[0] <= 2 and alarms[1] >= 270


@pytest.mark.parametrize(("counts", "stated"), [([100_000] * 3, [0.33] * 3), ([50_000, 250_000], [0.17, 0.83])])
def test_a_rounded_share_is_no_mismatch(counts, stated):
    action = np.arange(len(counts)).repeat(counts)
    assert not wrong_totals(log_of(action, np.array(stated)[action]))


def test_every_row_counts_and_not_only_the_sample(monkeypatch):
    monkeypatch.setattr("fnpg_cli.flaws.audit._SAMPLE_ROWS", 500)
    rng = np.random.default_rng(0)
    log = pl.DataFrame({"action": np.repeat(["a", "b"], [10_300, 9_700]), "reward": rng.normal(size=20_000)})
    (warning,) = fnpg_cli.ingest(log, propensity=0.5)["warnings"]
    assert "'b' was logged 3% less often" in warning["message"]
    assert not codes(fnpg_cli.ingest(log.tail(-400), propensity=0.5))


def test_clusters_are_counted_and_not_their_rows():
    rng = np.random.default_rng(0)
    school = np.arange(60).repeat(np.tile([30, 70], 30))
    log = pl.DataFrame({"school_id": school, "action": school % 2, "reward": rng.normal(size=len(school))})
    for roles in ({}, {"cluster": "school_id"}):
        assert not codes(fnpg_cli.ingest(log, propensity=0.5, **roles))
