"""Evaluate a policy on a fresh log, in three passes of bounded memory: survey, sample, score."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import reduce
from operator import add

import numpy as np

from fnpg_cli.constraints.baselines import ConstantPolicy, constant_logits, least_use_policy
from fnpg_cli.constraints.limits import Limits, action_position
from fnpg_cli.constraints.rare_actions import UNSEEN_PENALTY, constant_penalty
from fnpg_cli.core.cores import Cores, blocks
from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.notices import Notice
from fnpg_cli.core.progress import Progress
from fnpg_cli.core.randomness import Stream, uniform
from fnpg_cli.core.text import counted, quote
from fnpg_cli.evaluation.estimation import evaluation_of
from fnpg_cli.evaluation.fingerprint import Fingerprint, training_notices
from fnpg_cli.evaluation.result import Evaluation
from fnpg_cli.evaluation.sensitivity import Benchmark, strongest_confounder
from fnpg_cli.evaluation.tally import Tally
from fnpg_cli.evaluation.warnings import evaluation_notices
from fnpg_cli.files.names import find_action
from fnpg_cli.files.table import Table
from fnpg_cli.flaws.audit import sample_rows
from fnpg_cli.jobs.candidates import Batch, Candidate
from fnpg_cli.jobs.shards import Shards, inspect_shards, survey_shards
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Feature, Log
from fnpg_cli.logs.read import log_batches
from fnpg_cli.logs.roles import Roles
from fnpg_cli.logs.unseen import stand_in_notice
from fnpg_cli.nuisance.propensity import clipping_notices
from fnpg_cli.nuisance.scale import RewardScale
from fnpg_cli.nuisance.scores import Scores
from fnpg_cli.nuisance.streaming import StreamingNuisance, fit_streaming_nuisance
from fnpg_cli.store.policy import FittedPolicy

_BLOCK_CELLS, _BLOCK_ROWS = 200_000, (500, 16_384)  # rows * actions that one core scores at a time
_CELLS_PER_ACTION = 4  # the arrays over the actions that cross-fitting keeps for each row of the sample


@dataclass(frozen=True)
class FreshEvaluation:
    layout: Layout
    evaluation: Evaluation
    costs: dict[str, float]
    notices: list[Notice]


@dataclass(frozen=True)
class _Scorer:
    """All that a shard needs to score its rows."""

    layout: Layout
    limits: Limits
    nuisance: StreamingNuisance
    constants: list[ConstantPolicy]  # for each fold, the best constant policy by other rows
    candidates: list[tuple[Candidate, Layout]]  # the policy and perhaps another, each with the layout of its features


@dataclass(frozen=True)
class _Totals:
    tally: Tally
    fingerprint: Fingerprint
    clipped: int
    gaps: np.ndarray  # (features,) rows in which each is missing

    def __add__(self, other: "_Totals") -> "_Totals":
        return _Totals(*(getattr(self, item.name) + getattr(other, item.name) for item in fields(self)))


def evaluate(
    policy: Candidate, against: Candidate | None, shards: Shards, roles: Roles, seed: int, progress: Progress
) -> FreshEvaluation:
    candidates = [policy, against] if against else [policy]
    anchor = next((candidate.fitted for candidate in candidates if candidate.fitted), None)  # has the roles and limits
    progress("Checking the log")
    layout, own_layouts, first_rows = _layouts(candidates, anchor, shards, roles, seed)
    limits, known_constant = Limits.of(layout.actions), None
    if anchor:
        limits = anchor.limits.padded(len(layout.actions))
        new_actions = len(layout.actions) - len(anchor.layout.actions)
        known_constant = np.pad(anchor.constant_logits, (0, new_actions), constant_values=UNSEEN_PENALTY)

    progress("Fitting reward models")
    share = (
        sample_rows(len(layout.features) + len(layout.adjusters), _CELLS_PER_ACTION * len(layout.actions)) / layout.rows
    )
    samples = [batch for found in shards.map(_sample, layout, share, seed, first_rows=first_rows) for batch in found]
    sample, unit = Log.join([log for log, _ in samples]), np.concatenate([unit for _, unit in samples])
    del samples
    nuisance, constants, benchmark = shards.run(_prepare, sample, unit, layout, limits, known_constant, seed)

    progress("Scoring the rows")
    scorer = _Scorer(layout, limits, nuisance, constants, list(zip(candidates, own_layouts, strict=True)))
    totals = reduce(add, filter(None, shards.map(_score_shard, scorer, first_rows=first_rows)))
    evaluation = evaluation_of(totals.tally, layout, limits, benchmark)
    notices = [*layout.notices, *clipping_notices(totals.clipped, layout.rows)]
    notices += _gap_notices(shards.name, layout, totals.gaps, anchor.stand_ins if anchor else {})
    notices += evaluation_notices(evaluation, notices)
    for candidate in candidates:
        if candidate.fitted:
            notices += training_notices(totals.fingerprint, candidate.fitted.fingerprint, candidate.name)
    return FreshEvaluation(layout, evaluation, anchor.settings.costs if anchor else {}, notices)


def _gap_notices(name: str, layout: Layout, gaps: np.ndarray, stand_ins: dict[Feature, float]) -> list[Notice]:
    counts = zip(layout.features, gaps.tolist(), strict=True)
    found = {own.source: (own, rows) for own, rows in counts if 0 < rows < layout.rows and own in stand_ins}
    return [
        stand_in_notice(f"{name}: column {quote(column)} is missing in {counted(rows, 'row')}", own, stand_ins[own])
        for column, (own, rows) in found.items()
    ]


def _layouts(
    candidates: list[Candidate], anchor: FittedPolicy | None, shards: Shards, roles: Roles, seed: int
) -> tuple[Layout, list[Layout], list[int]]:
    """The log's layout, its layout in each candidate's features, and each shard's first row."""
    known = anchor.layout if anchor else None
    roles = roles.over(known.roles) if known else roles
    roles = replace(roles, ignore=(*roles.ignore, *(own.column for own in candidates if own.column is not None)))
    layout, first_rows = inspect_shards(shards, roles, seed, known)
    if known and layout.roles.minimize != known.roles.minimize:
        raise FnpgError(
            "The policy was fitted to raise the reward, not to lower it. Leave out --minimize, or fit again."
        )
    own_layouts, second = [layout] * len(candidates), candidates[-1].fitted
    if second and second is not anchor:
        actions = (*layout.actions, *(own for own in second.layout.actions if not find_action(own, layout.actions)))
        unlogged = (0,) * (len(actions) - len(layout.actions))
        layout = replace(layout, actions=actions, action_rows=layout.action_rows + unlogged)
        if second.layout.features != layout.features:
            own_roles = replace(layout.roles, features=second.layout.roles.features, ignore=(), adjust=())
            own_layouts[-1] = survey_shards(shards, own_roles, second.layout)[0]
    for candidate in candidates:
        if candidate.always is not None:
            action_position(candidate.always, layout.actions, "always=")
    return layout, own_layouts, first_rows


