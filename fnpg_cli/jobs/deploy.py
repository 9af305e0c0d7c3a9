"""Putting a learned policy to work, on new rows or on held-out ones. This is where it gets its prices."""

from dataclasses import dataclass, replace

import numpy as np

from fnpg_cli.constraints.prices import PRICING_ROWS, Prices, set_prices
from fnpg_cli.constraints.rare_actions import constant_penalty, cutoff_penalty, rare_action_penalty
from fnpg_cli.core.arrays import masked
from fnpg_cli.core.cores import Cores
from fnpg_cli.core.randomness import Stream, thinned
from fnpg_cli.evaluation.heldout import HeldOut
from fnpg_cli.jobs.setup import Setup
from fnpg_cli.jobs.train import Trained, Trial
from fnpg_cli.learning.methods import LearnedPolicy
from fnpg_cli.logs.log import Log
from fnpg_cli.models.terms import Outputs, Sum
from fnpg_cli.store.policy import Decider

_SHARE_ROWS = 8000  # without limits: enough to give the actions' shares to half a point
_FOLD_PRICING_ROWS = PRICING_ROWS // 4  # the folds' errors average out


@dataclass(frozen=True)
class Deployed:
    """A policy as `predict` will apply it."""

    decider: Decider
    shares: np.ndarray  # (actions,) of a sample of the log
    entropy: float  # in reward units
    steps: int  # of the flow
    cut_off: bool


def deploy(
    policy: LearnedPolicy, log: Log, setup: Setup, cores: Cores, priced_on: np.ndarray | None = None
) -> Deployed:
    """`priced_on` are the rows that may set the prices, if some must be kept from it."""
    limits, penalty = setup.limits, Sum(rare_action_penalty(setup.layout.action_rows)) + cutoff_penalty(setup.layout)
    decider = Decider(setup.design, (policy.logits + penalty).merged(), Prices.none(limits))
    rows = log.take(thinned(np.arange(len(log)), PRICING_ROWS if limits else _SHARE_ROWS, Stream.PRICING_ROWS.seed(0)))
    logits = decider.logits(rows.x, rows.eligible, cores)
    if priced_on is None or not limits:
        prices = set_prices(logits, rows.weights, limits)
    else:
        own = log.take(priced_on[:PRICING_ROWS])
        prices = set_prices(decider.logits(own.x, own.eligible, cores), own.weights, limits)
    decider = replace(decider, prices=prices)
    shares = np.bincount(decider.decide(logits, 0)[0], rows.weights, len(log.actions)) / rows.weights.sum()
    return Deployed(decider, shares, policy.entropy * setup.scale.spread, policy.steps, policy.cut_off)


def hold_out(
    trial: Trial, trained: Trained, log: Log, setup: Setup, prices: Prices | None, first_row: int, cores: Cores
) -> HeldOut:
    """Prices depend on features alone, so without `prices` the rows set their own."""
    policy, model, problem = trial.policy, trial.scores.model, trained.problem
    contexts, wide, propensities = problem.contexts, problem.nuisance_contexts, trained.nuisance.propensities

    def predictions(rows: np.ndarray) -> np.ndarray:
        outputs = Outputs(contexts.x[rows], contexts.dense[rows])
        logits = [(own + problem.cutoffs)(outputs.x, outputs.dense, outputs) for own in (policy.logits, policy.start)]
        outputs = outputs if wide is contexts else Outputs(wide.x[rows], wide.dense[rows])
        return np.stack([*(logits + problem.penalty), model(outputs.x, outputs.dense, outputs)], axis=1)

    logits, start, predicted = cores.by_rows(predictions, trial.rows).transpose(1, 0, 2)
    held = replace(log.without_features(), propensity=propensities.logged).take(trial.rows)
    some = thinned(
        np.arange(len(held)), _FOLD_PRICING_ROWS if setup.limits else 0, Stream.PRICING_ROWS.seed(setup.seed)
    )

    def priced(own: np.ndarray) -> Prices:
        return set_prices(masked(own[some], held.take(some).eligible), held.weights[some], setup.limits)

    prices = prices or priced(logits)
    before = (start, priced(start)) if policy.steps else (logits, prices)
    unit = log.units(first_row)[trial.rows]
    constant = problem.best_constant(trial.scores, constant_penalty(setup.layout))
    estimated = None if propensities.estimated is None else propensities.estimated[trial.rows]
    return HeldOut(
        trial.rows,
        held,
        unit,
        first_row,
        logits,
        prices,
        before,
        constant,
        predicted,
        setup.scale,
        setup.limits,
        estimated,
    )
