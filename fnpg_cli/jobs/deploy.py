"""Putting a learned policy to work, on new rows. This is where it gets its prices."""

from dataclasses import dataclass, replace

import numpy as np

from fnpg_cli.constraints.limits import Limits
from fnpg_cli.constraints.prices import PRICING_ROWS, Prices
from fnpg_cli.constraints.rare_actions import last_resorts
from fnpg_cli.constraints.repricing import PricingGroups
from fnpg_cli.constraints.tiers import PricingRows
from fnpg_cli.core.cores import Cores
from fnpg_cli.core.notices import Notice
from fnpg_cli.core.randomness import Stream, row_keys, some_rows
from fnpg_cli.jobs.pricing import UseModel
from fnpg_cli.jobs.setup import Setup
from fnpg_cli.learning.calibration import fit_forecast
from fnpg_cli.learning.methods import LearnedPolicy
from fnpg_cli.learning.problem import Problem
from fnpg_cli.logs.log import Log
from fnpg_cli.models.forecast import Forecast
from fnpg_cli.nuisance.scores import Scores
from fnpg_cli.store.policy import Decider

_SHARE_ROWS = 8000  # without limits: enough to give the actions' shares to half a point
_PAIRS, _SHARE_PAIRS, _LEAST_ROWS = 4_000_000, 200_000, 1000  # for a catalogue: each candidate needs a prediction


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

    def appraised(rows: np.ndarray) -> list[tuple[Log, np.ndarray, np.ndarray]]:
        return [
            (own, decider.logits(own.x, own.eligible, cores, own.candidates), decider.use(own.x, cores, own.candidates))
            for own in (log.take(alike).padded() for alike in log.alike_in_width(rows))
        ]

    most, pairs = (PRICING_ROWS, _PAIRS) if limits else (_SHARE_ROWS, _SHARE_PAIRS)
    most = min(most, max(pairs // setup.layout.repeats, _LEAST_ROWS))
    sample, groups = appraised(some_rows(len(log), most, Stream.PRICING_ROWS.seed(0))), None
    if limits:
        parts = sample if priced_on is None else appraised(priced_on[:most])
        priced = PricingRows.of([(own, logits, uses.levelled(use, own)) for own, logits, use in parts], limits)
        decider = replace(decider, prices=priced.prices(limits.bounds))
        groups = PricingGroups.of(priced.logits, priced.weight, priced.use, priced.breadth)
    shares = np.zeros(len(log.actions))
    for own, logits, use in sample:
        choices = decider.decide(logits, use, row_keys(own.x, 0))[0]
        shares += np.bincount(replace(own, action=choices).logged, own.weights, len(shares))
    shares /= sum(own.weights.sum() for own, _, _ in sample)
    entropy = policy.entropy if setup.follows_the_model else None
    forecast = fit_forecast(problem, scores, setup.scale, policy.logits, entropy)
    notices = list(uses.notices)
    if policy.cut_off:
        message = "The flow reached its limit of steps while still improving. A larger --entropy shortens its way."
        notices.append(Notice("path_cut_off", message))
    return Deployed(
        decider, forecast, limits, groups, shares, policy.entropy * setup.scale.spread, policy.steps, notices
    )
