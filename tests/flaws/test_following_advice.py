"""Doing what a warning says leads to the right answer."""

import accidents
import flawed
import following
import pytest
from making import codes, fnpg, inside

import fnpg_cli
from fnpg_cli.core.messages import Notice, without_symptoms

WORLDS = flawed.WORLDS | accidents.WORLDS
# The warnings that each world raises in turn. The others are handled without one.
ALARMS = {
    "few-towns": ["leaking_feature", "too_few_clusters"],
    "rollout-called-even": ["propensity_mismatch"],
    "retired-action": ["action_period"],
    "net-of-postage": ["leaking_reward"],
    "reading-time": ["leaking_feature"],
    "lost-rows": ["propensity_mismatch"],
    "overrides": ["propensity_mismatch"],
    "opting-out": ["wrong_action"],
    "crossing-over": ["wrong_action"],
    "strata-called-even": ["leaking_feature"],
    "chance-of-mail": ["propensity_of_treated"],
    "one-arm-named": ["wrong_action"],
    "saw-both": ["stray_action"],
    "thinned-out": ["unused_weight"],
    "drop-out": ["uneven_drop_out"],
    "cut-off": ["censored_reward"],
    "open-windows": ["effect_drift"],
}


@pytest.mark.parametrize("world", WORLDS)
def test_one_cause_is_shown_and_its_first_remedy_invents_no_gain(world):
    *flagged, last = (policy for _, policy in following.fits(WORLDS[world]()))
    assert [[alarm["code"] for alarm in following.alarms(one.summary)] for one in flagged] == [
        [code] for code in ALARMS.get(world, [])
    ]
    found = fnpg_cli.evaluate(last, confidence=0.99)
    assert not following.alarms(found) and not found["verdict"]["beats_logging"]
    assert all(inside(effect, 0) for effect in found["effects"].values())


@pytest.mark.parametrize("world", ["opting-out", "one-arm-named", "thinned-out", "switchback", "chance-columns"])
def test_and_leaves_a_real_gain_to_be_found(world):
    assert following.fits(WORLDS[world](1, gain=1))[-1][1].summary["verdict"]["personalizing_pays"]


@pytest.mark.parametrize("world", ["lost-rows", "overrides", "opting-out", "strata-called-even", "chance-of-mail"])
def test_estimating_is_not_offered_where_it_would_invent_a_gain(world):
    (warning,) = fnpg_cli.ingest(WORLDS[world]().log)["warnings"]
    assert "--propensity estimate" not in warning["message"]
    assert world == "chance-of-mail" or "stimating the propensities cannot mend" in warning["message"]


def test_the_follower_does_take_bad_advice():
    case = following.first_remedy(
        WORLDS["overrides"](), "They do not fit. Check them; else pass --propensity estimate."
    )
    assert fnpg_cli.fit(case.log, **case.roles).summary["verdict"]["beats_logging"]


def test_allowing_a_cause_brings_back_its_symptoms(tmp_path):
    fnpg_cli.fit(WORLDS["opting-out"]().log).save(path := tmp_path / "policy.pkl")
    causes = ["wrong_action", "propensity_mismatch", "leaking_feature"]
    for count in range(len(causes)):
        found = fnpg_cli.evaluate(path, allow=causes[:count])
        assert codes(found) & set(causes) == set(causes[: count + 1])
        assert set(found["verdict"]["reasons"]) >= set(causes[count:])
    assert "propensities" not in fnpg("evaluate", path).stdout.split("Verdict")[1].split("Actions")[0]


def test_a_warning_about_another_column_is_no_symptom():
    cause, same = Notice("censored_reward", "", ("died",)), Notice("leaking_feature", "", ("died",))
    other = Notice("leaking_feature", "", ("died", "opened"))
    assert without_symptoms([same, cause, other]) == [cause, other]


def test_an_event_flag_that_is_left_as_a_feature_is_blamed_once():
    case = WORLDS["cut-off"]()
    log = case.log.with_columns(churned=case.log["churned"] & (case.log["action"] == "mail"))
    assert [warning["code"] for warning in fnpg_cli.ingest(log, **case.roles)["warnings"]] == ["censored_reward"]
    assert "leaking_feature" in fnpg_cli.evaluate("always=mail", log, **case.roles)["verdict"]["reasons"]