def _sample(
    table: Table, first_row: int, cores: Cores, layout: Layout, share: float, seed: int
) -> list[tuple[Log, np.ndarray]]:
    found = []
    for log, _ in log_batches(table, layout):
        chosen = uniform(np.arange(first_row, first_row + len(log)), Stream.EVALUATION_SAMPLE.seed(seed)) < share
        found.append((log.take(chosen), log.units(first_row)[chosen]))
        first_row += len(log)
    return found


def _prepare(
    cores: Cores, sample: Log, unit: np.ndarray, layout: Layout, limits: Limits, known: np.ndarray | None, seed: int
) -> tuple[StreamingNuisance, list[ConstantPolicy], Benchmark | None]:
    """`known` are the logits of the best constant policy by an earlier log, if there was one."""
    scale = RewardScale.of(sample.reward, layout.reward_range, layout.roles.minimize)
    nuisance, without_fold = fit_streaming_nuisance(sample, unit, scale, seed, cores)

    def best_constant(scores: Scores) -> np.ndarray:
        gains = scores.doubly_robust - limits.costs / scale.spread
        eligible = None if sample.eligible is None else sample.eligible[scores.rows]
        return constant_logits(gains, scores.weight, eligible, constant_penalty(layout))

    constants = [
        ConstantPolicy.of(best_constant(own) if known is None else known, limits, sample) for own in without_fold
    ]
    return nuisance, constants, strongest_confounder(sample, seed)


def _score_shard(table: Table, first_row: int, cores: Cores, scorer: _Scorer) -> _Totals | None:
    """None for a shard with no rows."""
    totals = _score_blocks(table, first_row, cores, scorer)
    return reduce(add, totals, first) if (first := next(totals, None)) else None


def _score_blocks(table: Table, first_row: int, cores: Cores, scorer: _Scorer) -> Iterator[_Totals]:
    layout, limits = scorer.layout, scorer.limits
    deciders = [candidate.decisions(table, layout, own, cores) for candidate, own in scorer.candidates]
    columns = [candidate.column for candidate, _ in scorer.candidates]
    size = int(np.clip(_BLOCK_CELLS // len(layout.actions), *_BLOCK_ROWS))
    for whole, extra in log_batches(table, layout, [name for name in dict.fromkeys(columns) if name is not None]):
        unit, every_block = whole.units(first_row), blocks(len(whole), size)
        for start in range(0, len(every_block), cores.count):  # a few at a time: each is as wide as the actions
            wave = [(block, whole.take(block), unit[block]) for block in every_block[start : start + cores.count]]
            scores = cores.map(lambda own: scorer.nuisance.score(own[1], own[2], limits.costs), wave)
            for (block, log, _), (scored, clipped) in zip(wave, scores, strict=True):
                constant = _constant(scorer, log, scored.unit)
                policy, *against = (
                    decide(Batch(log, None if name is None else extra[name][block], first_row + block.start, constant))
                    for decide, name in zip(deciders, columns, strict=True)
                )
                least_use, other = least_use_policy(limits, log), against[0] if against else None
                tally = Tally.of(scored, policy, limits.usage, constant=constant, least_use=least_use, against=other)
                yield _Totals(tally, Fingerprint.of(log), clipped, np.isnan(log.x).sum(axis=0))
        first_row += len(whole)


def _constant(scorer: _Scorer, log: Log, unit: np.ndarray) -> np.ndarray:
    """(rows, actions) probabilities of the best constant policy, each row's by the other folds."""
    chances, fold = np.empty((len(log), len(log.actions))), scorer.nuisance.folds(unit)
    for k, policy in enumerate(scorer.constants):
        chances[fold == k] = policy(log.without_features().take(fold == k))
    return chances
