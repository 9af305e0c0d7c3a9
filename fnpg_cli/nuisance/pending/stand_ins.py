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
from fnpg_cli.models.terms import Outputs
from fnpg_cli.nuisance.contexts import contexts_of
from fnpg_cli.nuisance.pending.learner import Learner
from fnpg_cli.nuisance.pending.models import CourseModel, fit_course_models
from fnpg_cli.nuisance.reward.components import fold_count

_SAMPLE_ROWS, _CHECKED_ROWS, _BLOCK_ROWS = 100_000, 10_000, 4096
_EXTENDED_ROWS = 40_000  # a larger log says enough within the horizon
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
        sample, unit = sample.take(checked := some_rows(len(sample), _CHECKED_ROWS, seed)), unit[checked]
        courses = (found.models[k](*found._inputs_of(sample.take(rows))) for k, rows in found._blocks(unit))
        unreached = sum(course.unreached(floor).sum() for course in courses)
        return replace(found, notices=_unreached_notices(unreached / len(checked), layout))

    def __call__(self, log: Log, unit: np.ndarray, extend: bool = False, cores: Cores | None = None) -> Log:
        """`extend` is for a log that is to be learned from."""
        extend = extend and bool(self.extended) and len(log) < _EXTENDED_ROWS
        stand_in, chance, extended = np.empty((3, len(log)))

        def fill(block: tuple[int, np.ndarray]) -> None:
            k, rows = block
            course = self.models[k](*(inputs := self._inputs_of(log.take(rows))))
            stand_in[rows], chance[rows] = course.stand_in(self.floor), course.last_chance(self.floor)
            if extend:
                extended[rows] = self.extended[k](*inputs).stand_in(self.floor)

        list((cores.map if cores else map)(fill, list(self._blocks(unit))))
        return replace(log, stand_in=stand_in, observed_chance=chance, extended=extended if extend else None)

    def _blocks(self, unit: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each is a fold, and some of its rows."""
        fold = bucket(unit, len(self.models), self.seed)
        for k in np.unique(fold).tolist():
            in_fold = np.flatnonzero(fold == k)
            yield from ((k, in_fold[block]) for block in blocks(len(in_fold), _BLOCK_ROWS))

    def _inputs_of(self, log: Log) -> tuple[Log, Outputs]:
        rows = _as_modelled(log, self.inputs)
        return rows, outputs_on(rows.offers, rows.x, self.design)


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
