"""The screen that `ingest` prints."""

import shlex
from collections.abc import Iterable, Mapping
from typing import Any

from fnpg_cli.core.messages import counted
from fnpg_cli.report.console import Screen
from fnpg_cli.report.phrases import each_size, handling

_MOST_LINES = 40


def print_summary(summary: Mapping[str, Any]) -> None:
    screen = Screen()
    of_candidate = summary["catalogue"]["candidate_features"] if summary["catalogue"] else ()
    screen.line(", ".join(each_size(summary)), style="bold")
    actions = [
        (
            action,
            f"{found['rows']:,}",
            f"{found['mean_reward']:,.4g}" if abs(found["mean_reward"]) < 1000 else f"{found['mean_reward']:,.0f}",
        )
        for action, found in summary["by_action"].items()
    ]
    features = [
        (
            name,
            found["kind"]
            + (f" ({counted(found['levels'], 'level')})" if "levels" in found else "")
            + ", of the candidate" * (name in of_candidate),
            f"{found['missing']:,}",
        )
        for name, found in summary["feature_types"].items()
    ]
    for header, rows, right in (
        (("Role", "Column"), list(_roles(summary)), ()),
        (("Action", "Rows", "Mean reward"), actions, (1, 2)),
        (("Feature", "Type", "Missing"), features, (2,)),
        (("Left out", "Why"), list(summary["left_out"].items()), ()),
    ):
        if rows:
            screen.line()
            screen.table(header, rows[:_MOST_LINES], right)
        if len(rows) > _MOST_LINES:
            screen.line(f"and {len(rows) - _MOST_LINES:,} more; --json lists them all")
    if handled := handling(summary):
        screen.line()
    for name, words in handled:
        screen.field(name, words)
    if summary["output"]:
        path = shlex.quote(summary["output"])
        screen.line()
        screen.line(f"Wrote {path}. Next: fnpg fit {path}")


def _roles(summary: Mapping[str, Any]) -> Iterable[tuple[str, str]]:
    roles, reward, propensity = summary["roles"], summary["reward"], summary["propensity"]
    yield "action", roles["action"]
    better = ", lower is better" if roles["minimize"] else ""
    yield "reward", f"{roles['reward']} ({reward['min']:g} to {reward['max']:g}, mean {reward['mean']:g}{better})"
    if propensity is None:
        yield "propensity", "none: fit will estimate it"
    elif isinstance(roles["propensity"], str):
        yield "propensity", f"{roles['propensity']} ({propensity['min']:.3g} to {propensity['max']:.3g})"
    else:
        yield "propensity", f"{roles['propensity']:.4g} in every row"
    yield from (
        (role, roles[role])
        for role in ("decision", "chosen", "weight", "cluster", "time", "cost_column")
        if roles[role]
    )
    yield from (("outcome", name) for name in summary["outcome_columns"])
    if roles["eligible"]:
        yield "eligible", f"{roles['eligible']}<action>"
