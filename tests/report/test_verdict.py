import pytest

from fnpg_cli.core.messages import WITHDRAWING
from fnpg_cli.report.phrases import verdict

LIMITS = {"above": (0.1, 0.3), "touching": (0.0, 0.3), "across": (-0.1, 0.3), "below": (-0.3, -0.1)}


def words(summary):
    found = verdict(summary)
    return " ".join([found.headline, *found.details])


def place(summary, lift, where):
    summary["lift"].setdefault(lift, {}).update(zip(("lower", "upper"), LIMITS[where], strict=True))


@pytest.mark.parametrize("logging", LIMITS)
@pytest.mark.parametrize("constant", LIMITS)
def test_each_claim_needs_its_own_lower_limit_above_zero(summary, logging, constant):
    place(summary, "logging", logging)
    place(summary, "best_constant", constant)
    said = words(summary)
    assert ("is better than the logging policy" in said) == (logging == "above")
    assert ("is worse than the logging policy" in said) == (logging == "below")
    assert ("Personalizing pays" in said) == (constant == "above")
    assert ("is worse than always giving 'C'" in said) == (constant == "below")
    assert ("simpler choice" in said) == (constant != "above")
    assert (verdict(summary).tone == "gain") == (logging == "above" and constant != "below")


@pytest.mark.parametrize("code", WITHDRAWING)
def test_a_withdrawn_verdict_claims_nothing_and_says_why(summary, code):
    summary["verdict"]["reasons"] = [code]
    assert WITHDRAWING[code] in words(summary)
    assert verdict(summary).headline == "No gain can be claimed."
    assert "better" not in words(summary) and "pays" not in words(summary)


@pytest.mark.parametrize("code", ["poor_overlap", "too_small", "drift", "limit_exceeded"])
def test_weak_evidence_qualifies_the_claims(summary, code):
    summary["warnings"] = [{"code": code, "message": ""}]
    assert verdict(summary).tone == "doubt"
    assert "looks better" in words(summary) and "evidence is weak" in words(summary) and "pays" not in words(summary)


def test_a_harmless_warning_changes_nothing(summary):
    assert verdict(summary | {"warnings": [{"code": "assumed_encoding", "message": ""}]}) == verdict(summary)


def test_one_action_for_everyone_is_not_personalizing(summary):
    summary["action_shares"] = {"A": 1.0, "B": 0.0, "C": 0.0}
    assert "gives 'A' to every row" in words(summary) and "pays" not in words(summary)


def test_losing_to_the_other_policy_is_said(summary):
    place(summary, "against", "below")
    summary["lift"]["against"]["policy"] = "old.pkl"
    assert verdict(summary).tone == "worse" and "worse than old.pkl" in words(summary)


@pytest.mark.parametrize("constant", ["across", "below"])
def test_a_policy_with_one_action_is_not_said_to_personalize_when_the_folds_chose_another(summary, constant):
    place(summary, "best_constant", constant)
    summary["action_shares"] = {"A": 1.0, "B": 0.0, "C": 0.0}
    assert "gives 'A' to every row" in words(summary) and "simpler choice" not in words(summary)
    assert ("which is worse than always giving 'C'" in words(summary)) == (constant == "below")
