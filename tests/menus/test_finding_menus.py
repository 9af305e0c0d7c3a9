"""Menus are found from the actions alone, and are told from rare actions and from leaks."""

import numpy as np
import polars as pl
import pytest
from making import as_log, codes
from menu_worlds import WORLDS
from scipy.special import expit

import fnpg_cli
from fnpg_cli.flaws.boxes import BinnedRows, BoxSearch
from fnpg_cli.flaws.menus import find_menus
from fnpg_cli.logs.log import Feature

PLAIN = {"estimated_propensity"}


def trial(chance, rows=3000, seed=0, logged=False, labels=("none", "drug")):
    """`chance` gives that of the second action, from the columns."""
    rng = np.random.default_rng(seed)
    columns = {"x": rng.normal(size=rows).round(3), "z": rng.normal(size=rows).round(3)}
    columns |= {"gene": rng.choice(["AA", "AG", "GG"], rows), "site": rng.integers(150, size=rows)}
    second = rng.random(rows) < (chances := chance(**columns) + np.zeros(rows))
    log = pl.DataFrame(columns).with_columns(
        site=pl.format("s{}", "site"), action=np.where(second, *labels[::-1]), reward=rng.normal(size=rows)
    )
    return log.with_columns(propensity=np.where(second, chances, 1 - chances)) if logged else log


def menus(log, **flags):
    return [(*menu["actions"], menu["when"]) for menu in fnpg_cli.ingest(log, **flags)["menus"]]


@pytest.mark.parametrize("logged", [False, True])
@pytest.mark.parametrize("name", WORLDS)
def test_what_is_ruled_out_is_what_was_never_offered(name, logged):
    drawn = WORLDS[name](3000, logged=logged)
    log = as_log(drawn.log)
    barred = find_menus(log, range(len(log.features)), 1.0).barred(log.x, len(log.actions))
    wrong = barred[:, [log.actions.index(action) for action in drawn.actions]] == drawn.open
    assert wrong.any(axis=1).mean() < 0.007
    assert codes(fnpg_cli.ingest(drawn.log)) - PLAIN == {"action_range"}


def test_the_words_are_the_logs_own():
    assert menus(WORLDS["rates-by-class"]().log) == [("10", "risk is in {low, medium}"), ("8", "risk is low")]
    assert menus(WORLDS["two-columns"]().log) == [("call", "age > 50 and region is north"), ("mail", "age <= 29")]


@pytest.mark.parametrize("seed", range(5))
def test_the_emptiest_box_is_the_one_that_trying_them_all_finds(seed):
    rng = np.random.default_rng(seed)
    x = rng.integers(12, size=(900, 2)).astype(np.float32)
    got = (rng.random(900) < 0.5) & ~((x[:, 0] > rng.integers(4, 8)) & (x[:, 1] <= rng.integers(4, 8)))
    binned = BinnedRows(x, [Feature("a", "number"), Feature("b", "number")], [0, 1])
    boxes = [(x[:, 0] > low) & (x[:, 1] <= high) for low in range(12) for high in range(12)]
    largest = max((box for box in boxes if not got[box].any()), key=np.sum)
    assert (BoxSearch(binned, np.ones(900, bool), got, 0).refined().holds(x) == largest).all()


@pytest.mark.parametrize(
    "chance",
    [
        lambda **_: 0.3,
        lambda x, z, **_: expit(x - z / 2),
        lambda site, **_: expit(np.sin(site * 7.0) - 1),
    ],
    ids=["fair", "confounded", "small sites"],
)
def test_chance_makes_no_menus(chance):
    logs = [as_log(trial(chance, 1200, seed)) for seed in range(25)]
    assert not any(find_menus(log, range(4), 1.0) for log in logs)


@pytest.mark.parametrize("logged", [False, True])
def test_an_action_that_is_merely_rare_is_not_ruled_out(logged):
    assert not menus(trial(lambda x, **_: np.where(x > 0, 0.003, 0.5), 40_000, logged=logged))
    assert not menus(trial(lambda **_: 0.002, 40_000, logged=logged))


def test_a_handful_of_exceptions_do_not_open_an_action_unless_their_chance_was_logged():
    def chance(gene, **_):
        return np.where(gene == "AA", 0.01, 0.2)

    (menu,) = fnpg_cli.ingest(log := trial(chance, 4000))["menus"]
    assert (menu["when"], menu["logged"]) == ("gene is AA", len(log.filter(gene="AA", action="drug")))
    assert not menus(trial(chance, 4000, logged=True))


def test_a_handful_of_exceptions_are_found_beside_rows_where_the_action_is_rare():
    log = trial(lambda gene, **_: np.select([gene == "AA", gene == "AG"], [0.007, 0.07], 0.6), 5000)
    assert menus(log) == [("drug", "gene is AA")]


