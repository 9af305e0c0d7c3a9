"""Results as the JSON that the commands print and the library returns. The screens and the page are drawn from it.

Its keys are a promise to programs: see docs/output.md.
"""

from collections.abc import Collection, Iterable
from dataclasses import asdict

from fnpg_cli.constraints.prices import is_ban
from fnpg_cli.core.notices import Notice
from fnpg_cli.diagnosis.result import RegretBound, TrueDiagnosis
from fnpg_cli.jobs.ingest import IngestReport
from fnpg_cli.logs.cells.dates import is_date
from fnpg_cli.logs.log import Feature
from fnpg_cli.logs.offers import SHORTLIST
from fnpg_cli.report.evaluation_summary import Json, columns_json, evaluation_json, roles_json, warnings_json
from fnpg_cli.rules.coefficients import coefficients
from fnpg_cli.rules.text import list_rules
from fnpg_cli.serving.request import Counts, PredictRequest
from fnpg_cli.store.policy import FittedPolicy
from fnpg_cli.worlds.world import TrueValues, World

_TIMES_THE_ROWS = (2, 4, 10)
_REPORTED_DEPTH = 3  # of the rules, as for explain and export
_ABOUT = {
    "paper": "the policy in the file, drawn from as by predict --sample, against the best policy in its class",
    "debiased": "one rotation's policy, drawn from as by predict --sample, against the best policy in its class; "
    "the policy in the file averages all the rotations",
}


def fit_json(fitted: FittedPolicy, confidence: float = 0.95, allowed: Collection[str] = ()) -> Json:
    settings, diagnosis = fitted.settings, fitted.diagnosis
    allowed = {*settings.allow, *allowed}
    summary = evaluation_json(fitted.layout, fitted.evaluation, fitted.basis, fitted.notices, allowed, confidence)
    for limit, price in zip(fitted.limits, fitted.decider.prices.hard, strict=True):
        banned = is_ban(price * (fitted.evaluation.uses[limit.name].tolerance or 1))  # an outcome has any units
        summary["limits"][limit.name]["price"] = None if banned else float(price) * fitted.entropy
    return summary | {
        "method": settings.method,
        "policy_class": settings.policy_class,
        "entropy": fitted.entropy,
        "costs": dict(fitted.layout.money.cost),
        "partitions": fitted.partitions,
        "regret": _headroom_json(fitted)
        | _bound_json("estimated", diagnosis.bound)
        | {"about": _ABOUT[settings.method], "assumptions": list(map(asdict, diagnosis.assumptions))},
    }


def diagnosis_json(fitted: FittedPolicy, truth: TrueDiagnosis | None) -> Json:
    diagnosis = fitted.diagnosis
    path, reward, propensity = diagnosis.path, diagnosis.reward_fit, asdict(diagnosis.propensity_fit)
    summary = fit_json(fitted)
    summary |= {
        "path": {
            "t": list(path.times),
            "flow": list(path.flow_values),
            "selection": list(path.selection_values),
            "chosen_t": path.times[path.chosen],
            "chosen_step": path.chosen,
            "interior": path.interior,
            "cut_off": path.cut_off,
            "angle": path.angle,
            "policy_steps": fitted.steps,
            "gain": diagnosis.flow_gain and asdict(diagnosis.flow_gain),
        },
        "nuisance": {
            "reward": {
                "r2": reward.r2,
                "parts": {name: {"level": pair[0], "contrast": pair[1]} for name, pair in reward.weights.items()},
                "calibration": list(map(asdict, reward.calibration)),
            },
            "propensity": {"source": "estimated" if propensity.pop("estimated") else "logged", **propensity},
        },
        "budget_curve": list(map(asdict, diagnosis.budget_curve)),
        "explanation": explanation_json(fitted, _REPORTED_DEPTH),
    }
    if truth:
        exact = truth.exact
        summary["regret"] |= _bound_json("exact", exact.bound) | {
            "true_soft_regret": exact.soft_regret,
            "start_soft_regret": exact.start_soft_regret,
            "policy_soft_regret": exact.policy_soft_regret,
            "true_hard_regret": exact.hard_regret,
        }
        summary["truth"] = {key: getattr(truth, key) for key in ("world", "value", "best_value", "regret")}
    return summary


