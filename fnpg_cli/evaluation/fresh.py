"""Nuisance models for a log that is read as a stream.

They are cross-fitted on a sample of bounded size. A row's fold follows from its number or cluster, so each row
can be scored as it comes by the models that did not see it.
"""

from dataclasses import dataclass

import numpy as np

from fnpg_cli.constraints.baselines import Blind, merits
from fnpg_cli.constraints.limits import Limits
from fnpg_cli.evaluation.tally import Scored, doubly_robust
from fnpg_cli.learning.problem import Scale
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Log
from fnpg_cli.nuisance.crossfit import CrossFit
from fnpg_cli.nuisance.folds import scramble
from fnpg_cli.nuisance.parts import fold_count
from fnpg_cli.nuisance.propensity import PropensityModel, fit_propensities
from fnpg_cli.nuisance.sample import Inputs
from fnpg_cli.nuisance.stack import RewardModel
from fnpg_cli.parallel import Cores
from fnpg_cli.policies.caution import caution
from fnpg_cli.policies.design import Design


@dataclass(frozen=True)
class Nuisance:
    design: Design
    scale: Scale
    rewards: tuple[RewardModel, ...]  # for each fold
    propensities: PropensityModel | None
    constants: tuple[Blind, ...]  # for each fold, the best constant policy by other rows
    limits: Limits
    reward_range: tuple[float, float]
    seed: int

    @staticmethod
    def fit(
        log: Log, unit: np.ndarray, layout: Layout, limits: Limits, known: np.ndarray | None, seed: int, cores: Cores
    ) -> "Nuisance":
        """`known` are the actions' merits by an earlier log, if there was one."""
        folds, scale = min(fold_count(len(log)), 4), Scale.of(log.reward, layout.reward_range, layout.roles.minimize)
        fold, sample = _fold(unit, folds, seed), scale.sample(log)
        inputs = Inputs(log, Design.of(log.x, log.features), seed)
        propensity, model = log.propensity, None
        if propensity is None:
            model = fit_propensities(inputs, sample.weight, log.eligible, fold, folds, cores)
            propensity = model(log.x, inputs.dense, log.action, log.eligible, fold)[0]
        fits = list(map(CrossFit(inputs, sample, fold, folds, seed, cores, light=True).without, range(folds)))
        constants = []
        for fit in fits:
            rows = sample.take(fit.rows)
            scores = (
                doubly_robust(fit.predicted, rows.action, rows.target, propensity[fit.rows]) - limits.costs / scale.unit
            )
            eligible = None if log.eligible is None else log.eligible[fit.rows]
            own = merits(scores, rows.weight, eligible, caution(layout.action_rows)) if known is None else known
            constants.append(Blind.of(own, limits, log.eligible, log.weights))
        rewards = tuple(fit.model for fit in fits)
        return Nuisance(inputs.design, scale, rewards, model, tuple(constants), limits, layout.reward_range, seed)

    def score(self, log: Log, unit: np.ndarray) -> tuple[Scored, np.ndarray, int]:
        """Also the (rows, actions) probabilities of the best constant policy, and how many propensities were raised."""
        fold, dense = _fold(unit, len(self.rewards), self.seed), self.design.expand(log.x)
        expected, constant = np.empty((2, len(log), len(log.actions)))
        for k, (model, blind) in enumerate(zip(self.rewards, self.constants, strict=True)):
            rows = np.flatnonzero(fold == k)
            expected[rows] = self.scale.restored(model(log.x[rows], dense[rows]))
            constant[rows] = blind(len(rows), None if log.eligible is None else log.eligible[rows])
        propensity, clipped = log.propensity, 0
        if propensity is None:
            assert self.propensities
            propensity, clipped = self.propensities(log.x, dense, log.action, log.eligible, fold)
        scored = Scored.of(log, unit, propensity, expected, self.scale.sign, self.limits.costs, self.reward_range)
        return scored, constant, clipped


def _fold(unit: np.ndarray, folds: int, seed: int) -> np.ndarray:
    return (scramble(unit, seed) % np.uint64(folds)).astype(np.intp)
