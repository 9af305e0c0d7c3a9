"""Giving each row of a log its stand-in, from models that never saw the row.

They are fitted on a sample of bounded size, and a row's fold follows from its number or cluster. So they serve a log in
memory and one that streams alike.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fnpg_cli.core.cores import Cores, blocks
from fnpg_cli.core.messages import Notice
from fnpg_cli.core.randomness import Stream, bucket, some_rows
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Log
from fnpg_cli.models.design import Design
from fnpg_cli.models.slots import outputs_on
from fnpg_cli.nuisance.contexts import contexts_of
from fnpg_cli.nuisance.pending.course import Course
from fnpg_cli.nuisance.pending.learner import Learner
from fnpg_cli.nuisance.pending.models import CourseModel, fit_course_models
from fnpg_cli.nuisance.reward.components import fold_count

_SAMPLE_ROWS, _CHECKED_ROWS, _BLOCK_ROWS = 150_000, 10_000, 8192
_UNREACHED = 0.05  # of the rewards; if fewer rest on the model alone, they can hardly move an estimate


@dataclass(frozen=True)
class StandIns:
    inputs: list[int]  # positions among the features and the adjusters
    design: Design
    models: Sequence[CourseModel]  # for each fold
    extended: Sequence[CourseModel]  # likewise, or none
    floor: float  # of the chance of being observed, so that no row can outweigh the log
    seed: int
    notices: tuple[Notice, ...] = ()

    @staticmethod
    def of(log: Log, unit: np.ndarray, layout: Layout, seed: int, cores: Cores) -> "StandIns":
        """`log` may be any fair sample of the rows."""
        seed, floor = Stream.STAND_INS.seed(seed), 1 / np.sqrt(len(log))
        sample, unit = log.take(some := some_rows(len(log), _SAMPLE_ROWS, seed)), unit[some]
        inputs, folds = _inputs(layout), fold_count(len(sample))
        rows = _as_modelled(sample, inputs)
        design = Design.of(rows.x, rows.features, seed=seed)
        learner = Learner(rows, contexts_of(rows, design, seed), bucket(unit, folds, seed), folds, seed, cores)
        found = StandIns(inputs, design, *fit_course_models(learner, layout), floor, seed)
        checked = some_rows(len(sample), _CHECKED_ROWS, seed)
        courses = found._courses(sample.take(checked), unit[checked], extend=False)
        unreached = sum(course.unreached(floor).sum() for _, course, _ in courses)
        return replace(found, notices=_unreached_notices(unreached / len(checked), layout))

    def __call__(self, log: Log, unit: np.ndarray, extend: bool = False) -> Log:
        """`extend` is for a log that is to be learned from."""
        (stand_in, chance, extended), extend = np.empty((3, len(log))), extend and bool(self.extended)
        for rows, course, longer in self._courses(log, unit, extend):
            stand_in[rows], chance[rows] = course.stand_in(self.floor), course.last_chance(self.floor)
            if longer:
                extended[rows] = longer.stand_in(self.floor)
        return replace(log, stand_in=stand_in, observed_chance=chance, extended=extended if extend else None)

    def _courses(self, log: Log, unit: np.ndarray, extend: bool) -> Iterator[tuple[np.ndarray, Course, Course | None]]:
        fold = bucket(unit, len(self.models), self.seed)
        for k, model in enumerate(self.models):
            in_fold = np.flatnonzero(fold == k)
            for block in blocks(len(in_fold), _BLOCK_ROWS) if len(in_fold) else ():
                part = _as_modelled(log.take(in_fold[block]), self.inputs)
                outputs = outputs_on(part.offers, part.x, self.design)
                yield in_fold[block], model(part, outputs), self.extended[k](part, outputs) if extend else None


def needs_stand_ins(layout: Layout) -> bool:
    return layout.completeness is not None and bool((layout.completeness.known < layout.completeness.rows).any())


def _inputs(layout: Layout) -> list[int]:
    """A start date alone settles when a row is cut off. Late rows are taken to go on as early ones did."""
    roles, features = layout.roles, layout.features + layout.adjusters
    timed = [feature.is_date or feature.source in (roles.time, roles.since) for feature in features]
    return [place for place, is_time in enumerate(timed) if not (is_time and roles.has_durations)]


def _as_modelled(log: Log, inputs: list[int]) -> Log:
    wide = log.widened()
    features = tuple(wide.features[place] for place in inputs)
    return replace(wide, features=features, x=np.ascontiguousarray(wide.x[:, inputs]))


def _unreached_notices(share: float, layout: Layout) -> tuple[Notice, ...]:
    remedy = "Shorten --horizon, or wait for follow-up." if layout.roles.has_durations else "Recover some of them."
    message = (
        f"About {share:.0%} of the rewards are of a kind of row that the log hardly ever sees to the end. They are "
        f"taken to go on as the others do, which the intervals cannot allow for. {remedy}"
    )
    return (Notice("short_follow_up", message),) if share > _UNREACHED else ()
