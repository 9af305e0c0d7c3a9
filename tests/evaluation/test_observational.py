"""Hidden confounding and the models' own error, against formulas and known truth."""

import numpy as np
import polars as pl
import pytest
from flawed import WORLDS
from making import as_log, codes, inside
from scipy import stats
from scipy.special import expit

import fnpg_cli
from fnpg_cli.core.arrays import one_hot
from fnpg_cli.evaluation.interval import Estimate
from fnpg_cli.evaluation.sensitivity import strongest_confounder
from fnpg_cli.evaluation.value.estimation import Estimation, allowed_for
from fnpg_cli.evaluation.value.tally import POLICY, Tally
from fnpg_cli.nuisance.reward.components import components_for
from fnpg_cli.nuisance.scored_rows import ScoredRows


def observed(rows, seed=0):
    """Treatment is worth 0.5. Only `need` sways both it and the reward."""
    rng = np.random.default_rng(seed)
    need, whim, wealth = rng.normal(size=(3, rows))
    chance = expit(0.6 * need + 0.6 * whim)
    treated = 1 * (rng.random(rows) < chance)
    reward = need + 2 * wealth + 0.5 * treated + rng.normal(size=rows)
    return pl.DataFrame({"need": need, "whim": whim, "wealth": wealth, "action": treated, "reward": reward}), chance


@pytest.mark.parametrize("seed", range(3))
def test_a_confounder_of_the_robustness_value_would_just_erase_the_lift(seed):
    (log, chance), rows = observed(2000, seed), 2000
    treated, reward = log["action"].to_numpy(), log["reward"].to_numpy()
    predicted = (log["need"] + 2 * log["wealth"]).to_numpy()[:, None] + np.array([0, 0.5])
    logged, estimated = np.where(treated, chance, 1 - chance), np.column_stack([1 - chance, chance])
    scored = ScoredRows(treated, reward, logged, np.ones(rows), np.arange(rows), predicted, 2, np.zeros(2), estimated)
    found = Estimation(Tally.of(scored, {POLICY: one_hot(np.ones(rows, int), 2)}, np.zeros(0)))
    lift = found.lift_over_logging().estimate
    strength = found.sensitivity(None).robustness_value(lift)

    representer = treated / chance - 1
    nu_squared = np.mean(2 * ((1 / chance - 1) - representer) - representer**2)
    sigma_squared = np.mean((reward - predicted[np.arange(rows), treated]) ** 2)
    assert np.sqrt(strength**2 / (1 - strength) * sigma_squared * nu_squared) == pytest.approx(lift)


def test_the_benchmark_sways_both_action_and_reward():
    assert strongest_confounder(as_log(observed(4000)[0]), 0).feature == "need"
    assert strongest_confounder(as_log(observed(4000)[0].drop("need")), 0).strength < 0.03


def test_an_easy_observational_log_keeps_its_verdict_and_says_how_robust_it_is():
    log, chance = observed(4000)
    found = fnpg_cli.evaluate("always=1", log)
    assert inside(found["lift"]["logging"], 0.5 * (1 - chance.mean())) and found["verdict"]["beats_logging"]
    assert codes(found) == {"estimated_propensity"}
    assert 0 < found["sensitivity"]["robustness_value_lower"] < found["sensitivity"]["robustness_value"] < 0.3


def test_what_the_models_miss_widens_the_interval():
    policy = fnpg_cli.fit(WORLDS["hard-to-model"]().log)
    assert inside(policy.summary["lift"]["logging"], 0) and policy.summary["sensitivity"]["model_error"] > 0
    assert policy.summary["lift"]["logging"]["estimate"] < 0.15  # all of it bias


def test_a_fresh_log_gets_models_that_remove_more_of_its_confounding(monkeypatch):
    """The true effect is 0. Logs differ more than the models do, so both kinds of model get the same two."""

    def confounded(seed):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(2000, 4))
        pattern = np.sin(x.sum(axis=1))
        mailed = rng.random(2000) < 0.5 + 0.35 * pattern
        return pl.DataFrame(x).with_columns(action=mailed * 1, reward=2 * pattern + rng.normal(0, 0.5, 2000))

    def false_effects():
        logs = map(confounded, range(2))
        return [fnpg_cli.evaluate("always=1", log, against="always=0")["lift"]["against"] for log in logs]

    found = false_effects()
    monkeypatch.setattr("fnpg_cli.nuisance.stacker.components_for", lambda *given: components_for(*given[:-1], False))
    thorough, quick = (np.mean([lift["estimate"] for lift in lifts]) for lifts in (found, false_effects()))
    assert all(inside(lift, 0) for lift in found)
    assert thorough < 0.2 and thorough < quick - 0.06  # the quick models suit logged propensities


def test_a_fresh_log_that_is_hard_to_model_keeps_little_of_its_confounding():
    log = WORLDS["hard-to-model"]().log
    lift = fnpg_cli.evaluate("always=mail", log, against="always=none")["lift"]["against"]
    assert inside(lift, 0) and lift["estimate"] < 0.3


@pytest.mark.parametrize("bias", [0, 0.5, 1, 3, 100])
def test_the_widened_interval_just_covers_with_that_bias(bias):
    estimate = Estimate.of_ratio(np.tile([-1.0, 1.0], 10_000), np.ones(20_000), 0, 0)
    error = estimate.interval().width / (2 * stats.norm.ppf(0.975))
    half = stats.norm.ppf(0.975) + (allowed_for(estimate, bias * error).below.shift - estimate.below.shift) / error
    assert 0.95 - 1e-6 < stats.norm.cdf(half - bias) - stats.norm.cdf(-half - bias) < (0.951 if bias < 30 else 0.976)
