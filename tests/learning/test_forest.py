"""Trees kept as arrays must give what LightGBM gives."""

import lightgbm
import numpy as np
import pytest

from fnpg_cli.models.lightgbm_text import read_forest
from fnpg_cli.models.terms import Sum, Trees
from fnpg_cli.store.file import check_trees

QUIET = {"verbose": -1, "num_threads": 1, "min_data_per_group": 5, "min_data_in_leaf": 5}


def features(rng, rows, gaps):
    x = np.column_stack([rng.normal(size=(rows, 2)).round(1), rng.integers(70, size=rows), rng.integers(3, size=rows)])
    return np.where(rng.random(x.shape) < gaps, np.nan, x).astype(np.float32)


def boosted(x, label, rounds, **params):
    return lightgbm.train(QUIET | params, lightgbm.Dataset(x, label, categorical_feature=[2, 3]), rounds)


@pytest.mark.parametrize("seed", range(6))
def test_a_forest_agrees_with_lightgbm_on_gaps_unseen_levels_and_thresholds(seed):
    rng = np.random.default_rng(seed)
    x = features(rng, 600, [0.2, 0, 0.1, 0])  # two of the columns first meet a gap in the new rows
    signal = np.nan_to_num(x, nan=seed - 3) @ [1, 1, 0, 1] + np.nan_to_num(x[:, 2]) % 2
    one = boosted(x, signal, 9, num_leaves=[2, 10, 18, 63, 64, 70][seed])
    three = boosted(x, np.digitize(signal, [0, 2]), 4, objective="multiclass", num_class=3, num_leaves=6)
    stump = boosted(x, np.ones(600), 2)
    forest = read_forest([one.model_to_string(), "", three.model_to_string(), stump.model_to_string()])
    new = features(rng, 9000, 0.1) + np.float32([0, 0, 30, 1]) * (rng.random((9000, 1)) < 0.2)
    thresholds = forest.questions.threshold
    on_threshold = rng.choice(thresholds[np.abs(thresholds) > 1e-30], (500, 2))  # LightGBM reads 1e-35 as 0
    new[:1000, :2] = np.vstack([on_threshold, np.nextafter(on_threshold, np.float32(3e38))])
    raw = [booster.predict(new, raw_score=True) for booster in (one, three, stump)]
    np.testing.assert_allclose(forest(new, 6), np.column_stack([raw[0], np.zeros(9000), *raw[1:]]), atol=1e-5)
    np.testing.assert_array_equal(np.vstack([forest(row[None], 6) for row in new[::30]]), forest(new, 6)[::30])
    assert forest(new[:0], 6).shape == (0, 6)


def test_cutting_a_forest_keeps_its_first_trees():
    x = features(np.random.default_rng(2), 500, 0)
    booster = boosted(x, x[:, 0] + x[:, 2] % 2, 12)
    whole = read_forest([booster.model_to_string()])
    cut = whole.first(2)
    np.testing.assert_allclose(cut(x, 1)[:, 0], booster.predict(x, num_iteration=2), atol=1e-6)
    assert len(cut.questions) < len(whole.questions)


def test_the_leaves_of_some_rows_are_those_of_lightgbm():
    x = features(np.random.default_rng(3), 500, 0.1)
    booster, rows = boosted(x, np.nansum(x, axis=1) % 3, 4), np.arange(500)[::-3]
    found = read_forest([booster.model_to_string()]).leaves(x, rows)
    np.testing.assert_array_equal(found.T, booster.predict(x[rows], pred_leaf=True))


def test_merged_trees_give_the_same_sum_from_one_forest():
    rng = np.random.default_rng(4)
    x, bias = features(rng, 600, 0.1), np.float32([1, 2])
    texts = [boosted(x, np.nan_to_num(x) % 3 @ rng.normal(size=4), 3, num_leaves=6).model_to_string() for _ in range(4)]
    pairs = [texts[:2], ["", texts[2]], [texts[3], texts[0]]]
    function = Sum(bias, (0.5, -2.0, 3.0), tuple(Trees(read_forest(texts), bias) for texts in pairs))
    assert len(function.merged().terms) == 1
    check_trees(function.merged(), 4)
    np.testing.assert_allclose(function.merged()(x, x), function(x, x), atol=1e-5)
