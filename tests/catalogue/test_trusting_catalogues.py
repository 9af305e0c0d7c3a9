"""What is learned from a catalogue's log, and what is claimed for it."""

import numpy as np
import polars as pl
import pytest
from catalogue.markets import LONG, OUTCOMES, best_value, items, log, offers, policy, quietly, value, wide
from making import codes, fnpg, inside, two_way_policy

import fnpg_cli
from fnpg_cli import FnpgError

SHOWN = pl.col("shown")


def decided(name, rows):
    return quietly(policy(name).predict, rows.drop("mean", *OUTCOMES))


def test_a_new_item_is_scored_by_its_features_and_a_logged_one_by_its_record_too():
    known, new = offers(2000, 1), offers(2000, 1, first=100)
    by_size = new.group_by("visit").agg(pl.col("action").get(((pl.col("x") + 0.5) * pl.col("size")).arg_max()))
    assert value(known, decided("tree", known)) > best_value(known) - 0.02
    assert value(new, decided("tree", new)) > value(new, by_size) - 0.03
    assert value(new, by_size) < best_value(new) - 0.08  # which is what the records add
    assert inside(policy("tree").summary["value"], value(known, decided("tree", known)))


def test_a_fresh_log_is_valued_as_a_naive_sum_would_and_says_what_is_new(tmp_path):
    fresh = offers(1500, 2, first=15)
    found, chosen = fnpg_cli.evaluate(policy("tree"), fresh.drop("mean"), by="x"), decided("tree", fresh)
    matched = fresh.join(chosen, on=["visit", "action"], how="semi").filter("shown")
    assert found["estimators"]["ips"]["estimate"] == pytest.approx(
        (matched["reward"] / matched["propensity"]).sum() / 1500
    )
    assert inside(found["value"], value(fresh, chosen)) and found["verdict"]["personalizing_pays"]
    ranked = fresh.with_columns(worth=0.5 * pl.col("size") + (pl.col("action").str.slice(1).cast(int) % 5 == 0))
    ranked = ranked.group_by("visit").agg(pl.col("action").get(pl.col("worth").arg_max()))
    assert inside(found["lift"]["best_constant"], value(fresh, chosen) - value(fresh, ranked))
    new = (chosen["action"].str.slice(1).cast(int) >= 30).mean()
    predicted = policy("tree").predict(fresh, output=tmp_path / "out.csv")
    assert found["new_item_share"] == pytest.approx(new) == predicted["new_item_share"]
    assert sum(group["rows"] for group in found["groups"]["x"].values()) == 1500


def test_other_policies_are_compared_on_the_same_decisions():
    fresh = offers(190, 3)
    other = decided("tree", fresh).select("visit", picked="action")
    by_column = fnpg_cli.evaluate(
        "column=picked", fresh.drop("mean").join(other, on="visit", maintain_order="left"), against="always=i3", **LONG
    )
    second = fnpg_cli.evaluate(policy("tree"), fresh.drop("mean"), against=policy("limited"))
    assert by_column["estimators"]["ips"] == second["estimators"]["ips"]
    assert inside(
        second["lift"]["against"], value(fresh, decided("tree", fresh)) - value(fresh, decided("limited", fresh))
    )
    for subject, rows, options, message in [
        ("column=picked", fresh.with_columns(picked=pl.lit("i3")), LONG, "none of the decision's candidates"),
        ("column=picked", fresh.with_columns(picked="action"), LONG, "'picked' differs between the rows"),
        (policy("tree"), fresh.with_columns(x="distance"), {}, "'x' differs between the rows .* as context"),
        (
            policy("tree"),
            fresh,
            {"against": two_way_policy()},
            "--against with fixed actions cannot work with a catalogue",
        ),
        (two_way_policy(), fresh, LONG, "--decision cannot work with fixed actions: it needs a policy"),
    ]:
        with pytest.raises(FnpgError, match=message):
            fnpg_cli.evaluate(subject, rows.drop("mean"), **options)


def test_where_one_ranking_suits_everyone_personalizing_does_not_pay():
    """Each item is logged about once, so a ranking from the items' own rewards would be easy to beat."""
    fitted = fnpg_cli.fit(log(900, count=1000, slots=(3, 3), personal=0), **LONG)
    for found in (fitted.summary, fnpg_cli.evaluate(fitted, log(900, 1, 500, 1000, (3, 3), personal=0))):
        assert found["lift"]["logging"]["lower"] > 0.1 and not found["verdict"]["personalizing_pays"]
        assert abs(found["lift"]["best_constant"]["estimate"]) < 0.05


def test_many_candidates_are_learned_from_in_part_and_valued_in_full():
    rows, new = (offers(count, seed, count=90, slots=(60, 90)) for seed, count in enumerate((190, 1000)))
    fitted = fnpg_cli.fit(rows.drop("mean"), **LONG, method="paper", policy_class="linear", time="visit")
    found = fnpg_cli.evaluate(policy("tree"), new.drop("mean"))
    assert inside(fitted.summary["value"], value(new, fitted.predict(new)))
    assert "32 of each decision's" in fitted.summary["regret"]["no_headroom"]
    matched = new.join(policy("tree").predict(new), on=["visit", "action"], how="semi").filter("shown")
    assert found["overlap"]["mean_weight"] == pytest.approx((1 / matched["propensity"]).sum() / 1000)


