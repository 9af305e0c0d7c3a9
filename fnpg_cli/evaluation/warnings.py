"""Reasons to distrust an evaluation."""

from collections.abc import Iterator

from fnpg_cli.errors import Notice
from fnpg_cli.evaluation.result import Evaluation

_ENOUGH_ROWS = 100
_ENOUGH_OUTCOMES = 10  # for each action
_ENOUGH_CLUSTERS = 30


def evaluation_notices(evaluation: Evaluation) -> list[Notice]:
    """Always judged at 95%, so that the same log earns the same warnings whatever confidence is asked for."""
    checks = _overlap, _size, _agreement, _range, _limits
    return [notice for check in checks for notice in check(evaluation)]


def _overlap(evaluation: Evaluation) -> Iterator[Notice]:
    overlap, rows = evaluation.facts["overlap"], evaluation.facts["scored_rows"]
    effective, unsupported = overlap["effective_rows"], overlap["unsupported_share"]
    if unsupported > 0.05:
        yield Notice(
            "poor_overlap",
            f"The log never shows at least {unsupported:.0%} of the policy's decisions, so their value is the reward "
            "model's guess and the intervals are widened to match. Log those actions at random, even rarely.",
        )
    elif effective < min(0.05 * rows, 5000) or overlap["max_weight"] > max(20, 0.02 * rows):
        yield Notice(
            "poor_overlap",
            f"The policy's decisions are rare in the log: {rows:,} rows count as {effective:,.0f}, and one weighs "
            f"{overlap['max_weight']:,.0f}. Log more of those decisions, as predict --sample does.",
        )


def _size(evaluation: Evaluation) -> Iterator[Notice]:
    facts, groups = evaluation.facts, evaluation.estimators["dr"].groups
    effective, varied, actions = (
        facts["overlap"]["effective_rows"],
        facts["informative_rows"],
        len(facts["action_shares"]),
    )
    if varied < max(_ENOUGH_OUTCOMES * actions, 50):
        reason = f"only {varied:,} rewards differ from the usual one, over {actions:,} actions"
    elif effective < _ENOUGH_ROWS:
        reason = f"only about {effective:,.0f} rows bear on this policy"
    elif groups < _ENOUGH_CLUSTERS:
        reason = f"it has only {groups} clusters"
    else:
        return
    yield Notice("too_small", f"The log is too small to tell policies apart: {reason}. Collect more rows.")


def _agreement(evaluation: Evaluation) -> Iterator[Notice]:
    dr = evaluation.estimators["dr"].interval()
    for name, estimate in evaluation.estimators.items():
        other = estimate.interval()
        reach = max(dr["upper"] - dr["lower"], other["upper"] - other["lower"]) * 0.75  # three standard errors
        if abs(other["estimate"] - dr["estimate"]) > reach + 1e-9 * abs(dr["estimate"]):
            yield Notice(
                "estimators_disagree",
                f"DR gives {dr['estimate']:.4g} but {name.upper()} gives {other['estimate']:.4g}, further apart than "
                "chance explains. Check the propensities before trusting either.",
            )
            return


def _range(evaluation: Evaluation) -> Iterator[Notice]:
    low, high = evaluation.facts["range"]
    slack = 1e-9 * max(abs(low), abs(high))
    # IPS moves with the reward's origin, so it may stray by chance; it counts only when its whole interval is out.
    for name, value in evaluation.estimators.items():
        ends = value.interval()
        least, most = (ends["lower"], ends["upper"]) if name == "ips" else (value.estimate, value.estimate)
        if low < high and (most < low - slack or least > high + slack):
            yield Notice(
                "outside_range",
                f"The {name.upper()} estimate, {value.estimate:.4g}, is outside the rewards' range of {low:.4g} to "
                f"{high:.4g}. Check the propensities, or collect more rows.",
            )
            return


def _limits(evaluation: Evaluation) -> Iterator[Notice]:
    for name, use in evaluation.uses.items():
        if use.interval(0.999)["lower"] > evaluation.facts["bounds"][name] * 1.02 + 1e-12:
            yield overshoot(name, use.estimate, evaluation.facts["bounds"][name])


def overshoot(name: str, use: float, bound: float) -> Notice:
    return Notice(
        "limit_exceeded",
        f"These rows use {use:.4g} of {name}, whose limit is {bound:.4g}, because they differ from the rows that "
        "set its price. Fit again on a log like them.",
    )
