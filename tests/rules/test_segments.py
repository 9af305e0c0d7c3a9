import json

import numpy as np
import polars as pl
import pytest
from making import codes, two_way
from rules.applying import apply_rules

import fnpg_cli
from fnpg_cli.logs.log import Feature
from fnpg_cli.rules.search import grow_rules, searched
from fnpg_cli.rules.segments import grow_segments

FEATURES = [Feature(name, "number") for name in ("plan", "level", "age", "score")] + [
    Feature("c", "category", tuple("abcdef"))
]


def promotion(seed, rows, effect=0.02):
    """A rare reward, and an offer that pays for itself only on one plan, at two levels that are not neighbours."""
    rng = np.random.default_rng(seed)
    x = np.c_[
        rng.integers(2, size=rows), rng.integers(5, size=rows), rng.normal(size=(rows, 2)), rng.integers(6, size=rows)
    ]
    wanted, treated = (x[:, 0] == 1) & np.isin(x[:, 1], [1, 4]), rng.random(rows) < 0.5
    reward = rng.random(rows) < 0.008 + treated * (0.003 + effect * wanted)
    scores = 2 * np.c_[~treated, treated] * (reward - 0.01)[:, None] - [0, 0.014]
    return x.astype(np.float32), scores, wanted


def test_a_segment_is_found_by_its_effect_where_its_gain_is_too_faint():
    found = {grow_segments: 0, grow_rules: 0}
    for seed in range(6):
        x, scores, wanted = promotion(seed, 50_000)
        for grow in found:
            found[grow] += (grow(searched(x, FEATURES, scores), (3,))[3].decide(x) == wanted).mean() > 0.97
    assert found[grow_segments] >= 4 > found[grow_rules]


def test_noise_gives_no_segment_and_no_tree_is_deeper_than_asked():
    trees = [
        grow_segments(searched(x, FEATURES, scores))
        for x, scores, _ in (promotion(seed, 3000, 0) for seed in range(40))
    ]
    assert sum(len(tree[4].rankings) > 1 for tree in trees) <= 2
    x, scores, wanted = promotion(0, 4000, 0.6)
    trees = grow_segments(searched(x, FEATURES, scores))
    assert [len(trees[depth].rankings) <= 2**depth for depth in trees] == [True] * 4
    assert (trees[3].decide(x)[wanted] == 1).all() and len(trees[1].rankings) == 2


def test_levels_of_a_category_and_missing_values_make_segments_too():
    rng = np.random.default_rng(0)
    x, _, _ = promotion(0, 3000)
    x[rng.random(3000) < 0.3, 2] = np.nan
    wanted = np.isin(x[:, 4], [0, 3]) & np.isnan(x[:, 2])
    scores = np.c_[np.zeros(3000), 2.0 * wanted - 0.5 + rng.normal(size=3000)]
    assert (grow_segments(searched(x, FEATURES, scores))[2].decide(x) == wanted).all()


def test_export_warns_when_the_rules_lose_much_of_the_lift():
    second, x, z = pl.col("action") == "right", pl.col("x"), pl.col("z")
    policy = fnpg_cli.fit(two_way(2000).with_columns(reward=pl.col("reward") + second * (x.sign() * z.sign() - x)))
    with pytest.warns(match="rules_lose_lift.*Raise --depth"):
        policy.export("sql", depth=1)
    rows = two_way(500, 1)
    chosen = np.array(apply_rules(json.loads(policy.export("json", depth=2)), rows))
    assert ((chosen == "right") == (rows["x"] * rows["z"] > 0).to_numpy()).mean() > 0.95 and not codes(
        policy.explain(depth=2)
    )
