"""A policy's stored results, as the JSON of fit, evaluate, diagnose and explain."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from fnpg_cli.constraints.prices import is_ban
from fnpg_cli.errors import Notice
from fnpg_cli.evaluation.result import Evaluation, label_order
from fnpg_cli.logs.layout import Layout
from fnpg_cli.policies.policy import Fitted
from fnpg_cli.rules.text import list_rules


def evaluation_summary(
    layout: Layout, evaluation: Evaluation, basis: str, notices: Iterable[Notice], confidence: float
) -> dict[str, Any]:
    return (
        {
            "rows": layout.rows,
            "actions": [layout.actions[place] for place in label_order(layout.actions)],
            "features": [feature.name for feature in layout.features],
            "roles": _roles(layout),
            "left_out": layout.left_out,
            "basis": basis,
        }
        | evaluation.summary(confidence)
        | {"warnings": [asdict(notice) for notice in notices]}
    )


def fit_summary(fitted: Fitted, confidence: float = 0.95) -> dict[str, Any]:
    diagnosis, settings = fitted.diagnosis, fitted.settings
    summary = evaluation_summary(fitted.layout, fitted.evaluation, diagnosis["basis"], fitted.notices, confidence)
    for limit, price in zip(summary["limits"].values(), fitted.decider.prices.hard, strict=True):
        limit["price"] = None if is_ban(price) else float(price) * diagnosis["entropy"]
    return summary | {
        "method": settings["method"],
        "policy_class": settings["policy_class"],
        "entropy": diagnosis["entropy"],
        "costs": settings["costs"],
        "partitions": diagnosis["partitions"],
        "regret": diagnosis["regret"],
    }


def diagnose_summary(fitted: Fitted) -> dict[str, Any]:
    return fit_summary(fitted) | {key: fitted.diagnosis[key] for key in ("path", "nuisance", "budget_curve")}


def rules_of(fitted: Fitted, depth: int) -> tuple[dict[str, Any], list[Notice]]:
    stored, notices = fitted.explanation["rules"], []
    if depth > len(stored):
        message = f"Rules go no deeper than {len(stored)} levels, so that is what these have. For more, use predict."
        notices.append(Notice("depth_capped", message))
    rules = stored[min(depth, len(stored)) - 1]
    if not rules["within_limits"]:
        message = "No rules of this depth keep within the limits, and these break them. Raise --depth, or use predict."
        notices.append(Notice("rules_exceed_limits", message))
    return rules, notices


def explain_summary(fitted: Fitted, depth: int) -> dict[str, Any]:
    rules, notices = rules_of(fitted, depth)
    return {
        "roles": _roles(fitted.layout),
        "costs": fitted.settings["costs"],
        "depth": min(depth, len(fitted.explanation["rules"])),
        "drivers": fitted.explanation["drivers"],
        "action_shares": fitted.evaluation.facts["action_shares"],
        "rules": [asdict(rule) | {"when": rule.when, "then": rule.then} for rule in list_rules(rules["document"])],
        "scored_rows": fitted.explanation["scored_rows"],
        **{key: rules[key] for key in ("value", "loss", "limits")},
        "warnings": [asdict(notice) for notice in (*fitted.notices, *notices)],
    }


def _roles(layout: Layout) -> dict[str, Any]:
    return {role: value for role, value in layout.roles.to_plain().items() if role not in ("features", "ignore")}