def test_estimated_propensities_remove_what_the_old_rule_favoured():
    rows, new = offers(900, 4, slots=(3, 5), habit=1.5), offers(5000, 5, slots=(3, 5))
    fitted = fnpg_cli.fit(rows.drop("mean", "propensity"), **LONG)
    true_loss, found = -rows["propensity"].log().mean(), fitted.diagnose()["nuisance"]["propensity"]
    assert found["log_loss"] == pytest.approx(true_loss, abs=0.03) and found["log_loss_of_shares"] > true_loss + 0.15
    assert inside(fitted.summary["value"], value(new, fitted.predict(new)))
    assert fitted.summary["sensitivity"]["robustness_value"] > 0


LOG = log(3000, 6, slots=(2, 5))
NOISE = pl.Series(np.random.default_rng(0).random(len(LOG)))
LOGGED = pl.col("size").filter("shown").first().over("visit")


@pytest.mark.parametrize(
    ("rows", "code", "named"),
    [
        (LOG.with_columns(seconds=SHOWN * NOISE), "leaking_feature", "seconds"),
        (LOG.with_columns(seconds=SHOWN * NOISE).drop("propensity"), "leaking_feature", "seconds"),
        (LOG.with_columns(size_shown=LOGGED), "leaking_feature", "size_shown"),
        (LOG.with_columns(paid=pl.col("reward").fill_null(NOISE)), "leaking_reward", "paid"),
        (LOG.with_columns(pl.col("propensity") / 2), "propensity_mismatch", "comes to 2"),
        (LOG.with_columns(pl.col("propensity").sqrt()), "propensity_mismatch", "comes to 0.5"),
        (LOG.with_columns(propensity=1), "propensity_all_one", "every row"),
    ],
)
def test_a_flaw_that_would_flatter_withdraws_the_verdict(rows, code, named):
    assert named in {warning["code"]: warning["message"] for warning in fnpg_cli.ingest(rows, **LONG)["warnings"]}[code]


def test_a_sound_log_gets_no_warning_and_what_describes_an_item_groups_no_rows():
    rows = LOG.with_columns(title="The " + pl.col("action"), seconds=pl.when("shown").then(NOISE))
    found = fnpg_cli.ingest(rows, ignore="title", **LONG)
    assert (found["warnings"], found["noticed"]["cluster"]) == ([], [])
    assert found["left_out"]["seconds"] == "filled only in the chosen rows"


def test_copied_decisions_count_as_one_unit():
    copies = pl.concat(
        LOG.filter(pl.col("visit") < 500).with_columns(pl.col("visit") + 500 * shard) for shard in range(3)
    )
    assert fnpg_cli.ingest(copies, **LONG)["noticed"]["cluster"]


def test_items_that_the_log_could_not_choose_widen_the_interval():
    rows = wide(600, 7).with_columns(**{f"may_i{item}": pl.lit(True) for item in range(28)})
    found = fnpg_cli.evaluate(policy("wide"), rows, items=items(count=28))
    share = found["new_item_share"]
    assert 0.05 < share < 0.25, "too few for the mean importance weight to show"
    assert found["overlap"]["unsupported_share"] == pytest.approx(share) and "poor_overlap" in codes(found)
    assert found["value"]["upper"] - found["value"]["lower"] > share * np.ptp(rows["reward"].to_numpy())


def test_items_that_by_chance_were_never_chosen_widen_nothing():
    rows = log(500, 9, count=900)
    found = fnpg_cli.evaluate(policy("tree"), rows)
    assert len(set(found["action_shares"]) - set(rows.filter("shown")["action"])) > 50
    assert found["overlap"]["unsupported_share"] == 0


def test_explain_names_the_drivers_and_the_linear_coefficients(tmp_path):
    first, second, third = list(policy("tree").explain()["drivers"])[:3]
    assert ({first, second}, third) == ({"size", "x"}, "action")  # the reward has the product of the two
    coefficients = {
        " x ".join(term["features"]): term["coefficient"] for term in policy("limited").explain()["coefficients"]
    }
    assert coefficients["x x size"] == pytest.approx(items()["size"].std(), abs=0.1)
    assert coefficients["action=i15"] > 0.4 > abs(coefficients["action=i16"])
    policy("limited").save(tmp_path / "policy.pkl")
    assert "Coefficient" in fnpg("explain", "policy.pkl", cwd=tmp_path).stdout
    assert "best fixed ranking" in fnpg("diagnose", "policy.pkl", "--html", "-", cwd=tmp_path).stdout
    assert "cannot work with a catalogue" in fnpg("export", "policy.pkl", "--to", "sql", status=2, cwd=tmp_path).stderr


def test_decisions_with_one_candidate_work():
    fitted = fnpg_cli.fit(log(60, slots=(1, 1)), **LONG)
    assert fitted.summary["value"]["estimate"] == pytest.approx(fitted.summary["logged_value"])
    assert fitted.predict(rows := log(5, 1, slots=(1, 1)))["action"].equals(rows["action"])


def test_candidates_with_nothing_but_a_name_are_ranked_by_their_record():
    fitted = fnpg_cli.fit(log(600, count=6, personal=0).select("visit", "action", *OUTCOMES), **LONG)
    assert fitted.features == [] and fitted.summary["lift"]["best_constant"]["estimate"] == 0
    assert fitted.predict(pl.DataFrame({"visit": 1, "action": ["i3", "i5", "i4"]}))["action"].to_list() == ["i5"]
