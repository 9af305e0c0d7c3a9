"""The arrays and the solvers behind a catalogue, against naive twins."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from catalogue.markets import LONG, log, offers
from making import as_log

import fnpg_cli
from fnpg_cli.constraints.limits import Limits
from fnpg_cli.constraints.prices import set_prices
from fnpg_cli.constraints.tiers import ItemTiers
from fnpg_cli.core.arrays import einsum, masked
from fnpg_cli.learning.ranking import ItemRanking
from fnpg_cli.logs.offers import SHORTLIST, Candidates
from fnpg_cli.models.design import Design
from fnpg_cli.models.slots import applied
from fnpg_cli.models.terms import as_sum
from fnpg_cli.nuisance.contexts import contexts_of
from fnpg_cli.nuisance.propensity import bilinear_choice
from fnpg_cli.nuisance.rewards import NUMBER, Examples
from fnpg_cli.nuisance.trainers.bilinear import train_bilinear
from fnpg_cli.nuisance.trainers.products import Products, ProductSpace


def ragged(rng, rows):
    count = rng.choice([1, 2, 5, 40, 70], rows)
    x = np.column_stack([rng.normal(size=count.sum()), rng.integers(9, size=count.sum())]).astype(np.float32)
    return Candidates.of(count, rng.permutation(count.sum()), x, 1)


def as_lists(candidates):
    rows = zip(candidates.first, candidates.count, strict=True)
    return [candidates.x[candidates.listed[first : first + count]].tolist() for first, count in rows]


def prepared(frame):
    rows = as_log(frame, **LONG).padded()
    examples = Examples(np.arange(len(rows)), rows.action, rows.reward, np.ones(len(rows)), NUMBER)
    return rows, contexts_of(rows, Design.of(rows.x, rows.features), 0), examples


def fitted(contexts, examples):
    return as_sum(next(train_bilinear(contexts, examples, [], 0)).model(), 1)


@pytest.mark.parametrize("seed", range(5))
def test_candidates_are_lists_however_they_are_taken_joined_and_padded(seed):
    rng = np.random.default_rng(seed)
    one, other, rows = ragged(rng, 12), ragged(rng, 7), rng.integers(19, size=9)
    whole = as_lists(one) + as_lists(other)
    taken, expected = one.followed_by([other])[rows], [whole[row] for row in rows]
    assert as_lists(taken) == as_lists(taken.compact()) == as_lists(taken.apart()) == expected
    pairs = taken.pairs(np.column_stack([rows, 0 * rows, 0 * rows]).astype(np.float32))
    assert pairs.tolist() == [[row, *pair] for row, each in zip(rows, expected, strict=True) for pair in each]
    assert np.array_equal(taken.in_slots(pairs[:, 2]), taken.items)
    weight = rng.random(9)
    naive = [
        sum(w * [pair[1] for pair in each].count(item) for w, each in zip(weight, expected, strict=True))
        for item in range(9)
    ]
    np.testing.assert_allclose(taken.action_offers(weight, 9), naive, atol=1e-9)
    np.testing.assert_allclose(taken.by_action(taken.offered, weight, 9), naive)
    assert taken.counts(taken.x[:, 0] > 0).tolist() == [sum(pair[0] > 0 for pair in each) for each in expected]
    groups = taken.alike_in_width(np.arange(len(taken)), 100)
    assert sorted(np.concatenate(groups)) == list(range(9))
    assert all(taken.count[group].max() <= max(2 * taken.count[group].min(), 16) for group in groups)


def test_a_shortlist_keeps_the_logged_candidate_and_the_mean_of_the_importance_weights():
    rows = as_log(log(400, count=90, slots=(20, 90)), **LONG)
    rng, others = np.random.default_rng(0), np.zeros(90)
    for _ in range(100):
        short = rows.shortlisted(rng)
        assert np.array_equal(short.logged, rows.logged)
        assert np.array_equal(short.offers.count, np.minimum(rows.offers.count, SHORTLIST))
        others += short.offers.action_offers(np.ones(400), 90) - np.bincount(rows.logged, minlength=90)
    assert all(
        len(set(items[:count])) == count for items, count in zip(short.offers.items, short.offers.count, strict=True)
    )
    np.testing.assert_allclose(1 / short.propensity / short.offers.count, 1 / rows.propensity / rows.offers.count)
    chance = (short.offers.count - 1) / (rows.offers.count - 1)
    due = rows.offers.action_offers(chance, 90) - np.bincount(rows.logged, chance, 90)
    np.testing.assert_allclose(others / 100, due, rtol=0.03)


def test_the_basis_is_its_own_transpose_and_the_term_that_it_writes():
    rows, contexts, _ = prepared(log(300, count=8))
    space, rng, some = ProductSpace.of(contexts), np.random.default_rng(0), np.arange(20)
    basis, values = Products.at_all(space, contexts, some), rng.normal(size=(20, rows.slots))
    free = basis.project(np.ones(values.shape), squared=True) > 0
    matrix = np.array([basis.direction(unit).ravel() for unit in np.diag(1.0 * free)])
    np.testing.assert_allclose(basis.project(values), matrix @ values.ravel(), atol=1e-3)
    np.testing.assert_allclose(basis.project(values, squared=True), matrix**2 @ values.ravel(), atol=1e-3)
    one, other = rng.normal(size=(2, space.size)) * free
    both = as_sum(space.function(one), 1) * 2 + as_sum(space.function(other * ~space.of_items), 1)
    assert space.shapes[3][0] > 2 and len(both.merged().terms) == 1
    for function in (both, both.merged()):
        np.testing.assert_allclose(
            contexts.apply(function, some), basis.direction(2 * one + other * ~space.of_items), atol=1e-3
        )


def test_the_bilinear_model_gives_features_what_they_explain_and_items_the_rest():
    rows, contexts, examples = prepared(log(3000))
    model = fitted(contexts, examples)
    for first, unexplained in ((0, 0.0), (100, 0.4)):  # the bonus has a deviation of 0.4, and new items hide theirs
        new = offers(300, 1, first=first, slots=(5, 5))
        table = new.select(
            "x", "z", "distance", "size", colour=new["colour"].replace_strict(rows.features[2].levels, range(3))
        )
        item = new["action"].replace_strict(rows.actions, range(30), default=30)
        x = table.select("x", "z", "colour", "distance", "size").with_columns(item).to_numpy().astype(np.float32)
        error = model(x, contexts.design.expand(x))[:, 0] - new["mean"].to_numpy()
        assert error.std() == pytest.approx(unexplained, abs=0.07)


def test_a_choice_among_candidates_is_recovered_even_from_shortlists():
    whole = as_log(log(1500, count=60, slots=(50, 60), habit=1.0), **LONG)
    short = replace(whole, propensity=None).shortlisted(np.random.default_rng(0))
    contexts = contexts_of(short, Design.of(short.x, short.features), 0)
    examples = Examples(np.arange(1500), short.action, short.reward, np.ones(1500), NUMBER)
    model, rows = (
        bilinear_choice(contexts, examples, np.where(short.eligible, 0, -1e4).astype(np.float32)),
        whole.padded(),
    )
    odds = np.exp(masked(applied(model, contexts.design, rows.x, rows.offers), rows.eligible))
    errors = np.log(odds[np.arange(1500), rows.action] / odds.sum(axis=1) / rows.propensity)
    assert np.abs(errors).mean() < 0.2 * np.abs(np.log(rows.propensity * rows.offers.count)).mean()


def test_prices_on_tiers_are_those_on_every_candidate():
    rows = as_log(log(500, count=12, slots=(3, 9)), **LONG).padded()
    limits = Limits.of(rows.actions, {"i1": 1, "i2": 1, "i3": 2}, {"i4": 0.03}, 0.1)
    logits = masked(np.random.default_rng(0).normal(size=rows.eligible.shape), rows.eligible)
    use = rows.offers.on_slots(limits.usage)
    tiered = ItemTiers(limits).pricing_rows(
        [(rows.take(half), logits[half], use[half]) for half in (slice(200), slice(200, None))]
    )
    found, naive = tiered.prices(limits.bounds), set_prices(logits, rows.weights, use, limits.bounds)
    assert tiered.logits.shape == (500, 4) and naive.hard.all()
    np.testing.assert_allclose([found.hard, found.soft], [naive.hard, naive.soft], rtol=1e-3)


@pytest.mark.parametrize("count", [30, 3000])
def test_the_fixed_ranking_follows_the_items_mean_worth_and_not_the_contexts_that_they_met(count):
    frame = offers(900, count=count, slots=(4, 4), personal=2.0)
    rows, contexts, examples = prepared(
        frame.drop("mean").with_columns(frame["reward"] - (frame["action"].str.slice(1).cast(int) % 5 == 0))
    )
    means = ItemRanking.of(fitted(contexts, examples), contexts.design, rows, 0).means(rows.offers)
    size = dict(frame.select("action", "size").iter_rows())
    assert np.corrcoef(means, [size[action] for action in rows.actions])[0, 1] > 0.9


@pytest.mark.parametrize("logistic", [False, True])
def test_a_bilinear_model_of_one_long_list_needs_no_pairs(logistic):
    rows, contexts, _ = prepared(log(600))
    space, rng = ProductSpace.of(contexts), np.random.default_rng(0)
    model = space.function(rng.normal(size=space.size) / 4, logistic)
    everything = Candidates.all_of(rows.offers.x[:40], 9, rows.offers.column)
    x = contexts.design.filled(everything.pairs(rows.x[:9]))
    by_pairs = model(x, contexts.design.expand(x)).reshape(9, 40)
    assert len(model.item_slopes) > 1 and np.ptp(by_pairs, axis=0).min() > 0
    np.testing.assert_allclose(applied(as_sum(model, 1), contexts.design, rows.x[:9], everything), by_pairs, atol=1e-4)


def test_items_whose_features_say_nothing_do_as_well_as_without_them():
    rng = np.random.default_rng(0)
    x, shares = rng.normal(size=(6000, 4)), 1 / np.arange(1, 7)
    means, action = np.sign(x[:, :1] * x[:, 1:2]) * [-0.5, 0.5, 0.2, -0.2, 0, 0], rng.choice(6, 3000, p=shares / 2.45)
    reward = means[np.arange(3000), action] + rng.normal(size=3000)
    frame, items = pl.DataFrame(x), pl.DataFrame({"action": range(6), "look": rng.normal(size=6)})
    logged = frame[:3000].with_columns(action=action, reward=reward, propensity=shares[action] / 2.45)
    chosen = fnpg_cli.fit(logged, items=items).predict(frame[3000:])["action"].cast(int).to_numpy()
    assert means[3000 + np.arange(3000), chosen].mean() > 0.47  # of 0.5


def test_products_over_no_features_are_zero_whatever_lies_beside_them_in_memory():
    nothing = np.ndarray((4, 0), np.float32, np.full(4, np.nan, np.float32), strides=(0, 0))
    assert einsum("ij,ij->i", np.ones((4, 1), np.float32)[:, :-1], nothing).tolist() == [0, 0, 0, 0]
    assert einsum("ij,ij->i", np.array([[1, 2]]), np.array([[3, 4]])).tolist() == [11]
