"""Evaluate a policy on a fresh log, in three passes of bounded memory: survey, sample, score."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fnpg_cli.constraints.costs import cost_notices
from fnpg_cli.constraints.limits import Limits
from fnpg_cli.core.arrays import masked
from fnpg_cli.core.conflicts import check_conflicts
from fnpg_cli.core.cores import Cores
from fnpg_cli.core.flags import in_use
from fnpg_cli.core.notices import Notice
from fnpg_cli.core.progress import Progress
from fnpg_cli.core.randomness import Stream, some_rows, uniform
from fnpg_cli.core.text import counted, quote
from fnpg_cli.evaluation.control import find_control
from fnpg_cli.evaluation.fingerprint import training_notices
from fnpg_cli.evaluation.result import Evaluation
from fnpg_cli.evaluation.sensitivity import Benchmark, strongest_confounder
from fnpg_cli.evaluation.summing import Question, evaluation_of
from fnpg_cli.evaluation.sums import total
from fnpg_cli.evaluation.targeting import Priorities
from fnpg_cli.evaluation.warnings import evaluation_notices
from fnpg_cli.files.names import find
from fnpg_cli.files.table import Table
from fnpg_cli.flaws.audit import sample_rows
from fnpg_cli.jobs.baselines import Baseline, baselines_of
from fnpg_cli.jobs.scoring import Scorer, score_shard
from fnpg_cli.jobs.setup import priced_in
from fnpg_cli.jobs.shards import Shards
from fnpg_cli.jobs.subjects import Subject, layouts_for
from fnpg_cli.learning.settings import Settings
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Feature, Log
from fnpg_cli.logs.offers import SHORTLIST
from fnpg_cli.logs.read import log_batches
from fnpg_cli.logs.unseen import stand_in_notice
from fnpg_cli.nuisance.propensity import clipping_notices
from fnpg_cli.nuisance.streaming import StreamingNuisance, fit_sample
from fnpg_cli.options import EvaluateOptions
from fnpg_cli.store.policy import Decider, FittedPolicy

_RANKING_ROWS = 10_000  # whose priorities stand for the log's; they place a row's rank to half a percent
_CELLS_PER_ACTION = 4  # the arrays over the actions that cross-fitting keeps for each row of the sample


@dataclass(frozen=True)
class FreshEvaluation:
    layout: Layout
    evaluation: Evaluation
    notices: list[Notice]


def evaluate(subjects: list[Subject], options: EvaluateOptions, shards: Shards, progress: Progress) -> FreshEvaluation:
    """Of the first policy, against the second if there is one."""
    fitted, seed = subjects[0].fitted, options.seed
    anchor = next((subject.fitted for subject in subjects if subject.fitted), None)  # has the roles and limits
    progress("Checking the log")
    layout, own_layouts, first_rows = layouts_for(subjects, anchor, shards, seed)
    settings = anchor.settings if anchor else Settings()
    check_conflicts(*in_use(options, settings, layout.roles), layout.action_set.term)
    own_control = anchor.evaluation.comparisons.control if anchor and anchor.evaluation.comparisons else None
    control = find_control(layout.action_set, own_control if options.control is None else options.control)
    question = Question(layout, _limits(layout, settings, anchor), control)

    progress("Fitting reward models")
    width = min(layout.action_set.repeats, SHORTLIST) * layout.action_set.outputs
    cells = _CELLS_PER_ACTION * width * (1 + len(layout.outcomes))
    share = sample_rows(len(layout.features) + len(layout.adjusters), cells) / layout.rows
    samples = [batch for found in shards.map(_sample, layout, share, seed, first_rows=first_rows) for batch in found]
    sample, unit = Log.join([log for log, _ in samples]).padded(), np.concatenate([unit for _, unit in samples])
    del samples
    known = anchor if anchor and _same_costs(anchor, question) else None
    decider = fitted and fitted.decider
    nuisance, constants, ranking, benchmark = shards.run(_prepare, sample, unit, question, known, decider, seed)

    progress("Scoring the rows")
    scorer = Scorer(question, nuisance, constants, ranking, list(zip(subjects, own_layouts, strict=True)))
    scored = total(filter(None, shards.map(score_shard, scorer, first_rows=first_rows)))
    evaluation = evaluation_of(scored.totals, question, benchmark)
    if fitted:
        evaluation = replace(evaluation, new_share=fitted.layout.action_set.new_share(evaluation.action_shares))
    notices = [*layout.notices, *cost_notices(layout, question.limits), *clipping_notices(scored.clipped, layout.rows)]
    notices += _gap_notices(shards.name, layout, scored.gaps, anchor.stand_ins if anchor else {})
    notices += evaluation_notices(evaluation, layout.action_set, notices)
    for place, subject in enumerate(subjects):
        if subject.fitted:
            notices += training_notices(scored.fingerprints[place], subject.fitted.fingerprint, subject.name)
    return FreshEvaluation(layout, evaluation, notices)


def _limits(layout: Layout, settings: Settings, anchor: FittedPolicy | None) -> Limits:
    """A policy's own, for this log's actions and columns. A guardrail keeps the bound that it had in the fit."""
    limits, stored = priced_in(layout, settings), {own.name: own for own in (anchor.limits if anchor else ())}
    each = [replace(own, priced=stored[own.name].priced) for own in limits]
    for own in stored.values():
        if own.is_guardrail and (column := find(str(own.column), layout.roles.measured)):
            each.append(replace(own, usage=np.zeros(len(layout.actions)), column=column))
    return replace(limits, each=tuple(each))


def _same_costs(anchor: FittedPolicy, question: Question) -> bool:
    """If so, the policy's own log says something of the best constant policy."""
    then, now, known = anchor.layout, question.layout, len(anchor.layout.actions)
    same_paid = (
        bool(then.roles.cost_column) == bool(now.roles.cost_column)
        and then.money.reward_value == now.money.reward_value
    )
    return same_paid and np.array_equal(anchor.limits.costs, question.limits.costs[:known])


