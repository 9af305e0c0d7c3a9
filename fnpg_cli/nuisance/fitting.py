"""The nuisance models of a log that is held in memory."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from fnpg_cli.core.cores import Cores
from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.progress import Progress
from fnpg_cli.core.randomness import Stream
from fnpg_cli.logs.log import Log
from fnpg_cli.models.terms import Sum
from fnpg_cli.nuisance.components import fold_count, tuning_rows
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.crossfit import CrossFit
from fnpg_cli.nuisance.examples import Examples
from fnpg_cli.nuisance.folds import Holdout, assign_folds
from fnpg_cli.nuisance.propensity import Propensities, fit_propensities
from fnpg_cli.nuisance.scores import Scores
from fnpg_cli.nuisance.strata import find_strata
from fnpg_cli.nuisance.tuning import Tuning
from fnpg_cli.nuisance.uncertainty import Uncertainty

_PROPENSITY_FOLDS = 4  # more would cost time, and each model already sees three quarters of the rows
_LEAST_PROPENSITY = 1e-12  # the squares and cubes of its inverse must stay finite in single precision


@dataclass(frozen=True)
class OutcomeTask:
    examples: Examples
    limited: bool  # decisions rest on its model, because a limit counts it


@dataclass(frozen=True)
class Nuisance:
    propensities: Propensities
    fold: np.ndarray  # (rows,) -1 for a row that is not learned from
    scores: Scores  # from all the folds
    without_fold: list[Scores]  # for each fold, as if it did not exist
    # The same two for the other outcomes, on the same rows
    outcomes: dict[str, Scores]
    outcomes_without_fold: list[dict[str, Scores]]
    tuning: Tuning
    uncertainty: Uncertainty
    # The best model of the contrasts between actions. It trains in the background, and calling this waits for it.
    final_model: Callable[[], Sum]


def fit_nuisance(
    log: Log,
    contexts: Contexts,
    examples: Examples,
    outcomes: Mapping[str, OutcomeTask],
    holdout: Holdout,
    seed: int,
    cores: Cores,
    progress: Progress,
    light: bool,
) -> Nuisance:
    """`light` is for a method that learns without a reward model: it gets no scores by fold."""
    if log.propensity is None:
        progress("Estimating propensities")
        fold = assign_folds(log, _PROPENSITY_FOLDS, Stream.PROPENSITY_FOLDS.seed(seed))
        model = fit_propensities(contexts, examples, log.eligible, fold, _PROPENSITY_FOLDS, seed, cores)
        propensities = model(log, contexts.x, contexts.dense, fold)
    else:
        propensities = Propensities(log.propensity)
    if (least := propensities.logged.min()) < _LEAST_PROPENSITY:
        raise FnpgError(f"A propensity of {least:.3g} would give one row all the weight. Check that column.")

    progress("Fitting reward models")
    folds = fold_count(int(holdout.learning.sum()))
    fold = holdout.folds(log, folds, Stream.FOLDS.seed(seed))
    most = tuning_rows(examples, contexts.actions, pricing=any(task.limited for task in outcomes.values()))
    strata, held_folds = find_strata(log), range(0 if light else folds)

    def crossfitted(own: Examples, quick: bool) -> CrossFit:
        return CrossFit(contexts, own, propensities, strata, fold, folds, most, seed, cores, quick)

    others, others_without = {}, [dict[str, Scores]() for _ in held_folds]
    for name, task in outcomes.items():
        crossfit = crossfitted(task.examples, not task.limited)
        others[name] = crossfit.overall()
        for found, own in zip(others_without, cores.map(crossfit.without, held_folds), strict=True):
            found[name] = own

    crossfit = crossfitted(examples, light)
    scores, tuning, without_fold = crossfit.overall(), crossfit.tuning(), cores.map(crossfit.without, held_folds)
    refit = partial(tuning.refit, contexts=contexts, train=examples.take(fold >= 0), seed=Stream.REFITS.seed(seed))
    refits = {name: cores.start(refit, name) for name in (() if light else scores.model.deciding)}

    def final_model() -> Sum:
        if light:
            return scores.model.contrasts()
        return scores.model.blended({name: future.result() for name, future in refits.items()})

    uncertainty = Uncertainty.of(log, crossfit, scores)
    return Nuisance(propensities, fold, scores, without_fold, others, others_without, tuning, uncertainty, final_model)
