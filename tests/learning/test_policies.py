"""What `fit` learns, and what must not change it."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from making import as_log, codes, inside, trained, two_way, two_way_policy

import fnpg_cli
from fnpg_cli.models.terms import Linear, Trees
from fnpg_cli.nuisance.stacker import Stacker
from fnpg_cli.worlds.named import draw, population

NEW = two_way(2000, 9)


def accuracy(policy, best="right"):
    return ((policy.predict(NEW)["action"] == best) == (NEW["x"] > 0)).mean()


@pytest.mark.parametrize("method", ["debiased", "paper"])
@pytest.mark.parametrize("policy_class", ["tree", "linear"])
def test_every_class_and_method_learns(policy_class, method):
    policy = fnpg_cli.fit(two_way(2400 if method == "paper" else 600), policy_class=policy_class, method=method)
    assert accuracy(policy) > (0.75 if method == "paper" else 0.93)
    assert policy.summary["lift"]["best_constant"]["lower"] > 0
    assert inside(policy.summary["value"], (NEW["x"] * (policy.predict(NEW)["action"] == "right")).mean())


def test_linear_class_is_one_linear_function():
    policy = fnpg_cli.fit(two_way(), policy_class="linear")
    (term,) = policy._fitted.decider.function.terms
    chances = policy.predict(pl.DataFrame({"x": [0.0, 0.5, 7.0], "z": 0.0}))
    odds = np.log(chances["p_right"] / chances["p_left"]).to_numpy()
    assert isinstance(term, Linear)
    assert odds[2] - odds[0] == pytest.approx(14 * (odds[1] - odds[0]), rel=1e-3)


def test_a_policy_has_one_model_of_each_booster_and_none_of_the_cross_fitted_ones():
    step = pl.col("reward") + 2 * ((pl.col("action") == "right") * (pl.col("x").sign()))
    found = trained(as_log(two_way(1000).with_columns(reward=step)))
    model, start = found.nuisance.scores.model, found.policy.start
    assert sum(isinstance(term, Trees) for term in start.terms) == sum("trees" in name for name in model.deciding) > 0
    assert not {id(term) for term in start.terms} & {id(term) for bag in model.bags for term in bag}


def test_tree_class_finds_a_pure_interaction():
    truth, policy = population("interaction", 3000), fnpg_cli.fit(draw("interaction", 5000, 0).log)
    assert truth.regret(policy.predict(truth.features)["action"]) < 0.35


LOG, ROWS = draw("campaign", 500, 2).log, population("campaign", 1000).features
RENAMED = {"discount": "3", "free shipping": "null", "loyalty points": "007", "no offer": "7"}
CHANGES = {
    "shifted": lambda log: log.with_columns(pl.col("reward") - 1000),
    "rescaled": lambda log: log.with_columns(pl.col("reward") * 3.7e-5),
    "reordered": lambda log: log.select(log.columns[::-1]),
    "renamed": lambda log: log.with_columns(pl.col("action").replace(RENAMED)),
}


@cache
def original(options):
    return fnpg_cli.fit(LOG, **dict(options)).predict(ROWS)["action"]


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("options", [(), (("policy_class", "linear"), ("method", "paper"))])
def test_decisions_are_invariant(change, options):
    chosen = fnpg_cli.fit(CHANGES[change](LOG), **dict(options)).predict(ROWS.select(ROWS.columns[::-1]))["action"]
    assert original(options).n_unique() > 1
    assert (chosen == original(options).replace(RENAMED if change == "renamed" else {})).mean() > 0.995


def test_same_seed_gives_the_same_bytes_on_any_number_of_threads(tmp_path, monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda process: {0, 1}, raising=False)
    for name, options in {"a": {"threads": 1}, "b": {"threads": 2}, "c": {"seed": 1}}.items():
        fnpg_cli.fit(two_way(400), **options).save(tmp_path / name)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes() != (tmp_path / "c").read_bytes()


def test_minimizing_is_maximizing_the_negative():
    low, high = fnpg_cli.fit(two_way().with_columns(-pl.col("reward")), minimize=True), two_way_policy()
    assert low.predict(NEW).equals(high.predict(NEW))
    assert low.summary["value"]["upper"] == pytest.approx(-high.summary["value"]["lower"])
    assert low.summary["lift"]["logging"] == pytest.approx(high.summary["lift"]["logging"])


def test_entropy_is_in_reward_units():
    policy = fnpg_cli.fit(two_way(1500).with_columns(pl.col("reward") * 100), entropy=100, policy_class="linear")
    assert policy.summary["regret"]["entropy_gap"] == pytest.approx(100 * np.log(2))
    assert policy.predict(pl.DataFrame({"x": [1.0], "z": [0.0]}))["p_right"][0] == pytest.approx(0.731, abs=0.03)


@pytest.mark.parametrize("method", ["debiased", "paper"])
def test_no_features_gives_the_best_constant(method):
    log = two_way().select("action", "propensity", reward=pl.col("reward") + (pl.col("action") == "left"))
    policy = fnpg_cli.fit(log, method=method)
    assert policy.predict(NEW)["action"].unique().to_list() == ["left"]
    assert policy.summary["lift"]["best_constant"]["estimate"] == 0


def test_an_action_logged_three_times_earns_nothing_by_luck():
    lucky = two_way(3, 1).with_columns(action=pl.lit("lucky"), reward=9.0, propensity=0.0003)
    policy = fnpg_cli.fit(pl.concat([two_way(9997), lucky]), policy_class="linear")
    assert "rare_action" in codes(policy.summary)
    assert "lucky" not in policy.predict(NEW)["action"]
    assert policy.summary["lift"]["best_constant"]["action"] != "lucky"
    assert accuracy(policy) > 0.95


def test_hundreds_of_actions():
    rng = np.random.default_rng(0)
    action = rng.permutation(6000) % 200
    log = pl.DataFrame(
        {"x": rng.normal(size=6000), "action": action, "reward": 2.0 * (action == 17) + rng.normal(size=6000)}
    )
    policy = fnpg_cli.fit(log, propensity=1 / 200)
    assert (policy.predict(log)["action"] == "17").mean() > 0.9
    assert policy.actions[:3] == ["0", "1", "2"]


@pytest.mark.parametrize("reward", [0.0, 5.0])
def test_a_constant_reward_gives_no_lift(reward):
    summary = fnpg_cli.fit(two_way(300).with_columns(reward=reward)).summary
    assert "constant_reward" in codes(summary)
    assert summary["value"]["estimate"] == pytest.approx(reward, abs=0.01)
    assert summary["lift"]["logging"]["lower"] < 0 < summary["lift"]["logging"]["upper"]


def test_huge_rewards_stay_finite():
    policy = fnpg_cli.fit(two_way().with_columns(pl.col("reward") * 1e90))
    expected = {key: value * 1e90 for key, value in two_way_policy().summary["value"].items()}
    assert policy.summary["value"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("rows", [5, 8, 30])
@pytest.mark.parametrize("options", [{}, {"method": "paper"}, {"policy_class": "linear", "propensity": "estimate"}])
def test_tiny_logs_fit_and_say_that_they_are_too_small(rows, options):
    policy = fnpg_cli.fit(two_way(rows, 3), **options)
    assert "too_small" in codes(policy.summary)
    assert policy.predict(NEW)["p_left"].is_finite().all()


def test_estimated_propensities_undo_confounding_and_report_clipping():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    treated = rng.random(3000) < 1 / (1 + np.exp(-2 * x))
    treated[np.argmin(x)] = True
    log = pl.DataFrame({"x": x, "action": treated, "reward": 2 * x - 0.5 * treated + rng.normal(size=3000) / 2})
    summary = fnpg_cli.fit(log).summary
    assert {"estimated_propensity", "clipped_propensity"} <= codes(summary)
    assert summary["action_shares"]["false"] > 0.9
    assert inside(summary["value"], 0)


def test_weights_decide_whose_gain_counts():
    log = two_way(1000).with_columns(w=pl.when(pl.col("x") < 0).then(10.0).otherwise(1.0))
    for sign, best in ((1, "left"), (-1, "right")):
        policy = fnpg_cli.fit(log.with_columns(pl.col("reward") * sign), weight="w", ignore="x")
        assert (policy.predict(NEW)["action"] == best).all()


@pytest.mark.parametrize("drifts", [False, True])
def test_time_scores_later_rows_and_notices_drift(drifts):
    flip = pl.when(pl.col("day") >= 1200).then(-pl.col("reward") + 0.4).otherwise("reward")
    log = two_way(1600).with_row_index("day").with_columns(reward=flip if drifts else pl.col("reward"))
    policy = fnpg_cli.fit(log.sample(fraction=1, shuffle=True, seed=0), time="day")
    summary = policy.summary
    assert (summary["basis"], summary["scored_rows"]) == ("later rows", 400)
    assert ("drift" in codes(summary)) == drifts
    assert inside(summary["value"], 0.0 if drifts else 0.4)
    assert accuracy(policy) > 0.9


def test_time_and_cluster_together_share_no_cluster():
    log = two_way(900).with_row_index("day").with_columns(person=pl.col("day") % 90)
    summary = fnpg_cli.fit(log, time="day", cluster="person").summary
    assert "clusters_span_time" in codes(summary)
    assert 60 <= summary["scored_rows"] <= 90


ITEMS = pl.DataFrame({"action": ["left", "right"], "side": [0, 1]})


@pytest.fixture
def by_halves(monkeypatch):
    for name, value in {"fitting._HALVES_FROM_ROWS": 1000, "reward.components._TUNING_ROWS": (600, 600)}.items():
        monkeypatch.setattr(f"fnpg_cli.nuisance.{name}", value)


def test_a_large_log_is_scored_whole_by_its_halves(by_halves):
    policy = fnpg_cli.fit(two_way(3000))
    summary, effect = policy.summary, policy.summary["effects"]["right"]
    assert (summary["basis"], summary["scored_rows"]) == ("cross-fitted", 3000)
    assert effect["upper"] - effect["lower"] == pytest.approx(2 * 1.96 * np.sqrt((1 + 4 * 0.25) / 3000), rel=0.1)
    assert inside(summary["value"], 0.399) and accuracy(policy) > 0.95


@pytest.mark.parametrize("flags", [{"guardrail": "hit<=0.3", "cluster": "person"}, {"time": "day"}, {"items": ITEMS}])
def test_the_halves_serve_limits_time_and_catalogues(by_halves, flags):
    log = two_way(3600).with_row_index("day").with_columns(person=pl.col("day") // 2, hit=pl.col("action") == "right")
    unused = {"day", "person", "hit"} - {word.partition("<")[0] for word in flags.values() if isinstance(word, str)}
    summary = fnpg_cli.fit(log.drop(unused), **flags).summary
    assert set(summary["action_shares"]) == {"left", "right"}
    assert inside(summary["value"], 0.348 if "guardrail" in flags else 0.399)


def test_each_half_is_scored_by_a_policy_that_owes_it_nothing(by_halves, monkeypatch):
    trained_on, train = [], Stacker._train

    def noted(stacker, component, examples, *others):
        trained_on.append(examples.rows)
        return train(stacker, component, examples, *others)

    monkeypatch.setattr(Stacker, "_train", noted)
    log = as_log(two_way(3000))
    found = trained(log)
    scores, contexts, (even, odd) = found.nuisance.scores, found.problem.contexts, found.trials
    assert len(even.rows) == len(odd.rows) == 1500 and not np.isin(np.concatenate(trained_on), scores.rows).any()
    assert all(np.isin(rows, even.rows).all() or np.isin(rows, odd.rows).all() for rows in trained_on)
    start = found.policy.entropy * contexts.apply(found.policy.start, scores.rows)
    np.testing.assert_allclose(np.diff(start), np.diff(scores.predicted), atol=1e-4)
    log.reward[odd.rows] = np.random.default_rng(0).permutation(log.reward[odd.rows])
    before, after = (contexts.apply(trial.policy.logits, odd.rows) for trial in (odd, trained(log).trials[1]))
    np.testing.assert_allclose(after, before, atol=1e-4)
