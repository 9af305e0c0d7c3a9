"""What `fit` learns, and what must not change it."""

import numpy as np
import polars as pl
import pytest
from making import as_log, codes, inside, trained, two_way

import fnpg_cli
from fnpg_cli.models.terms import Linear, Trees
from fnpg_cli.nuisance.stacker import Stacker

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
