"""An evaluation: what a tally shows, in the reward's own sign, ready to be stored or given at any confidence."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fnpg_cli.constraints.baselines import logging_share
from fnpg_cli.constraints.limits import Limits
from fnpg_cli.evaluation.estimators import Estimators
from fnpg_cli.evaluation.interval import Estimate
from fnpg_cli.evaluation.tally import WEIGHT_EDGES, Tally
from fnpg_cli.logs.layout import Layout
from fnpg_cli.policies.caution import caution


@dataclass(frozen=True)
class Evaluation:
    estimators: dict[str, Estimate]  # dr, ips, and snips if any row matched
    lifts: dict[str, Estimate]  # logging, best_constant, and against if asked for
    uses: dict[str, Estimate]  # of each limit
    facts: dict[str, Any]  # what does not depend on the confidence

    @staticmethod
    def of(tally: Tally, layout: Layout, limits: Limits) -> "Evaluation":
        found, actions, sign = Estimators(tally), layout.actions, -1.0 if layout.roles.minimize else 1.0

        def shares(policy: str) -> np.ndarray:
            return tally[f"{policy}/shares"] / found.mass

        others = {name: shares(name) for name in ("frugal", "constant") if name in tally}
        followed, rest = logging_share(limits, tally["logged_shares"] / found.mass, others)
        lifts = {"logging": found.lift_over_logging(followed, rest), "best_constant": found.lift("constant")}
        best = int(np.argmax(tally["constants"].sum(axis=1) - np.where(caution(layout.action_rows) < 0, np.inf, 0)))
        if not layout.roles.eligible and not len(limits) and shares("constant")[best] < 1 - 1e-9:
            # The baseline was chosen on other rows and may be a runner-up, which would be too easy to beat.
            lifts["best_constant"] = replace(lifts["best_constant"], floor=found.lift_over_constant(best))
        if "against" in tally:
            lifts["against"] = found.lift("against")
        estimators = {"dr": found.dr(), "ips": found.ips(), "snips": found.snips()}
        rows, matched, *at_ends = tally["rows"].tolist()
        facts = {
            "scored_rows": rows,
            "informative_rows": rows - max(at_ends),
            "range": sorted([sign * float(tally.lowest), sign * float(tally.highest)]),
            "standard_error": found.standard_error(),
            "dm": sign * found.dm(),
            "logged_value": sign * found.mean,
            "logging_share": followed,
            "bounds": dict(zip(limits.names, limits.bounds.tolist(), strict=True)),
            "action_shares": by_label(actions, shares("value")),
            "logged_shares": by_label(actions, tally["logged_shares"] / found.mass),
            "constant_shares": by_label(actions, shares("constant")),
            "overlap": {
                "effective_rows": found.effective_rows(),
                "max_weight": float(tally.max_weight),
                "mean_weight": float(tally["value/ratio"].sum() / found.mass),
                "matched_rows": matched,
                "min_propensity": float(tally.min_propensity),
                "unsupported_share": found.unsupported(),
                "weights": {"edges": WEIGHT_EDGES.tolist(), "rows": tally["weights"].tolist()},
            },
        }
        signed = {name: value.signed(sign) for name, value in estimators.items() if value}
        return Evaluation(signed, lifts, found.uses(limits), facts)

    def summary(self, confidence: float) -> dict[str, Any]:
        """The keys that `fit` and `evaluate` share."""
        facts = self.facts
        estimators: dict[str, Any] = {name: value.interval(confidence) for name, value in self.estimators.items()}
        estimators.setdefault("snips", {"estimate": None, "lower": facts["range"][0], "upper": facts["range"][1]})
        lift: dict[str, Any] = {name: value.interval(confidence) for name, value in self.lifts.items()}
        constant = {action: share for action, share in facts["constant_shares"].items() if share > 5e-4}
        lift["best_constant"] |= {"action": max(constant, key=lambda action: constant[action]), "shares": constant}
        lift["logging"]["share"] = facts["logging_share"]
        return {
            "confidence": confidence,
            "value": dict(estimators["dr"]),
            "lift": lift,
            "estimators": estimators | {"dm": {"estimate": facts["dm"]}},
            "limits": {
                name: {"limit": facts["bounds"][name], "use": use.interval(confidence)}
                for name, use in self.uses.items()
            },
        } | {
            key: facts[key]
            for key in ("standard_error", "scored_rows", "logged_value", "action_shares", "logged_shares", "overlap")
        }


def label_order(actions: Sequence[str]) -> list[int]:
    """Positions in the order in which people expect labels: 2 before 10."""
    padded = [re.sub(r"\d+", lambda digits: digits[0].zfill(30), action) for action in actions]
    return sorted(range(len(actions)), key=lambda place: (padded[place], actions[place]))


def by_label(actions: Sequence[str], values: np.ndarray) -> dict[str, float]:
    return {actions[place]: float(values[place]) for place in label_order(actions)}
