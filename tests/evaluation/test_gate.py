"""The gate obeys the verdict, and a sound log keeps its verdict."""

import numpy as np
import polars as pl
import pytest
from making import codes, fnpg, fnpg_json, inside, two_way, two_way_policy

import fnpg_cli
from fnpg_cli import FnpgError

FRESH = two_way(2000, 1)


def test_a_sound_log_passes():
    found = fnpg_cli.evaluate(two_way_policy(), FRESH, require_lift=0)
    assert found["verdict"] == {"trusted": True, "beats_logging": True, "personalizing_pays": True, "reasons": []}
    assert found["gate"]["met"] and "sensitivity" not in found


@pytest.mark.parametrize(
    ("code", "log", "roles"),
    [
        ("training_log", two_way(), {}),
        ("propensity_mismatch", FRESH, {"propensity": 0.2}),
        ("propensity_all_one", FRESH.with_columns(propensity=1.0), {}),
        ("leaking_reward", FRESH.with_columns(z=pl.col("reward") * 2), {}),
        ("leaking_feature", FRESH.with_columns(z=pl.col("z") + (pl.col("action") == "left")), {}),
        ("constant_reward", FRESH.with_columns(reward=1.0), {}),
    ],
)
def test_a_withdrawn_verdict_closes_the_gate_unless_it_is_allowed(code, log, roles):
    closed = fnpg_cli.evaluate(two_way_policy(), log, require_lift=-9, **roles)
    reasons = closed["verdict"]["reasons"]
    assert code in reasons and not closed["gate"]["met"] and not closed["verdict"]["beats_logging"]
    opened = fnpg_cli.evaluate(two_way_policy(), log, require_lift=-9, allow=reasons, **roles)
    assert opened["gate"]["met"] and code in codes(opened) and opened["value"] == closed["value"]


def test_the_command_exits_with_3_and_fit_stores_what_it_allows(tmp_path):
    for name, allow in (("plain", ()), ("allowing", "propensity_of_treated")):
        fnpg_cli.fit(two_way(), propensity=0.4, allow=allow, policy_class="linear").save(tmp_path / name)
    closed = fnpg("evaluate", "plain", "--require-lift", 0, cwd=tmp_path, status=3)
    assert "--allow propensity_of_treated" in " ".join((closed.stdout + closed.stderr).split())
    assert fnpg_json("evaluate", "allowing", "--require-lift", 0, cwd=tmp_path)["gate"]["met"]


def test_an_unknown_code_is_refused():
    with pytest.raises(FnpgError, match="leaking_reward"):
        fnpg_cli.evaluate(two_way_policy(), allow="leaking_rewards")


def test_one_action_for_everyone_has_no_lift_over_that_action():
    log = two_way(400, 2).with_columns(reward=pl.col("z").shuffle(0) + 0.8 * (pl.col("action") == "right"))
    found = fnpg_cli.fit(log).summary
    assert found["action_shares"]["right"] == 1
    assert [found["lift"]["best_constant"][end] for end in ("lower", "estimate", "upper")] == [0, 0, 0]


def test_a_policy_that_is_always_right_keeps_its_verdict():
    log = FRESH.with_columns(best=pl.when(pl.col("x") > 0).then(pl.lit("right")).otherwise(pl.lit("left")))
    found = fnpg_cli.evaluate("column=best", log.with_columns(reward=1 * (pl.col("action") == pl.col("best"))))
    assert found["value"]["estimate"] == pytest.approx(1, abs=0.01) and found["verdict"]["trusted"]


def test_chance_imbalance_in_a_fair_trial_is_not_missing_support():
    """The arms differ by three standard errors, and a rare large reward makes the range wide."""
    rng, rows = np.random.default_rng(0), 10_000
    right = rng.permutation(rows) < rows / 2 - 150
    reward = rng.normal(size=rows) + 30 * (np.arange(rows) < 5)
    log = pl.DataFrame({"x": rng.normal(size=rows), "action": np.where(right, "right", "left"), "reward": reward})
    found = fnpg_cli.evaluate("always=right", log, propensity=0.5)
    assert found["overlap"]["unsupported_share"] == 0 and inside(found["lift"]["logging"], 0)
    assert found["lift"]["logging"]["upper"] - found["lift"]["logging"]["lower"] < 0.07


def test_a_few_decisions_for_an_action_that_the_log_lacks_are_missing_support():
    log = FRESH.filter(pl.col("x") > -0.15).head(400).with_columns(pl.col("action").replace("left", "middle"))
    found = fnpg_cli.evaluate(two_way_policy(), log)
    assert 0 < found["overlap"]["unsupported_share"] == pytest.approx(found["action_shares"]["left"])
    assert found["action_shares"]["left"] < 0.15, "too few for the mean importance weight to show"


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_log_drawn_by_predict_is_honest_under_any_seed(seed):
    """It must be large enough for the inspection to take a sample."""
    rows = two_way(130_000, 5).select("x", "z")
    drawn = two_way_policy().predict(rows, sample=True, seed=seed).select("action", "propensity")
    assert fnpg_cli.ingest(rows.hstack(drawn).with_columns(reward=pl.col("x").shuffle(0)))["warnings"] == []