def test_a_menu_is_found_beside_rows_where_the_action_is_rare():
    log = trial(lambda gene, **_: np.select([gene == "AA", gene == "AG"], [0, 0.03], 0.8), logged=True)
    assert menus(log) == [("drug", "gene is AA")]


def test_an_edge_may_take_several_numbers_in_any_units():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6000, 8))
    is_open = x[:, :4] @ [1, -1, 0.5, 0.5] > -0.5
    action = 1 * (is_open & (rng.random(6000) < expit(x[:, 5])))
    log = as_log(pl.DataFrame(x * [1, 1000, 0.01, 1, 1, 1, 1, 1] + 50).with_columns(action=action, reward=x[:, 0]))
    (found,) = find_menus(log, range(8), 1.0)
    assert found.features == (0, 1, 2, 3) and (found.holds(log.x) == is_open).mean() < 0.01


def test_a_small_class_is_found_in_a_large_log():
    assert menus(trial(lambda site, **_: 0.5 * (site > 0), 30_000), no_cluster=True) == [("drug", "site is s0")]


def test_stated_eligibility_is_no_menu():
    assert not menus(WORLDS["two-columns"]().with_eligibility(), eligible="ok_")


def test_names_and_order_change_nothing():
    log = WORLDS["two-columns"]().log
    renamed = log.reverse().with_columns(pl.col("action").replace({"call": "a", "mail": "b"})).select(log.columns[::-1])
    assert [when for _, when in menus(renamed)] == [when for _, when in menus(log)]


@pytest.mark.parametrize("logged", [False, True])
@pytest.mark.parametrize("labels", [("none", "mail"), ("A", "B")])
@pytest.mark.parametrize(("yes", "no"), [(1, 0), ("opened", "not opened"), (2.5, None)])
def test_opening_the_mail_withdraws_the_verdict(yes, no, labels, logged):
    opened = (pl.col("action") == labels[1]) & (pl.col("z") > 0.5)
    log = trial(lambda **_: 0.5, logged=logged, labels=labels)
    log = log.with_columns(c=pl.when(opened).then(pl.lit(yes)).otherwise(pl.lit(no))).drop("z")
    (message,) = [found["message"] for found in fnpg_cli.ingest(log)["warnings"] if found["code"] == "leaking_feature"]
    assert "'c'" in message and "--ignore" in message and "known before" in message
    assert not codes(fnpg_cli.ingest(log, ignore="c")) - PLAIN


def test_a_leak_beside_a_small_holdout_or_with_a_few_slips_is_still_one():
    opened = (pl.col("action") == "drug") & (pl.col("x") * 1000 % 10 < 3)
    assert "leaking_feature" in codes(fnpg_cli.ingest(trial(lambda **_: 0.95).with_columns(c=opened)))
    slips = opened | (pl.int_range(pl.len()) < 4)
    assert "leaking_feature" in codes(fnpg_cli.ingest(trial(lambda **_: 0.5).with_columns(c=slips)))


def test_a_contraindication_is_a_menu_but_being_always_treated_has_both_readings():
    flagged = pl.col("gene") == "AA"
    never = trial(lambda gene, **_: 0.5 * (gene != "AA")).with_columns(gene=flagged)
    assert menus(never) == [("drug", "gene is true")] and "leaking_feature" not in codes(fnpg_cli.ingest(never))
    always = trial(lambda gene, **_: np.where(gene == "AA", 1, 0.5), 1500).with_columns(gene=flagged)
    assert fnpg_cli.ingest(always)["warnings"][-1]["message"].count("pass") == 2
    harmful = always.drop("site").with_columns(pl.col("reward") - (pl.col("action") == "drug"))
    policy = fnpg_cli.fit(harmful, allow="leaking_feature")
    assert policy.summary["verdict"]["beats_logging"]
    assert ((policy.predict(always)["action"] == "drug") == always["gene"]).all()


def test_propensities_that_deny_a_menu_make_it_a_leak():
    found = fnpg_cli.ingest(trial(lambda x, z, **_: 0.6 * ((x < 0) | (z < 0))).with_columns(propensity=0.45))
    assert not found["menus"] and "leaking_feature" in codes(found)


@pytest.mark.parametrize(("logged", "withdrawn"), [(False, "group_confounding"), (True, "propensity_mismatch")])
def test_a_menu_by_an_ignored_column_is_named(logged, withdrawn):
    found = fnpg_cli.ingest(WORLDS["rates-by-class"](logged=logged).log, ignore="risk")
    assert withdrawn in codes(found) and any("nothing uses 'risk'" in notice["message"] for notice in found["warnings"])
