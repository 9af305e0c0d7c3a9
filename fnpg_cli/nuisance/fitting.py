"""The nuisance models of a log that is held in memory."""

from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial

import numpy as np

from fnpg_cli.core.cores import Cores
from fnpg_cli.core.messages import Progress
from fnpg_cli.core.randomness import Stream
from fnpg_cli.logs.log import Log
from fnpg_cli.models.terms import Sum, Term
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.crossfit import CrossFit, Uncertainty
from fnpg_cli.nuisance.folds import RowSplit
from fnpg_cli.nuisance.propensity import (
    PROPENSITY_FOLDS,
    Propensities,
    PropensityModel,
    fit_propensities,
    propensities_of,
    propensity_folds,
)
from fnpg_cli.nuisance.reward.components import Tuning, fold_count, tuning_rows
from fnpg_cli.nuisance.reward.stack import RewardModel
from fnpg_cli.nuisance.reward.strata import find_strata
from fnpg_cli.nuisance.rewards import Examples
from fnpg_cli.nuisance.scores import Scores

_SCREENING_ROWS = 200_000  # from here, one pair of folds shows well enough which components are of no use

# The contrasts between actions, with each component trained once more on all the rows. That is both better and far
# smaller than the cross-fitted models together. It trains in the background, and calling this waits for it.
FinalModel = Callable[[], Sum]


@dataclass(frozen=True)
class OutcomeTask:
    examples: Examples
    limited: bool  # decisions rest on its model, because a limit counts it


@dataclass(frozen=True)
class Nuisance:
    propensities: Propensities
    propensity_model: PropensityModel | None
    fold: np.ndarray  # (rows,) -1 for a row that is not learned from
    scores: Scores  # from all the folds
    without_fold: list[Scores]  # for each fold, as if it did not exist
    # The same two for the other outcomes, on the same rows
    outcomes: dict[str, Scores]
    outcomes_without_fold: list[dict[str, Scores]]
    tuning: Tuning
    uncertainty: Uncertainty
    final_model: FinalModel
    final_outcomes: dict[str, FinalModel]  # of those that a limit counts


def fit_nuisance(
    log: Log,
    contexts: Contexts,
    examples: Examples,
    outcomes: Mapping[str, OutcomeTask],
    row_split: RowSplit,
    seed: int,
    cores: Cores,
    progress: Progress,
    light: bool,
) -> Nuisance:
    """`light` is for a method that learns without a reward model: it gets no scores by fold."""
    model = None
    if log.propensity is None:
        progress("Estimating propensities")
        fold = propensity_folds(log, seed)
        model = fit_propensities(contexts, examples, log.eligible, fold, PROPENSITY_FOLDS, seed, cores)
    propensities = propensities_of(log, contexts.design, model, seed)

    progress("Fitting reward models")
    folds = fold_count(int(row_split.learning.sum()))
    fold = row_split.folds(log, folds, Stream.FOLDS.seed(seed))
    most = tuning_rows(examples, contexts, pricing=any(task.limited for task in outcomes.values()))
    strata, held_folds = find_strata(log), range(0 if light else folds)

    def crossfitted(targets: Examples, quick: bool) -> CrossFit:
        screen = row_split.scored is not None and int(row_split.learning.sum()) >= _SCREENING_ROWS
        return CrossFit(contexts, targets, propensities, strata, fold, folds, most, seed, cores, quick, screen)

    def final(stacked: RewardModel, tuning: Tuning, targets: Examples) -> FinalModel:
        def refits(name: str) -> list[Future[Term]]:
            refit, first = partial(tuning.refit, name, contexts, targets.take(fold >= 0)), Stream.REFITS.seed(seed)
            return [cores.start(refit, first + copy) for copy in range(tuning.components[name].copies)]

        started = {name: refits(name) for name in stacked.deciding}
        return lambda: stacked.with_bags(
            {name: [future.result() for future in started[name]] for name in started}
        ).contrasts()

    others, others_without, final_outcomes = {}, [dict[str, Scores]() for _ in held_folds], {}
    for name, task in outcomes.items():
        crossfit = crossfitted(task.examples, not task.limited)
        others[name] = crossfit.overall()
        for found, without in zip(others_without, cores.map(crossfit.without, held_folds), strict=True):
            found[name] = without
        if task.limited:
            final_outcomes[name] = final(others[name].model, crossfit.tuning(), task.examples)

    crossfit = crossfitted(examples, light)
    scores, tuning, without_fold = crossfit.overall(), crossfit.tuning(), cores.map(crossfit.without, held_folds)
    final_model = scores.model.contrasts if light else final(scores.model, tuning, examples)
    uncertainty = Uncertainty.of(log, crossfit, scores)
    return Nuisance(
        propensities,
        model,
        fold,
        scores,
        without_fold,
        others,
        others_without,
        tuning,
        uncertainty,
        final_model,
        final_outcomes,
    )
