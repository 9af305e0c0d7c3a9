"""The models behind a row's course: for a duration that may be cut off, and for a reward that may be missing."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Log
from fnpg_cli.models.terms import Outputs
from fnpg_cli.nuisance.pending.course import Course
from fnpg_cli.nuisance.pending.hazard import Hazard, fit_hazards
from fnpg_cli.nuisance.pending.learner import Learner, at_logged
from fnpg_cli.nuisance.reward.stack import RewardModel
from fnpg_cli.nuisance.rewards import RewardScale

_STEPS = 64  # half of them even in time, and half even in rows


class CourseModel(Protocol):
    def __call__(self, log: Log, outputs: Outputs) -> Course: ...


def fit_course_models(learner: Learner, layout: Layout) -> Sequence[CourseModel]:
    """One for each fold, from the others."""
    return (_of_durations if layout.roles.has_durations else _of_missing)(learner, layout)


@dataclass(frozen=True)
class DurationModel:
    """The first step is the moment of the start. A row can be cut off only at a step's end, after its events."""

    ends: np.ndarray  # (steps,) over the horizon, from 0 to 1
    event: Hazard
    cutting_off: Hazard
    rewards: np.ndarray  # (steps + 1,) of an event in each step, and of none

    def __call__(self, log: Log, outputs: Outputs) -> Course:
        hazard = self.event(outputs, log.action)
        expected = np.full((len(self.rewards), len(log)), self.rewards[-1])
        for step in reversed(range(len(hazard))):
            expected[step] = expected[step + 1] + hazard[step] * (self.rewards[step] - expected[step + 1])
        chance = _spared_before(self.cutting_off(outputs, log.action))
        return Course(expected, chance, _spared_before(hazard), _steps_seen(log, self.ends))


def _spared_before(hazard: np.ndarray) -> np.ndarray:
    return np.vstack([np.ones_like(hazard[0]), np.cumprod(1 - hazard[:-1], axis=0)])


def _steps_seen(log: Log, ends: np.ndarray) -> np.ndarray:
    """A row that was cut off within a step counts as seen to its nearer end."""
    assert log.followed is not None
    nearest = np.searchsorted((ends[:-1] + ends[1:]) / 2, log.followed)
    return np.where(log.ended, np.searchsorted(ends, log.followed), nearest) + 1


def _step_ends(followed: np.ndarray) -> np.ndarray:
    within = followed[followed < 1]
    if len(distinct := np.unique(within)) > _STEPS:
        even = np.linspace(0, 1, _STEPS // 2 + 1)
        # They are times that the log has, so that whole days stay on their side of each.
        distinct = np.append(np.quantile(within, even, method="lower"), distinct[np.searchsorted(distinct[:-1], even)])
    return np.union1d(distinct, [0.0, 1.0])


def _of_durations(learner: Learner, layout: Layout) -> list[DurationModel]:
    log, roles = learner.log, layout.roles
    assert log.followed is not None and roles.horizon
    horizon = roles.horizon
    ends, ended = _step_ends(log.followed), log.ended
    seen = _steps_seen(log, ends)
    events = fit_hazards(learner, seen - ended, ended, len(ends))
    cutting_off = fit_hazards(learner, seen - 1, ~ended & (seen < len(ends)), len(ends))

    def rewards(rows: np.ndarray) -> np.ndarray:
        if roles.chance:
            return np.append(np.ones(len(ends)), 0)
        count, total = (np.bincount(seen[rows] - 1, values, len(ends)) for values in (None, log.reward[rows]))
        return np.append(np.where(count, total / np.maximum(count, 1), ends * horizon), horizon)

    pairs = enumerate(zip(events, cutting_off, strict=True))
    return [DurationModel(ends, *pair, rewards(ended & (learner.fold != k))) for k, pair in pairs]


@dataclass(frozen=True)
class MissingModel:
    """There is a single step."""

    reward: RewardModel
    scale: RewardScale
    known: RewardModel

    def __call__(self, log: Log, outputs: Outputs) -> Course:
        expected = self.scale.restored(at_logged(self.reward, outputs, log.action))
        chance = np.minimum(at_logged(self.known, outputs, log.action), 1)[None]
        return Course(np.array([expected, expected]), chance, np.ones_like(chance), log.known.astype(np.intp))


def _of_missing(learner: Learner, layout: Layout) -> list[MissingModel]:
    log, known = learner.log, learner.log.known
    scale = RewardScale.of(log.reward[known], layout.reward_range, minimize=False)
    rewards = learner.without_each_fold(scale.examples(log), used=known)
    chances = learner.without_each_fold(learner.yes_no(1.0 * known, 1.0 - known))
    return [MissingModel(reward.model, scale, chance.model) for reward, chance in zip(rewards, chances, strict=True)]
