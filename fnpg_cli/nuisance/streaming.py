"""The nuisance models of a log that is read as a stream.

They are cross-fitted on a sample of bounded size. A row's fold follows from its number or cluster, so each row
can be scored as it comes by the models that did not see it.
"""

from dataclasses import dataclass, replace

import numpy as np

from fnpg_cli.core.cores import Cores
from fnpg_cli.core.randomness import Stream, bucket
from fnpg_cli.logs.log import Log
from fnpg_cli.models.design import Design
from fnpg_cli.nuisance.components import fold_count
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.crossfit import CrossFit
from fnpg_cli.nuisance.propensity import Propensities, PropensityModel, fit_propensities
from fnpg_cli.nuisance.scale import RewardScale
from fnpg_cli.nuisance.scored_rows import ScoredRows
from fnpg_cli.nuisance.scores import Scores
from fnpg_cli.nuisance.stack import RewardModel
from fnpg_cli.nuisance.strata import find_strata

_MOST_FOLDS = 4  # no policy is learned here, and a fifth fold would hardly improve the scores


@dataclass(frozen=True)
class StreamingNuisance:
    design: Design
    scale: RewardScale
    rewards: tuple[RewardModel, ...]  # for each fold
    propensities: PropensityModel | None  # None when they are logged
    seed: int

    def folds(self, unit: np.ndarray) -> np.ndarray:
        return bucket(unit, len(self.rewards), Stream.FOLDS.seed(self.seed))

    def score(self, log: Log, unit: np.ndarray, costs: np.ndarray) -> tuple[ScoredRows, int]:
        """Also returns how many estimated propensities were raised to their floor."""
        fold, x = self.folds(unit), self.design.filled(log.widened().x)
        dense, predicted = self.design.expand(x), np.empty((len(log), len(log.actions)))
        for k, model in enumerate(self.rewards):
            rows = np.flatnonzero(fold == k)
            predicted[rows] = model(x[rows], dense[rows])
        if self.propensities is None:
            return ScoredRows.of(log, unit, predicted, self.scale, costs), 0
        found = self.propensities(log, x, dense, fold)
        log = replace(log, propensity=found.logged)
        return ScoredRows.of(log, unit, predicted, self.scale, costs, found.estimated), found.clipped


def fit_streaming_nuisance(
    sample: Log, unit: np.ndarray, scale: RewardScale, seed: int, cores: Cores
) -> tuple[StreamingNuisance, list[Scores]]:
    """Also returns, for each fold, the scores of the sample's other rows."""
    folds, examples = min(fold_count(len(sample)), _MOST_FOLDS), scale.examples(sample)
    fold = bucket(unit, folds, Stream.FOLDS.seed(seed))
    wide = sample.widened()
    contexts = Contexts(wide, Design.of(wide.x, wide.features), seed)
    if sample.propensity is None:
        model = fit_propensities(contexts, examples, sample.eligible, fold, folds, seed, cores)
        propensities = model(sample, contexts.x, contexts.dense, fold)
    else:
        model, propensities = None, Propensities(sample.propensity)
    crossfit = CrossFit(contexts, examples, propensities, find_strata(sample), fold, folds, seed, cores, light=True)
    without_fold = [crossfit.without(k) for k in range(folds)]
    rewards = tuple(scores.model for scores in without_fold)
    return StreamingNuisance(contexts.design, scale, rewards, model, seed), without_fold
