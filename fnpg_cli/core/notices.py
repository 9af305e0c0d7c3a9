"""Warnings, and the codes by which scripts know them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

Code = Literal[
    "assumed_encoding",
    "clipped_propensity",
    "clusters_span_time",
    "constant_reward",
    "csv_formula",
    "depth_capped",
    "drift",
    "dropped_rows",
    "duplicate_column",
    "empty_column",
    "estimated_propensity",
    "estimators_disagree",
    "leaking_feature",
    "limit_exceeded",
    "missing_column",
    "missing_role",
    "mixed_column",
    "outside_range",
    "path_cut_off",
    "poor_overlap",
    "propensity_all_one",
    "propensity_mismatch",
    "propensity_of_treated",
    "rare_action",
    "roles_not_stored",
    "rules_exceed_limits",
    "sheet_chosen",
    "similar_actions",
    "similar_levels",
    "too_small",
    "training_log",
    "unlabelled_events",
    "unreadable_value",
    "unseen_category",
    "vw_action_names",
    "zero_weight",
]


@dataclass(frozen=True)
class Notice:
    """A warning. Its message ends with a remedy."""

    code: Code
    message: str


def one_of_each(notices: Iterable[Notice]) -> list[Notice]:
    first: dict[str, Notice] = {}
    for notice in notices:
        first.setdefault(notice.code, notice)
    return list(first.values())