def _gap_notices(name: str, layout: Layout, gaps: np.ndarray, stand_ins: dict[Feature, float]) -> list[Notice]:
    counts = zip(layout.inputs, gaps.tolist(), strict=True)
    found = {own.source: (own, rows) for own, rows in counts if 0 < rows < layout.rows and own in stand_ins}
    return [
        stand_in_notice(f"{name}: column {quote(column)} is missing in {counted(rows, 'row')}", own, stand_ins[own])
        for column, (own, rows) in found.items()
    ]


def _sample(
    table: Table, first_row: int, cores: Cores, layout: Layout, share: float, seed: int
) -> list[tuple[Log, np.ndarray]]:
    found = []
    for log, _ in log_batches(table, layout):
        chosen = uniform(np.arange(first_row, first_row + len(log)), Stream.EVALUATION_SAMPLE.seed(seed)) < share
        rows = log.take(chosen).shortlisted(np.random.default_rng([Stream.SHORTLISTS.seed(seed), first_row]))
        found.append((rows.compact(), log.units(first_row)[chosen]))
        first_row += len(log)
    return found


def _prepare(
    cores: Cores,
    sample: Log,
    unit: np.ndarray,
    question: Question,
    known: FittedPolicy | None,
    decider: Decider | None,
    seed: int,
) -> tuple[StreamingNuisance, Sequence[Baseline], Priorities | None, Benchmark | None]:
    """`known` is a policy whose own log says something of the best constant one."""
    fitted, baselines = fit_sample(sample, unit, question.layout, seed, cores), baselines_of(question.layout)
    constants = [baselines.for_fresh_log(fitted, fold, question.limits, known) for fold in range(len(fitted.rewards))]
    ranking = (
        _ranking(decider, sample, question.control, seed, cores) if decider and question.control is not None else None
    )
    return fitted.nuisance, constants, ranking, strongest_confounder(sample, seed)


def _ranking(decider: Decider, sample: Log, control: int, seed: int, cores: Cores) -> Priorities:
    """The policy's actions are the log's first."""
    rows = sample.take(some_rows(len(sample), _RANKING_ROWS, Stream.EVALUATION_SAMPLE.seed(seed)))
    logits = decider.appraise(rows.x, cores=cores)[0]
    logits = np.pad(logits, ((0, 0), (0, len(rows.actions) - logits.shape[1])), constant_values=-np.inf)
    return Priorities.of(masked(logits, rows.eligible), rows.weights, control)
