import numpy as np
import polars as pl
import pytest
from making import as_log, trained, two_way

from fnpg_cli.core.cores import using
from fnpg_cli.models.design import Design
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.folds import assign_folds
from fnpg_cli.nuisance.propensity import fit_propensities
from fnpg_cli.nuisance.reward.stack import fit_stack
from fnpg_cli.nuisance.rewards import NUMBER, Examples, RewardScale
from fnpg_cli.worlds.named import draw


def test_a_good_level_does_not_bring_its_noisy_contrasts():
    rng = np.random.default_rng(3)
    level, effect, action = 3 * rng.normal(size=(5000, 1)), rng.normal(size=(5000, 1)) * [-1, 1], np.arange(5000) % 2
    reward = (level + effect)[np.arange(5000), action] + rng.normal(size=5000)
    parts = np.array([level + rng.normal(size=(5000, 1)) * [-1, 1], effect, np.zeros((5000, 2))], np.float32)
    stack = fit_stack(parts, Examples(np.arange(5000), action, reward, np.ones(5000), NUMBER), np.zeros(2, bool), 5000)
    np.testing.assert_allclose([stack.level, stack.contrast], [[1, 0, 0], [0, 1, 0]], atol=0.05)


@pytest.mark.parametrize(
    ("world", "policy_class"), [("nonlinear", "tree"), ("saturated", "tree"), ("linear", "linear")]
)
def test_nothing_scored_on_a_fold_depends_on_its_rewards(world, policy_class):
    log = as_log(draw(world, 700, 0).log)
    before = trained(log, policy_class=policy_class)
    rows = before.trials[2].rows
    log.reward[rows] = np.random.default_rng(0).permutation(log.reward[rows])
    after, contexts = trained(log, policy_class=policy_class), before.problem.contexts

    def said(training, fold):
        tried = training.trials[fold]
        return np.vstack(
            [
                tried.policy.logits(contexts.x, contexts.dense),
                tried.scores.model(contexts.x, contexts.dense),
                tried.scores.doubly_robust,
            ]
        )

    np.testing.assert_array_equal(said(before, 2), said(after, 2))
    assert not np.allclose(said(before, 1), said(after, 1))


def test_paper_method_uses_disjoint_splits_and_scores_a_fourth():
    log = as_log(two_way(800))
    before = trained(log, method="paper")
    run, (held,) = before.run, before.trials
    parts = [run.flow_rows.rows, run.selection_rows.rows, held.rows]
    assert [len(part) for part in parts] == [200] * 3
    assert len(np.unique(np.concatenate(parts))) == 600
    log.reward[held.rows] = log.reward[held.rows[::-1]]
    contexts, after = before.problem.contexts, trained(log, method="paper")
    np.testing.assert_array_equal(*(side.policy.logits(contexts.x, contexts.dense) for side in (before, after)))


def test_folds_keep_clusters_whole_and_actions_even():
    clustered = as_log(draw("clustered", 600, 0).log, cluster="household")
    pairs = np.unique(np.column_stack([clustered.cluster, assign_folds(clustered, 5, 0).astype("u8")]), axis=0)
    assert len(pairs) == len(np.unique(clustered.cluster))
    log = as_log(draw("linear", 1003, 0).log)
    counts = np.bincount(log.action * 5 + assign_folds(log, 5, 0)).reshape(-1, 5)
    assert np.ptp(counts, axis=1).max() <= 1


@pytest.mark.parametrize("informative", [True, False])
def test_estimated_propensities_are_calibrated(informative):
    frame = draw("linear", 3000, 0).log
    log = as_log(frame if informative else frame.with_columns(pl.col("^x.*$").shuffle(1)))
    contexts, fold = Contexts(log, Design.of(log.x, log.features), 0), assign_folds(log, 4, 0)
    with using(2) as cores:
        examples = RewardScale.of(log.reward, (-9, 9), False).examples(log)
        found = fit_propensities(contexts, examples, None, fold, 4, 0, cores)(log, contexts.design, fold).logged
    truth = log.propensity if informative else (np.bincount(log.action) / len(log))[log.action]
    assert np.abs(found - truth).mean() < (0.04 if informative else 0.015)
    np.testing.assert_allclose(np.bincount(log.action, 1 / found) / len(log), 1, atol=0.08)
