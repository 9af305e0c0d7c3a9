"""Whether the later rows of a log are still like the earlier ones."""

import numpy as np

from fnpg_cli.errors import Notice
from fnpg_cli.evaluation.heldout import Fold, Scoring
from fnpg_cli.files.names import listing, quote
from fnpg_cli.nuisance.folds import thinned, units

_SURE = 3.5  # standard errors
_REWARD_SHIFT, _FEATURE_SHIFT = 0.05, 0.25  # standard deviations; less is detectable in a large log but harmless


def drift_notices(scoring: Scoring, later: Fold) -> list[Notice]:
    problem, log, rewards = scoring.learning.problem, scoring.log, later.learned.rewards
    unit, sample, findings = units(log), problem.sample, []
    sides = [
        (rows, sample.target[rows] - predicted[np.arange(len(rows)), sample.action[rows]])
        for rows, predicted in ((rewards.rows, rewards.predicted), (later.rows, later.predicted))
    ]
    least = _REWARD_SHIFT * float(sample.target.std())

    def moved(action: int | None) -> bool:
        own = [np.ones(len(rows), bool) if action is None else sample.action[rows] == action for rows, _ in sides]
        return bool(
            _shifted([(r[mine, None], unit[rows[mine]]) for (rows, r), mine in zip(sides, own, strict=True)], least)[0]
        )

    if changed := [label for action, label in enumerate(log.actions) if moved(action)]:
        findings.append(f"the reward of {listing(changed)}")
    elif moved(None):
        findings.append("the reward")
    samples = [thinned(rows, 10_000, problem.seed) for rows, _ in sides]
    shifted = _shifted([(problem.inputs.dense[rows], unit[rows]) for rows in samples], _FEATURE_SHIFT)
    findings += [quote(log.features[place].name) for place in np.unique(problem.inputs.design.sources[shifted])[:5]]
    message = (
        f"The latest rows differ from the earlier ones in {', '.join(findings)}. The value may keep changing: "
        "fit on recent rows, and evaluate again on each new log."
    )
    return [Notice("drift", message)] if findings else []


def _shifted(sides: list[tuple[np.ndarray, np.ndarray]], least: float) -> np.ndarray:
    """Which columns' means differ between two sets of ((rows, columns) values, (rows,) independent units)."""
    means, variance = [], 0.0
    for values, unit in sides:
        groups, member = np.unique(unit, return_inverse=True)
        if len(groups) < 20:
            return np.zeros(values.shape[1], bool)
        means.append(values.mean(axis=0))
        sums = np.array([np.bincount(member, column) for column in (values - means[-1]).T]).reshape(-1, len(groups))
        variance = variance + (sums**2).sum(axis=1) / len(values) ** 2
    return np.abs(means[0] - means[1]) > np.maximum(_SURE * np.sqrt(variance), least)
