"""Scoring the rows of a fresh log, a block at a time, by models that were fitted on a sample of it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fnpg_cli.core.cores import Cores
from fnpg_cli.evaluation.fingerprint import Fingerprint
from fnpg_cli.evaluation.summing import Question, Totals, baselines_on
from fnpg_cli.evaluation.sums import Sums
from fnpg_cli.evaluation.tally import AGAINST, CONSTANT, POLICY, Policies
from fnpg_cli.evaluation.targeting import Priorities
from fnpg_cli.files.table import Table
from fnpg_cli.jobs.baselines import Baseline
from fnpg_cli.jobs.subjects import Batch, Subject
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Log
from fnpg_cli.logs.read import log_batches
from fnpg_cli.nuisance.streaming import StreamingNuisance

_BLOCK_CELLS, _BLOCK_ROWS = 200_000, (500, 16_384)  # rows * actions that one core scores at a time


@dataclass(frozen=True)
class Scorer:
    """All that a shard needs to score its rows."""

    question: Question
    nuisance: StreamingNuisance
    constants: Sequence[Baseline]  # for each fold, the best constant policy by other rows
    ranking: Priorities | None  # of the policy's priorities, if it has any
    subjects: list[tuple[Subject, Layout]]  # the policy and perhaps another, each with the layout of its features


@dataclass(frozen=True)
class Scored(Sums):
    totals: Totals
    fingerprints: dict[int, Fingerprint]  # by the subject's place
    clipped: int
    gaps: np.ndarray  # (features,) rows in which each is missing


def score_shard(table: Table, first_row: int, cores: Cores, scorer: Scorer) -> Scored | None:
    """None for a shard with no rows."""
    found = _score_blocks(table, first_row, cores, scorer)
    return sum(found, first) if (first := next(found, None)) else None


def _score_blocks(table: Table, first_row: int, cores: Cores, scorer: Scorer) -> Iterator[Scored]:
    question, layout = scorer.question, scorer.question.layout
    readers = [subject.decisions(table, layout, own, cores) for subject, own in scorer.subjects]
    columns = [subject.column for subject, _ in scorer.subjects]
    size = int(np.clip(_BLOCK_CELLS // layout.action_set.choices, *_BLOCK_ROWS))
    for whole, extra in log_batches(table, layout, [name for name in dict.fromkeys(columns) if name is not None]):
        unit, rows = whole.units(first_row), np.arange(len(whole))
        every_block = whole.offers.in_blocks(rows, size, _BLOCK_CELLS)
        deciders = [reader(whole) for reader in readers]
        for start in range(0, len(every_block), cores.count):  # a few at a time: each is as wide as the actions
            wave = [
                (block, whole.take(block).padded(), unit[block]) for block in every_block[start : start + cores.count]
            ]
            scores = cores.map(lambda own: scorer.nuisance.score(own[1], own[2], question.limits.costs), wave)
            for (block, log, _), (scored, clipped) in zip(wave, scores, strict=True):
                baselines = _baselines(scorer, log, scored.unit)
                policy, *against = (
                    decide(
                        Batch(log, None if name is None else extra[name][block], block, first_row, baselines[CONSTANT])
                    )
                    for decide, name in zip(deciders, columns, strict=True)
                )
                ranked = None if policy.logits is None or not scorer.ranking else (policy.logits, scorer.ranking)
                policies = {POLICY: policy.chances, **baselines} | ({AGAINST: against[0].chances} if against else {})
                totals = Totals.of(question, scored, log, policies, ranked)
                fingerprints = {place: decided.fingerprint for place, decided in enumerate([policy, *against])}
                yield Scored(totals, fingerprints, clipped, np.isnan(log.x).sum(axis=0))
        first_row += len(whole)


def _baselines(scorer: Scorer, log: Log, unit: np.ndarray) -> Policies:
    """Each row's by the other folds."""
    found, fold = dict[str, np.ndarray](), scorer.nuisance.folds(unit)
    for k, constant in enumerate(scorer.constants):
        if not len(rows := log.without_features().take(fold == k)):
            continue
        for name, chances in baselines_on(rows, constant(rows)).items():
            found.setdefault(name, np.empty((len(log), log.slots)))[fold == k] = chances
    return found
