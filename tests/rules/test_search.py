from itertools import product

import numpy as np
import polars as pl
import pytest
from rules.applying import apply_rules

from fnpg_cli.logs.cuts import Cut
from fnpg_cli.logs.log import Feature
from fnpg_cli.rules.search import DEPTHS, best_root, grow_rules, searched
from fnpg_cli.rules.within_limits import best_choices
from fnpg_cli.worlds.named import draw


def grown(*rows, depths=DEPTHS, **options):
    return grow_rules(searched(*rows, **options), depths)


def numbers(count):
    return [Feature(f"x{i + 1}", "number") for i in range(count)]


def noisy(best, actions, rng, noise=0.5):
    return np.eye(actions)[best.astype(int)] + noise * rng.standard_normal((len(best), actions))


@pytest.mark.parametrize("seed", range(3))
def test_recovers_a_tree_with_no_marginal_signal(seed):
    drawn = draw("interaction", 8000, seed)
    taken = drawn.log["action"].to_numpy()[:, None] == np.array(drawn.actions)
    scores = 1 + taken * ((drawn.log["reward"] - 1) / drawn.log["propensity"]).to_numpy()[:, None]
    x = drawn.features.to_numpy().astype(np.float32)
    trees = grown(x, numbers(14), scores)
    assert {cut.feature for cut in trees[2].cuts} == {3, 8}
    assert all(abs(cut.threshold - {3: 40, 8: 65}[cut.feature]) <= 3 for cut in trees[2].cuts)
    assert (trees[2].decide(x) == drawn.means.argmax(axis=1)).mean() > 0.97
    assert [len(tree.rankings) for tree in trees.values()] == [1, 4, 4, 4]


def brute_force(x, scores, depth, min_rows):
    best = scores.sum(axis=0).max()
    for column, threshold in product(x.T, range(3)) if depth else ():
        left = column <= threshold
        if min(left.sum(), (~left).sum()) >= min_rows:
            best = max(best, sum(brute_force(x[side], scores[side], depth - 1, min_rows) for side in (left, ~left)))
    return best


