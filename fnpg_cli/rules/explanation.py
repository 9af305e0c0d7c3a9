"""What `explain` shows. It is worked out during `fit`, because a policy file holds no rows."""

from dataclasses import dataclass
from typing import Any

from fnpg_cli.core.messages import FnpgError, Notice, listing
from fnpg_cli.evaluation.interval import Interval

Document = dict[str, Any]  # the rules JSON of docs/rules.md, which is a format of its own
_MUCH = 1 / 3  # of a lift


@dataclass(frozen=True)
class RulesUse:
    bound: float
    use: Interval


@dataclass(frozen=True)
class ValuedRules:
    document: Document
    within_limits: bool
    value: Interval
    loss: Interval  # against the full policy
    uses: dict[str, RulesUse]  # of each limit


@dataclass(frozen=True)
class Explanation:
    drivers: dict[str, float]  # each feature's share of the importance, largest first
    scored_rows: int
    rules: list[ValuedRules]  # of depth 1, 2 and so on; none for a catalogue
    omitted: list[str]  # columns of dates or lists, which the policy uses and the rules cannot

    def at_depth(self, depth: int, lift: Interval) -> tuple[ValuedRules, list[Notice]]:
        """`lift` is the full policy's, over the best constant action."""
        if depth < 1:
            raise FnpgError(f"--depth is {depth}. Give a depth of 1 or more.")
        deepest, notices = len(self.rules), []
        if depth > deepest:
            message = f"Rules go no deeper than {deepest} levels, so that is what these have. For more, use predict."
            notices.append(Notice("depth_capped", message))
        rules = self.rules[min(depth, deepest) - 1]
        if not rules.within_limits:
            message = "No rules of this depth keep the limits, and these break them. Raise --depth, or use predict."
            notices.append(Notice("rules_exceed_limits", message))
        # One rule for all loses the whole lift, however little the rows that valued it happened to show.
        loss = lift.estimate if "actions" in rules.document["tree"] else rules.loss.estimate
        if max(lift.lower, rules.loss.lower) > 0 and loss > _MUCH * lift.estimate > 0:
            message = (
                f"These rules lose about {min(loss / lift.estimate, 1):.0%} of what the full policy gains over the "
                "best constant action."
            )
            remedy = "Raise --depth, or use predict." if depth < deepest else "Use predict."
            notices.append(Notice("rules_lose_lift", f"{message} {remedy}"))
        if self.omitted:
            message = f"Rules cannot ask about dates or lists, so these do without {listing(self.omitted)}."
            notices.append(Notice("rules_omit_columns", f"{message} Derive plain columns from them, or use predict."))
        return rules, notices
