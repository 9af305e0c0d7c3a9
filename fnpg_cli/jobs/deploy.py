"""Putting a learned policy to work, on new rows or on held-out ones. This is where it gets its prices."""

from dataclasses import dataclass, replace

import numpy as np

from fnpg_cli.constraints.baselines import ConstantPolicy
from fnpg_cli.constraints.limits import Limits
from fnpg_cli.constraints.prices import PRICING_ROWS, Prices, on_rows, set_prices
from fnpg_cli.constraints.rare_actions import constant_penalty, last_resorts
from fnpg_cli.constraints.repricing import PricingGroups
from fnpg_cli.core.arrays import masked
from fnpg_cli.core.cores import Cores
from fnpg_cli.core.notices import Notice
from fnpg_cli.core.randomness import Stream, row_keys, thinned
from fnpg_cli.evaluation.heldout import HeldOut
from fnpg_cli.jobs.pricing import UseModel
from fnpg_cli.jobs.setup import Setup
from fnpg_cli.jobs.train import Trial
from fnpg_cli.learning.calibration import fit_forecast
from fnpg_cli.learning.methods import LearnedPolicy
from fnpg_cli.learning.problem import Problem
from fnpg_cli.logs.log import Log
from fnpg_cli.models.forecast import Forecast
from fnpg_cli.models.terms import Outputs
from fnpg_cli.nuisance.propensity import Propensities
from fnpg_cli.nuisance.scores import Scores
from fnpg_cli.nuisance.stack import RewardModel
from fnpg_cli.store.policy import Decider

_SHARE_ROWS = 8000  # without limits: enough to give the actions' shares to half a point
_FOLD_PRICING_ROWS = PRICING_ROWS // 4  # the folds' errors average out


@dataclass(frozen=True)
class Deployed:
    """A policy as `predict` will apply it."""

    decider: Decider
    forecast: Forecast
    limits: Limits
    pricing_groups: PricingGroups | None
    shares: np.ndarray  # (actions,) of a sample of the log
    entropy: float  # in reward units
    steps: int  # of the flow
    notices: list[Notice]


@dataclass(frozen=True)
class Contender:
    """A policy that is to be valued, with all else that was learned from the same rows. It holds no rows."""

    policy: LearnedPolicy
    uses: UseModel
    models: tuple[RewardModel, ...]  # of the reward, and of each outcome
    constant: np.ndarray  # (actions,) logits of the best constant policy
    prices: Prices | None  # None for the held-out rows to set their own, in which no outcome of theirs plays a part

    @staticmethod
    def of(trial: Trial, problem: Problem, setup: Setup, prices: Prices | None = None) -> "Contender":
        models = tuple(scores.model for scores in (trial.scores, *trial.outcomes.values()))
        constant = problem.best_constant(trial.scores, constant_penalty(setup.layout))
        return Contender(trial.policy, trial.uses, models, constant, prices)


def deploy(
    policy: LearnedPolicy,
    uses: UseModel,
    problem: Problem,
    scores: Scores,
    log: Log,
    setup: Setup,
    cores: Cores,
    priced_on: np.ndarray | None = None,
) -> Deployed:
    """`priced_on` are the rows that may set the prices, if some must be kept from it."""
    limits, function = uses.limits, (policy.logits + last_resorts(setup.layout)).merged()
    decider = Decider(setup.design, function, uses.functions, Prices.none(limits))

    def appraised(rows: Log) -> tuple[Log, np.ndarray, np.ndarray]:
        return rows, decider.logits(rows.x, rows.eligible, cores), decider.use(rows.x, cores)

    most = PRICING_ROWS if limits else _SHARE_ROWS
    rows, logits, use = sample = appraised(log.take(thinned(np.arange(len(log)), most, Stream.PRICING_ROWS.seed(0))))
    own, own_logits, own_use = sample if priced_on is None or not limits else appraised(log.take(priced_on[:most]))
    priced = own_logits, own.weights, uses.levelled(own_use, own)
    decider = replace(decider, prices=set_prices(*priced, limits.bounds))
    choices = decider.decide(logits, use, row_keys(rows.x, 0))[0]
    shares = np.bincount(choices, rows.weights, len(log.actions)) / rows.weights.sum()
    forecast = fit_forecast(problem, scores, setup.scale, policy.entropy if setup.follows_the_model else None)
    notices = list(uses.notices)
    if policy.cut_off:
        message = "The flow reached its limit of steps while still improving. A larger --entropy shortens its way."
        notices.append(Notice("path_cut_off", message))
    groups, entropy = PricingGroups.of(*priced) if limits else None, policy.entropy * setup.scale.spread
    return Deployed(decider, forecast, limits, groups, shares, entropy, policy.steps, notices)


def hold_out(
    contender: Contender,
    unseen: np.ndarray,
    log: Log,
    problem: Problem,
    propensities: Propensities,
    setup: Setup,
    first_row: int,
    cores: Cores,
) -> HeldOut:
    """`unseen` are positions in the log."""
    policy, uses, models, limits = contender.policy, contender.uses, contender.models, contender.uses.limits
    contexts, wide = problem.contexts, problem.nuisance_contexts
    measured = uses.functions if limits.measured.any() else ()

    def predictions(rows: np.ndarray) -> np.ndarray:
        outputs = Outputs(contexts.x[rows], contexts.dense[rows])
        functions = [own + problem.cutoffs for own in (policy.logits, policy.start)]
        logits = [own(outputs.x, outputs.dense, outputs) + problem.penalty for own in functions]
        used = [own(outputs.x, outputs.dense, outputs) for own in measured]
        outputs = outputs if wide is contexts else Outputs(wide.x[rows], wide.dense[rows])
        return np.stack([*logits, *(model(outputs.x, outputs.dense, outputs) for model in models), *used], axis=1)

    found = cores.by_rows(predictions, unseen)
    logits, start, predicted = found[:, 0], found[:, 1], found[:, 2 : 2 + len(models)].transpose(1, 0, 2)
    held = replace(log.without_features(), propensity=propensities.logged).take(unseen)
    use = uses.levelled(found[:, 2 + len(models) :], held) if measured else limits.usage[None]
    some = thinned(np.arange(len(held)), _FOLD_PRICING_ROWS if limits else 0, Stream.PRICING_ROWS.seed(setup.seed))

    def priced(own: np.ndarray) -> Prices:
        rows = held.take(some)
        return set_prices(masked(own[some], rows.eligible), rows.weights, on_rows(use, some), limits.bounds)

    prices = contender.prices or priced(logits)
    return HeldOut(
        rows=unseen,
        log=held,
        unit=log.units(first_row)[unseen],
        first_row=first_row,
        logits=logits,
        prices=prices,
        start=(start, priced(start)) if policy.steps else (logits, prices),
        use=use,
        constant=ConstantPolicy.of(contender.constant, uses.blind, held),
        predicted=predicted,
        scale=setup.scale,
        outcome_scales=setup.outcome_scales,
        limits=limits,
        estimated=None if propensities.estimated is None else propensities.estimated[unseen],
    )
