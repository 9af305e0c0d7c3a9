"""The JSON of an evaluation, and of the log that it is on. See summaries.py."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import asdict
from typing import Any

from fnpg_cli.core.notices import Notice
from fnpg_cli.evaluation.interval import Estimate
from fnpg_cli.evaluation.result import Evaluation, GroupResult, Targeting
from fnpg_cli.evaluation.trust.warnings import judge
from fnpg_cli.logs.actions import Catalogue
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import sources
from fnpg_cli.logs.roles import COLUMN_LISTS
from fnpg_cli.nuisance.folds import Basis

Json = dict[str, Any]

_LEAST_SHARE = 5e-4  # of a constant mix; less is only the softmax's tail


def warnings_json(notices: Iterable[Notice]) -> list[Json]:
    return [asdict(notice) for notice in notices]


def roles_json(layout: Layout) -> Json:
    roles = {role: value for role, value in layout.roles.to_plain().items() if role not in COLUMN_LISTS}
    grouping, roles["reward_value"] = layout.grouping, layout.money.reward_value
    return roles | ({"cluster": grouping.columns[0]} if grouping and not grouping.by_content else {})


def columns_json(layout: Layout) -> Json:
    """What each column of the log was used for."""
    grouping = layout.grouping
    return {
        "features": list(sources(layout.features)),
        "adjusted": list(sources(layout.adjusters)),
        "roles": roles_json(layout),
        "left_out": dict(layout.left_out),
        "catalogue": layout.catalogue and _catalogue_json(layout.catalogue),
        "noticed": {
            "cluster": list(grouping.columns) if grouping else [],
            "by_day": bool(grouping and grouping.by_day),
            "adjusted": [name for name in sources(layout.adjusters) if name not in layout.roles.adjust],
            "codes": list(layout.coded),
        },
    }


def _catalogue_json(catalogue: Catalogue) -> Json:
    return {
        "candidate_features": list(catalogue.columns),
        "mean_candidates": float(catalogue.mean_candidates),
        "most_candidates": catalogue.most_candidates,
    }


def evaluation_json(
    layout: Layout,
    evaluation: Evaluation,
    basis: Basis,
    notices: Sequence[Notice],
    allowed: Collection[str],
    confidence: float,
) -> Json:
    """The keys that `fit` and `evaluate` share."""

    def interval(found: Estimate | float | None) -> Json:
        if found is None:
            return {"estimate": None, "lower": evaluation.value_range[0], "upper": evaluation.value_range[1]}
        return asdict(found.interval(confidence)) if isinstance(found, Estimate) else {"estimate": found}

    shares = evaluation.constant_shares
    constant = {action: share for action, share in shares.items() if share > _LEAST_SHARE}
    lift = {
        "logging": interval(evaluation.over_logging) | {"share": evaluation.logging_share},
        "best_constant": interval(evaluation.over_constant)
        | {"action": max(shares, key=shares.__getitem__), "shares": constant},
    }
    overlap, verdict = asdict(evaluation.overlap), judge(evaluation, notices, allowed, confidence)
    overlap["weights"] = {"edges": overlap.pop("weight_edges"), "rows": overlap.pop("weight_rows")}
    return {
        "rows": layout.rows,
        "actions": layout.action_set.in_order(),
        **columns_json(layout),
        "verdict": asdict(verdict),
        "basis": basis,
        "confidence": confidence,
        "value": interval(evaluation.value),
        "lift": lift | ({"against": interval(evaluation.over_other)} if evaluation.over_other else {}),
        "estimators": {name: interval(found) for name, found in evaluation.estimates.items()},
        "limits": {name: {"limit": limit.bound, "use": interval(limit.use)} for name, limit in evaluation.uses.items()},
        **_comparisons_json(evaluation, verdict.trusted, confidence),
        "outcomes": {
            name: {"policy": interval(outcome.policy), "logged": outcome.logged, "change": interval(outcome.change)}
            for name, outcome in evaluation.outcomes.items()
        },
        "standard_error": evaluation.standard_error,
        "scored_rows": evaluation.scored_rows,
        "logged_value": evaluation.logged_value,
        "action_shares": dict(evaluation.action_shares),
        "new_item_share": evaluation.new_share,
        "logged_shares": dict(evaluation.logged_shares),
        "overlap": overlap,
        **_sensitivity_json(evaluation, confidence),
        "warnings": warnings_json(notices),
    }


def _comparisons_json(evaluation: Evaluation, trusted: bool, confidence: float) -> Json:
    if not (found := evaluation.comparisons):
        return {"control": None, "effects": {}, "groups": {}, "targeting": None}

    def interval(estimate: Estimate) -> Json:
        return asdict(estimate.interval(confidence))

    def effects(by_action: dict[str, Estimate]) -> Json:
        return {action: interval(effect) for action, effect in by_action.items()}

    def group(result: GroupResult) -> Json:
        shares = dict(result.action_shares)
        return {
            "rows": result.rows,
            "action_shares": shares,
            "lift": interval(result.lift),
            "effects": effects(result.effects),
        }

    def targeting(result: Targeting) -> Json:
        curve = [
            {"share": share, "gain": interval(gain)} for share, gain in zip(result.shares, result.gains, strict=True)
        ]
        return {
            "autoc": interval(result.autoc),
            "helps": trusted and interval(result.autoc)["lower"] > 0,
            "curve": curve,
        }

    return {
        "control": found.control,
        "effects": effects(found.effects),
        "groups": {
            column: {name: group(result) for name, result in levels.items()} for column, levels in found.groups.items()
        },
        "targeting": found.targeting and targeting(found.targeting),
    }


def _sensitivity_json(evaluation: Evaluation, confidence: float) -> Json:
    if not (found := evaluation.sensitivity):
        return {}
    lift = evaluation.over_logging.interval(confidence)
    return {
        "sensitivity": {
            "robustness_value": found.robustness_value(lift.estimate),
            "robustness_value_lower": found.robustness_value(lift.lower),
            "benchmark": asdict(found.benchmark) if found.benchmark else {"feature": None, "strength": None},
            "model_error": evaluation.model_error,
        }
    }
