import numpy as np
import pytest
from making import as_log, fnpg, fnpg_json, trained
from scipy.special import softmax

from fnpg_cli.constraints.limits import Limits
from fnpg_cli.diagnosis.bound import Gradients, estimated_bound, estimated_terms, exact_regret, shrunken_advantage
from fnpg_cli.diagnosis.expected_gains import ExpectedGains
from fnpg_cli.logs.log import Log
from fnpg_cli.nuisance.rewards import YES_NO, RewardScale
from fnpg_cli.worlds.named import draw, population


def saturated_run(seed, policy_class, rows=6000, entropy=0.1):
    drawn, truth = draw("saturated", rows, seed), population("saturated")
    log = as_log(drawn.log)
    columns = [truth.actions.index(action) for action in log.actions]
    x = np.array([[log.features[0].levels.index(level)] for level in truth.features["segment"]], np.float32)
    census = Log(log.features, log.actions, x, np.zeros(20, np.int32), np.zeros(20), weight=truth.share)
    training, means = (
        trained(log, method="paper", policy_class=policy_class, entropy=entropy, seed=seed),
        truth.means[:, columns],
    )
    scale, final = RewardScale.of(log.reward, (0, 1), False), training.policy.logits
    exact = exact_regret(training.problem, training.run, final, scale, drawn.means[:, columns], census, means)
    return log, census, means, training, exact


def estimated(log, training):
    """On the standard scale, which is that of a yes/no reward."""
    problem, run, nuisance = training.problem, training.run, training.nuisance
    limits, scale = Limits.of(log.actions), RewardScale(1, 0, 1, YES_NO, (0, 1))
    expected = ExpectedGains.of(problem, nuisance.scores, nuisance.uncertainty, training.policy, limits, False)
    return estimated_bound(problem, run, Gradients.of(problem, run), log, nuisance.scores, expected, scale).soft_bound


@pytest.mark.parametrize("policy_class", ["linear", "tree"])
@pytest.mark.parametrize("seed", range(3))
def test_exact_and_estimated_bounds_cover_the_soft_regret(seed, policy_class):
    log, *_, training, exact = saturated_run(seed, policy_class)
    assert 0 < exact.soft_regret <= sum(exact.bound.terms)
    assert exact.hard_regret <= exact.soft_regret + exact.bound.entropy_gap
    assert exact.soft_regret <= estimated(log, training) < 40 * exact.soft_regret


@pytest.mark.parametrize("seed", range(3))
def test_estimated_bound_sees_a_better_action_that_the_policy_has_ruled_out(seed):
    log, *_, training, exact = saturated_run(seed, "tree", rows=1200, entropy=0.02)
    assert estimated(log, training) >= exact.soft_regret > 0.02


def test_shrinking_the_advantage_takes_away_the_blow_up():
    log = as_log(draw("linear", 600, 0).log)
    training = trained(log)
    problem, run = training.problem, training.run
    gradients = Gradients.of(problem, run)
    raw = estimated_terms(
        gradients, shrunken_advantage(problem, run, gradients, 1), run.entropy, run.selection_rows.rows
    )
    assert 0 < estimated(log, training) < sum(raw) / 3


def test_exact_terms_match_the_theorem_written_out():
    log, census, means, training, exact = saturated_run(0, "linear")
    run, dense = training.run, training.problem.contexts.design.expand(census.x)
    policy, best = softmax(run.policy(census.x, dense).astype(float), 1), softmax(means / 0.1, 1)
    gradients, rows = Gradients.of(training.problem, run), run.selection_rows.rows
    context, action = np.argsort(census.x[:, 0])[log.x[rows, 0].astype(int)], log.action[rows]

    def centred(values, chances):
        return values - (chances * values).sum(axis=1, keepdims=True)

    g0, phi = centred(gradients.flow_function(census.x, dense), policy), best / policy - 1
    g1 = centred(gradients.selection, policy[context])[np.arange(len(rows)), action]
    advantage, ratio = centred(means - 0.1 * np.log(policy), policy), policy[context, action] / log.propensity[rows]
    first = census.weight @ (policy * g0 * phi).sum(axis=1) - np.mean(ratio * (g0 * phi)[context, action])
    second = census.weight @ (policy * (advantage - g0) * phi).sum(axis=1)
    third = np.sqrt(np.mean(ratio * (g0[context, action] - g1) ** 2) * np.mean(ratio * phi[context, action] ** 2))
    assert list(exact.bound.terms) == pytest.approx([first, second, third], rel=1e-3, abs=1e-6)
    assert exact.soft_regret == pytest.approx(
        0.1 * census.weight @ (policy * np.log(policy / best)).sum(axis=1), rel=1e-3
    )


def test_diagnose_with_the_truth_and_with_anothers(tmp_path):
    for seed in (1, 2):
        fnpg(
            "simulate",
            "saturated",
            "--rows",
            1500,
            "--seed",
            seed,
            "-o",
            f"{seed}.csv",
            "--truth",
            f"{seed}.parquet",
            cwd=tmp_path,
        )
    assert fnpg_json("fit", "1.csv", "--method", "paper", cwd=tmp_path)["regret"]["kind"] == "estimated"
    found = fnpg_json("diagnose", "policy.pkl", "--truth", "1.parquet", "--html", "report.html", cwd=tmp_path)
    assert found["regret"]["kind"] == "exact"
    assert found["truth"]["regret"] == pytest.approx(found["truth"]["best_value"] - found["truth"]["value"])
    assert {item["name"]: item["holds"] for item in found["regret"]["assumptions"]}["convex class"]
    assert "<svg" in (tmp_path / "report.html").read_text()
    assert "was not fitted on" in fnpg("diagnose", "policy.pkl", "--truth", "2.parquet", status=2, cwd=tmp_path).stderr