@pytest.mark.parametrize("seed", range(5))
def test_matches_brute_force_when_every_gain_is_beyond_noise(seed):
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 4, (20_000, 3))
    scores = rng.standard_normal((4, 4, 4, 3))[tuple(x.T)]
    x = x.astype(np.float32)
    for depth, tree in grown(x[:12_000], numbers(3), scores[:12_000], depths=(1, 2)).items():
        earned = scores[np.arange(12_000), tree.decide(x[:12_000])].sum()
        assert earned == pytest.approx(brute_force(x[:12_000], scores[:12_000], depth, 120), rel=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_lookahead_finds_the_root_of_the_best_two_level_tree(seed):
    rng = np.random.default_rng(seed)
    x, scores = rng.integers(0, 4, (80, 3)), rng.standard_normal((80, 3))
    sides = np.array([column <= threshold for column, threshold in product(x.T, range(3))] + [np.ones(80, bool)]).T
    left = sides[:, best_root(sides.astype(np.float32), scores.T, 7)]
    below = sum(brute_force(x[side], scores[side], 1, 7) for side in (left, ~left))
    assert below == pytest.approx(brute_force(x, scores, 2, 7))


def test_noise_gives_one_rule():
    features = [*numbers(4), Feature("c", "category", tuple("abcdefghijkl"))]
    sizes = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        x = np.c_[rng.standard_normal((600, 4)), rng.integers(0, 12, 600)].astype(np.float32)
        sizes.append(len(grown(x, features, rng.standard_normal((600, 3)))[4].rankings))
    assert sizes.count(1) >= 27


def test_splits_on_missing_values_booleans_and_sets_and_the_document_agrees():
    rng = np.random.default_rng(0)
    levels = tuple("abcdef")
    features = [Feature("c", "category", levels), Feature("flag", "boolean"), Feature("n", "number")]
    wide = np.c_[rng.integers(0, 6, 6000), rng.integers(0, 2, 6000), rng.integers(0, 10, 6000) / 10]
    wide[rng.random(wide.shape) < 0.15] = np.nan
    c, flag, n = wide.T
    best = np.where(np.isin(c, [1, 4]), np.isnan(n), np.where(flag == 1, 2, np.where(n > 0.3, 1, 3)))
    x = wide.astype(np.float32)
    stakes = 3 * np.where(np.isin(c, [1, 4])[:, None], [1, 1, 0, 0], [0, 1, 1, 1])  # so that c belongs at the root
    tree = grown(x, features, noisy(best, 4, rng) + stakes)[3]
    assert (tree.decide(x) == best).all()
    assert {Cut(2), Cut(2, 0.35, missing_left=True), Cut(0, levels=(1, 4))} < set(tree.cuts)

    text = [rng.choice([None, "unseen"]) if np.isnan(code) else levels[int(code)] for code in c]
    frame = pl.DataFrame({"c": text, "flag": flag, "n": n}, nan_to_null=True).cast({"flag": pl.Boolean})
    document = tree.to_document(features, "wxyz", None, np.bincount(tree.leaves(x)) / len(x))
    assert apply_rules(document, frame) == ["wxyz"[action] for action in best]


def test_eligibility_is_obeyed_and_ineligible_scores_are_ignored():
    rng = np.random.default_rng(1)
    x = rng.integers(0, 10, (4000, 2)).astype(np.float32)
    means = np.where(x[:, :1] <= 3, [3.0, 2, 0], [0.0, 1, 3])
    eligible = rng.random((4000, 3)) < [0.3, 0.6, 0.8]
    eligible[~eligible.any(axis=1), 1] = True
    scores = means + 0.3 * rng.standard_normal(means.shape)
    tree, *others = (
        grown(x, numbers(2), np.where(eligible, scores, junk), eligible=eligible)[2] for junk in (0, 1e9, np.nan)
    )
    assert others == [tree, tree]
    chosen = tree.decide(x, eligible)
    assert (chosen == np.where(eligible, means, -np.inf).argmax(axis=1)).all()

    frame = pl.DataFrame(np.c_[x, eligible], schema=["x1", "x2", "may_a", "may_b", "may_c"])
    document = tree.to_document(numbers(2), "abc", {a: f"may_{a}" for a in "abc"}, np.bincount(tree.leaves(x)) / 4000)
    assert apply_rules(document, frame) == ["abc"[action] for action in chosen]


def test_a_joint_effect_is_found_among_many_features_and_actions():
    rng = np.random.default_rng(2)
    x = rng.standard_normal((4000, 60)).astype(np.float32)
    best = np.where((x[:, 17] > 0) ^ (x[:, 51] > 0), 7, 22)
    tree = grown(x, numbers(60), noisy(best, 30, rng), priority=np.repeat([1.0, 0], [5, 55]), depths=(2,))[2]
    assert (tree.decide(x) == best).mean() > 0.97


def test_shifting_or_rescaling_the_scores_changes_nothing():
    rng = np.random.default_rng(3)
    x = rng.standard_normal((2000, 3)).astype(np.float32)
    scores = noisy((x[:, 0] > 0.5) * (1 + (x[:, 1] > 0)), 3, rng)
    trees = grown(x, numbers(3), scores)
    assert len(trees[2].rankings) == 3
    assert grown(x, numbers(3), 1e-50 * (scores + 100 * x[:, 2:])) == trees


@pytest.mark.parametrize(("scale", "threshold"), [(1e-9, 3e-9), (1, 3), (1e12, 3e12)])
def test_thresholds_are_round_in_any_unit(scale, threshold):
    rng = np.random.default_rng(4)
    x = (scale * rng.uniform(-10, 10, (5000, 1))).astype(np.float32)
    tree = grown(x, numbers(1), noisy(x[:, 0] > threshold, 2, rng, 0.1))[4]
    assert [cut.threshold for cut in tree.cuts] == [threshold]


@pytest.mark.parametrize("x", [np.empty((40, 0)), np.full((40, 2), np.nan), np.ones((40, 25))])
def test_without_usable_features_the_weighted_best_action_goes_to_all(x):
    scores = np.repeat([[1.0, 0], [0, 1]], [30, 10], axis=0)
    x, features = x.astype(np.float32), numbers(x.shape[1])
    assert grown(x, features, scores)[4].rankings.tolist() == [[0, 1]]
    assert grown(x, features, scores, weight=1 + 9 * scores[:, 1])[4].rankings.tolist() == [[1, 0]]


def test_no_leaf_is_tiny():
    x = np.arange(200, dtype=np.float32)[:, None] // 4
    tree = grown(x, numbers(1), np.where(x < 2, [0.0, 50], [1.0, 0]))[4]
    assert np.bincount(tree.leaves(x)).min() >= 10


@pytest.mark.parametrize("seed", range(12))
def test_leaves_get_the_best_actions_within_the_limits(seed):
    rng, leaves = np.random.default_rng(seed), 10
    sums = rng.random((3, leaves, 3)) * rng.dirichlet(np.ones(leaves))[:, None]
    bounds, every = rng.uniform(0.25, 0.5, 2), np.array(list(product(range(3), repeat=leaves)))
    totals = sums[:, np.arange(leaves), every].sum(axis=2)
    values, found = totals[0, (bounds >= totals[1:].T).all(axis=1)], best_choices(sums, bounds)
    assert (found is None) == (len(values) == 0)
    if found:
        value, *uses = sums[:, np.arange(leaves), found[1]].sum(axis=1)
        assert value == pytest.approx(found[0]) == pytest.approx(values.max(), rel=0.005) and (uses <= bounds).all()
