"""Columns that sort rows into sites, stores or strata, whose action and reward may both depend on them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fnpg_cli.core.notices import Notice
from fnpg_cli.core.text import quote
from fnpg_cli.flaws.groups import ENOUGH_CLUSTERS, SURE, action_lines, reward_line
from fnpg_cli.flaws.keys import Key
from fnpg_cli.flaws.related import SMALL_GROUP
from fnpg_cli.flaws.sample import Sample
from fnpg_cli.logs.log import Feature
from fnpg_cli.models.design import Design

_FEW_CODES = 30  # trees can tell so few apart, in any order
_LARGEST_SITE = 0.3  # of the rows; a column with a commoner value is more likely an outcome, such as "bought nothing"
_MISMATCH = 0.05  # agreement beyond the propensities; less may be their rounding
_RIDGE = 1.0  # rows


class Sites:
    """Tests on a sample whose rows are independent but for the column under test."""

    def __init__(self, sample: Sample, known: Sequence[Feature]) -> None:
        """`known` are the columns that the nuisance models will see."""
        self.sample, self._known = sample, known
        self._lines = np.vstack([action_lines(sample.log), reward_line(sample.log)])

    def is_code(self, key: Key) -> bool:
        """Whether a column's values only name groups, so that their order means nothing."""
        if key.kind in ("text", "day") or (key.named_code and len(key.groups) > 2):
            return True
        share = self.sample.share
        # An amount has its round values in large groups, and the rest in small ones.
        if key.kind != "number" or len(key.groups) <= _FEW_CODES or key.groups.median_size(share) < SMALL_GROUP:
            return False
        cells = self.sample.columns[key.name]
        return bool((cells == cells.floor()).all()) and key.groups.rough(self._lines)

    def is_site(self, key: Key) -> bool:
        """Whether a column that is no feature may have been known before the decision."""
        many = len(key.groups) >= ENOUGH_CLUSTERS and key.groups.sizes.max() < _LARGEST_SITE * len(self.sample)
        complete = len(key.groups.rows) > (1 - _LARGEST_SITE) * len(self.sample)
        return key.entity or (many and complete and self.is_code(key))

    def sways_action(self, key: Key) -> bool:
        """Whether its groups got the actions at different rates, beyond what logged propensities say."""
        if self.sample.log.propensity is not None:
            return key.groups.agreement(self.sample.log) > _MISMATCH
        return key.groups.dependence(self._lines[:-1]) > SURE

    def sways_reward(self, key: Key) -> bool:
        return key.groups.dependence(self._lines[-1:]) > SURE

    def confounds(self, key: Key) -> bool:
        """Whether its groups differ in both action and reward, beyond what the known columns explain."""
        if not (self.sways_action(key) and self.sways_reward(key)):
            return False
        return min(key.groups.dependence(lines) for lines in (self._residuals[:-1], self._residuals[-1:])) > SURE

    @cached_property
    def _residuals(self) -> np.ndarray:
        log = self.sample.with_features(self._known)
        dense = np.column_stack([Design.of(log.x, log.features).expand(log.x), np.ones(len(log), np.float32)])
        gram = (dense.T @ dense).astype(np.float64) + _RIDGE * np.eye(dense.shape[1])
        return self._lines - (dense @ np.linalg.solve(gram, dense.T @ self._lines.T)).T


def confounding_notice(key: Key, small: bool) -> Notice:
    name = "their features" if key.kind == "content" else quote(key.name)
    finding = f"Rows that are equal in {name} are alike in both action and reward, so that can pass for an effect."
    if key.kind == "content":
        remedy = "Add a column that says whose row each is, and pass it to --adjust."
    elif small:
        remedy = (
            "These groups are too small to adjust for unasked. Pass the column to --adjust if it swayed the action, "
            "or to --cluster if it did not."
        )
    else:
        remedy = "If it was known before the decision, pass it to --adjust, which also keeps it from the policy."
    return Notice("group_confounding", f"{finding} {remedy}")


def mismatch_notice(key: Key) -> Notice:
    message = (
        f"The propensities do not fit the log: some values of {quote(key.name)} got an action more often than they "
        "allow. Give each row's true propensity, or pass --propensity estimate and --adjust that column. If its rows "
        "got their actions together, pass it to --cluster."
    )
    return Notice("propensity_mismatch", message)