def explanation_json(fitted: FittedPolicy, depth: int) -> Json:
    explanation, layout = fitted.explanation, fitted.layout
    of_policy = [notice for notice in fitted.notices if notice.code != "many_groups"]
    summary = {
        "roles": roles_json(layout),
        "costs": dict(fitted.layout.money.cost),
        "depth": min(depth, len(explanation.rules)),
        "drivers": dict(explanation.drivers),
        "action_shares": dict(fitted.evaluation.action_shares),
    }
    if layout.catalogue:
        decider, linear = fitted.decider, fitted.settings.policy_class == "linear"
        found = coefficients(decider.function, decider.design, layout, fitted.entropy) if linear else []
        return summary | {
            "rules": [],
            "candidate_features": [feature.name for feature in layout.action_features],
            "coefficients": list(map(asdict, found)),
            "warnings": warnings_json(of_policy),
        }
    rules, notices = fitted.rules(depth)
    return summary | {
        "rules": [
            {"conditions": list(rule.conditions), "actions": list(rule.actions), "share": rule.share}
            | {"when": rule.when, "then": rule.then}
            for rule in list_rules(rules.document)
        ],
        "scored_rows": explanation.scored_rows,
        "value": asdict(rules.value),
        "loss": asdict(rules.loss),
        "limits": {name: {"limit": limit.bound, "use": asdict(limit.use)} for name, limit in rules.uses.items()},
        "warnings": warnings_json([*of_policy, *notices]),
    }


def decisions_json(request: PredictRequest, counts: Counts, notices: Iterable[Notice]) -> Json:
    rows, sampling, exploring, layout = counts.rows, counts.sampling, request.serving.exploring, request.fitted.layout
    shares = layout.action_set.shares(counts.actions / max(rows, 1)) | {
        item: count / rows for item, count in counts.new_items.items()
    }
    return {
        "rows": rows,
        "action_shares": shares,
        "new_item_share": layout.action_set.new_share(shares),
        "sampling": exploring
        and {"explore": exploring.share, "cost": sampling.cost, "rare_share": sampling.rare_share},
        "warnings": warnings_json([*counts.warnings(request), *notices]),
    }


def ingest_json(found: IngestReport, output: str | None) -> Json:
    layout, propensity = found.layout, found.propensity_range
    return {
        "rows": layout.rows,
        "actions": list(layout.actions),
        **columns_json(layout),
        "outcome_columns": list(layout.roles.outcome),
        "feature_types": {
            feature.source: {"kind": _kind(feature), "missing": missing}
            | ({"levels": len(feature.levels)} if feature.kind == "category" else {})
            for feature, missing in zip(layout.features, found.missing, strict=True)
        },
        "by_action": {
            action: {"rows": rows, "mean_reward": mean}
            for action, rows, mean in zip(layout.actions, layout.action_set.rows, found.mean_rewards, strict=True)
            if rows
        },
        "reward": {"mean": found.mean_reward, "min": layout.reward_range[0], "max": layout.reward_range[1]},
        "propensity": {"min": propensity[0], "max": propensity[1]} if propensity else None,
        "output": output,
        "warnings": warnings_json(found.notices),
    }


def _kind(feature: Feature) -> str:
    return "date" if is_date(feature) else "list" if feature.part else feature.kind


def simulation_json(world: World, values: TrueValues, rows: int, seed: int, output: str, truth: str | None) -> Json:
    return {
        "world": world.name,
        "description": world.description,
        "rows": rows,
        "seed": seed,
        "actions": values.actions,
        "features": values.features,
        "output": output,
        "truth": truth,
        "true_value": {"logging": values.logging, "best_constant": values.best_constant, "best": values.best},
        "best_constant_action": values.best_constant_action,
    }


def _headroom_json(fitted: FittedPolicy) -> Json:
    found, (low, high) = fitted.diagnosis.headroom, fitted.layout.reward_range
    if found is None or low == high:
        reason = "the reward never varies" if low == high else "the policy file is older than this figure; fit again"
        if fitted.limits.measured.any():
            reason = "a limit rests on a modelled outcome, so the best policy within it is not known well enough"
        elif fitted.layout.action_set.shortlisted and low < high:
            reason = f"learning sees only {SHORTLIST} of each decision's many candidates"
        return {"headroom": None, "more_rows": [], "no_headroom": reason}
    return {
        "headroom": {key: getattr(found, key) for key in ("estimate", "upper", "class_gap", "rough")},
        "more_rows": [{"rows": times * fitted.layout.rows, "gain": found.gain(times)} for times in _TIMES_THE_ROWS],
        "no_headroom": None,
    }


def _bound_json(kind: str, bound: RegretBound) -> Json:
    return {
        "kind": kind,
        **{f"term_{number}": term for number, term in enumerate(bound.terms, 1)},
        "soft_bound": bound.soft_bound,
        "entropy_gap": bound.entropy_gap,
        "hard_bound": bound.hard_bound,
        "trivial_bound": bound.trivial_bound,
        "trivial": bound.hard_bound >= bound.trivial_bound,
    }
