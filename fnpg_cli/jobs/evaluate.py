"""Evaluate a policy on a fresh log, in three passes of bounded memory: survey, sample, score."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fnpg_cli.constraints.baselines import ConstantPolicy, constant_logits
from fnpg_cli.constraints.costs import cost_notices
from fnpg_cli.constraints.limits import Limits, action_position
from fnpg_cli.constraints.rare_actions import UNSEEN_PENALTY, constant_penalty
from fnpg_cli.constraints.uses import Evidence
from fnpg_cli.core.arrays import masked
from fnpg_cli.core.cores import Cores
from fnpg_cli.core.errors import FnpgError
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
from fnpg_cli.evaluation.targeting import Ranking
from fnpg_cli.evaluation.warnings import evaluation_notices
from fnpg_cli.files.names import find, find_action
from fnpg_cli.files.table import Table
from fnpg_cli.flaws.audit import sample_rows
from fnpg_cli.jobs.scoring import Baseline, FixedRanking, Scorer, score_shard
from fnpg_cli.jobs.setup import priced_in
from fnpg_cli.jobs.shards import Shards, inspect_shards, survey_shards
from fnpg_cli.jobs.subjects import Subject
from fnpg_cli.learning.ranking import ItemRanking
from fnpg_cli.learning.settings import Settings
from fnpg_cli.logs.candidates import SHORTLIST
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Feature, Log
from fnpg_cli.logs.read import log_batches
from fnpg_cli.logs.roles import Roles
from fnpg_cli.logs.unseen import stand_in_notice
from fnpg_cli.models.scorer import per_action
from fnpg_cli.nuisance.propensity import clipping_notices
from fnpg_cli.nuisance.scores import Scores
from fnpg_cli.nuisance.streaming import StreamingNuisance, fit_streaming_nuisance
from fnpg_cli.store.policy import Decider, FittedPolicy

_RANKING_ROWS = 10_000  # whose priorities stand for the log's; they place a row's rank to half a percent
_CELLS_PER_ACTION = 4  # the arrays over the actions that cross-fitting keeps for each row of the sample


@dataclass(frozen=True)
class FreshEvaluation:
    layout: Layout
    evaluation: Evaluation
    costs: dict[str, float]
    notices: list[Notice]


@dataclass(frozen=True)
class EvaluateRequest:
    policy: Subject
    against: Subject | None
    roles: Roles
    costs: dict[str, float]  # beside, or in place of, a policy's own
    control: str | None
    seed: int


def evaluate(request: EvaluateRequest, shards: Shards, progress: Progress) -> FreshEvaluation:
    subjects, seed = [request.policy, *filter(None, [request.against])], request.seed
    anchor = next((subject.fitted for subject in subjects if subject.fitted), None)  # has the roles and limits
    progress("Checking the log")
    layout, own_layouts, first_rows = _layouts(subjects, anchor, shards, request.roles, seed)
    settings = anchor.settings if anchor else Settings()
    settings = replace(settings, costs=settings.costs | request.costs)
    own_control = anchor.evaluation.comparisons.control if anchor and anchor.evaluation.comparisons else None
    control = find_control(layout, own_control if request.control is None else request.control)
    question = Question(layout, _limits(layout, settings, anchor), control)

    progress("Fitting reward models")
    width = min(layout.repeats, SHORTLIST) if layout.catalogue else len(layout.actions)
    cells = _CELLS_PER_ACTION * width * (1 + len(layout.outcomes))
    share = sample_rows(len(layout.features) + len(layout.adjusters), cells) / layout.rows
    samples = [batch for found in shards.map(_sample, layout, share, seed, first_rows=first_rows) for batch in found]
    sample, unit = Log.join([log for log, _ in samples]).padded(), np.concatenate([unit for _, unit in samples])
    del samples
    known = anchor if anchor and _same_costs(anchor, question) else None
    decider = request.policy.fitted and request.policy.fitted.decider
    nuisance, constants, ranking, benchmark = shards.run(_prepare, sample, unit, question, known, decider, seed)

    progress("Scoring the rows")
    scorer = Scorer(question, nuisance, constants, ranking, list(zip(subjects, own_layouts, strict=True)))
    scored = total(filter(None, shards.map(score_shard, scorer, first_rows=first_rows)))
    evaluation = evaluation_of(scored.totals, question, benchmark)
    if fitted := request.policy.fitted:
        evaluation = replace(evaluation, new_share=fitted.layout.new_share(evaluation.action_shares))
    notices = [*layout.notices, *cost_notices(layout, question.limits), *clipping_notices(scored.clipped, layout.rows)]
    notices += _gap_notices(shards.name, layout, scored.gaps, anchor.stand_ins if anchor else {})
    notices += evaluation_notices(evaluation, notices)
    for place, subject in enumerate(subjects):
        if subject.fitted:
            notices += training_notices(scored.fingerprints[place], subject.fitted.fingerprint, subject.name)
    return FreshEvaluation(layout, evaluation, settings.costs, notices)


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
    then, now, known = anchor.layout.roles, question.layout.roles, len(anchor.layout.actions)
    same_paid = bool(then.cost_column) == bool(now.cost_column) and then.reward_value == now.reward_value
    return same_paid and np.array_equal(anchor.limits.costs, question.limits.costs[:known])


def _gap_notices(name: str, layout: Layout, gaps: np.ndarray, stand_ins: dict[Feature, float]) -> list[Notice]:
    counts = zip(layout.inputs, gaps.tolist(), strict=True)
    found = {own.source: (own, rows) for own, rows in counts if 0 < rows < layout.rows and own in stand_ins}
    return [
        stand_in_notice(f"{name}: column {quote(column)} is missing in {counted(rows, 'row')}", own, stand_ins[own])
        for column, (own, rows) in found.items()
    ]


def _layouts(
    subjects: list[Subject], anchor: FittedPolicy | None, shards: Shards, roles: Roles, seed: int
) -> tuple[Layout, list[Layout], list[int]]:
    """The log's layout, its layout in each subject's features, and each shard's first row."""
    known = anchor.layout if anchor else None
    if anchor and roles.outcome:  # further outcomes must not displace those that its guardrails are on
        roles = replace(roles, outcome=(*roles.outcome, *(own.column for own in anchor.settings.guardrails)))
    roles = roles.over(known.roles) if known else roles
    roles = replace(roles, ignore=(*roles.ignore, *(own.column for own in subjects if own.column is not None)))
    layout, first_rows = inspect_shards(shards, roles, seed, known)
    if known and layout.roles.minimize != known.roles.minimize:
        raise FnpgError(
            "The policy was fitted to raise the reward, not to lower it. Leave out --minimize, or fit again."
        )
    own_layouts, second = [layout] * len(subjects), subjects[-1].fitted
    if second and second is not anchor and (layout.catalogue or second.layout.catalogue):
        if not (layout.catalogue and second.layout.catalogue):
            raise FnpgError(
                "--against cannot compare a catalogue's policy with one of fixed actions, since they read different "
                "logs. Put the other's decisions in a column, and pass --against column=COL."
            )
        own_roles = replace(
            layout.roles, features=second.layout.roles.features, ignore=(), adjust=(), by=(), category=()
        )
        own_layouts[-1] = survey_shards(shards, own_roles, second.layout)[0]
        _check_same_items(layout, own_layouts[-1])
    elif second and second is not anchor:
        actions = (*layout.actions, *(own for own in second.layout.actions if not find_action(own, layout.actions)))
        unlogged = (0,) * (len(actions) - len(layout.actions))
        layout = replace(layout, actions=actions, action_rows=layout.action_rows + unlogged)
        if second.layout.features != layout.features:
            own_roles = replace(layout.roles, features=second.layout.roles.features, ignore=(), adjust=(), by=())
            own_layouts[-1] = survey_shards(shards, own_roles, second.layout)[0]
    for subject in subjects:
        if subject.always is not None:
            action_position(subject.always, layout.actions, "always=")
    return layout, own_layouts, first_rows


def _check_same_items(one: Layout, other: Layout) -> None:
    """Each policy may have brought its own table of items."""
    labels = [own.items.labels if own.items else () for own in (one, other)]
    if not one.roles.decision and labels[0] != labels[1]:
        raise FnpgError("The two policies were fitted with different items. Give those of this log with --items.")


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
) -> tuple[StreamingNuisance, Sequence[Baseline], Ranking | None, Benchmark | None]:
    """`known` is a policy whose own log says something of the best constant one."""
    layout, limits = question.layout, question.limits
    nuisance, rewards, outcomes = fit_streaming_nuisance(sample, unit, layout, seed, cores)
    if question.control is None:
        return nuisance, _fixed_rankings(sample, nuisance, rewards, question, known, seed), None, None

    def constant(scores: Scores, others: dict[str, Scores]) -> ConstantPolicy:
        rows, means = sample.without_features().take(scores.rows), layout.outcome_means
        gains = scores.doubly_robust - limits.costs / nuisance.scale.spread
        if known is None:
            best = constant_logits(gains, scores.weight, rows.eligible, constant_penalty(layout))
        else:
            unseen = len(layout.actions) - len(known.constant_logits)
            best = np.pad(known.constant_logits, (0, unseen), constant_values=UNSEEN_PENALTY)
        evidence = Evidence.of(rows, unit[scores.rows], limits, others, nuisance.outcome_scales, means)
        return ConstantPolicy.of(best, evidence.blind(), sample)

    ranking = _ranking(decider, sample, question.control, seed, cores) if decider else None
    return nuisance, list(map(constant, rewards, outcomes)), ranking, strongest_confounder(sample, seed)


def _fixed_rankings(
    sample: Log,
    nuisance: StreamingNuisance,
    rewards: list[Scores],
    question: Question,
    known: FittedPolicy | None,
    seed: int,
) -> list[FixedRanking]:
    """For each fold, by the other folds' model and by the policy itself. Each counts as the rows behind it."""
    costs, spread = per_action(question.limits.costs, question.layout.item), nuisance.scale.spread
    earlier = []
    if known:
        earlier = [
            ItemRanking.of(
                known.decider.function * (known.entropy * known.layout.rows), known.decider.design, sample, seed
            )
        ]

    def by_model(scores: Scores) -> ItemRanking:
        model = (scores.model.contrasts() * spread + costs * -1) * (len(sample) * (1 - 1 / len(rewards)))
        return ItemRanking.of(model, nuisance.design, sample.take(scores.rows).widened(), seed)

    return [FixedRanking((*earlier, by_model(scores)), question.limits) for scores in rewards]


def _ranking(decider: Decider, sample: Log, control: int, seed: int, cores: Cores) -> Ranking:
    """The policy's actions are the log's first."""
    rows = sample.take(some_rows(len(sample), _RANKING_ROWS, Stream.EVALUATION_SAMPLE.seed(seed)))
    logits = decider.logits(rows.x, None, cores)
    logits = np.pad(logits, ((0, 0), (0, len(rows.actions) - logits.shape[1])), constant_values=-np.inf)
    return Ranking.of(masked(logits, rows.eligible), rows.weights, control)
