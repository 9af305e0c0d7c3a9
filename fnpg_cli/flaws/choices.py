"""The audit of a catalogue's log. It rests on the identity in audit.py, where a group is now a set of candidates."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fnpg_cli.core.messages import Notice, listing
from fnpg_cli.core.randomness import Stream
from fnpg_cli.flaws.audit import (
    FALSE_ALARMS,
    SETTLED_ROWS,
    TINY,
    GroupTest,
    always_one,
    bins_of,
    excess,
    failing,
    how_often,
    leak_notices,
    mismatch_notices,
    relative_weights,
    shortfall,
)
from fnpg_cli.logs.log import Feature, Log, sources
from fnpg_cli.logs.offers import Candidates
from fnpg_cli.logs.weighting import importance_weighted

_HALVED, _ITEM_GROUPS = 8, 4  # features of the candidate, and groups of items, that the context is tested against
_SETTLED = 0.98  # of the decisions; a logger that explores at all strays from its favourite more


def audit_choices(log: Log, context: Log, of_candidate: Sequence[Feature], long: bool) -> list[Notice]:
    """`log` has the candidates. `context` has the same rows, with the features that all their candidates share."""
    if log.propensity is None:
        return _settling_features(log.take(_candidates(log).count > 1), of_candidate)
    propensity, weights = np.maximum(log.propensity, TINY), relative_weights(log)
    if misread := always_one(log, propensity):
        return misread
    swaying, finding = sources(swaying_choices(log, context, of_candidate)), _totals(log, propensity, weights, long)
    hint = "Check too that the candidates are just those that could have been chosen."
    return mismatch_notices(finding, swaying, hint) + leak_notices(swaying)


def swaying_choices(log: Log, context: Log, of_candidate: Sequence[Feature]) -> list[Feature]:
    """The features that predict the choice better than the propensities allow, the worst first."""
    if log.propensity is None:
        return []
    propensity, weights, candidates = np.maximum(log.propensity, TINY), relative_weights(log), _candidates(log)
    ratio = float(importance_weighted(weights, propensity).sum() / (weights @ candidates.count))
    return failing(_tests(log, candidates, context, of_candidate, weights), weights, propensity, ratio)


def _candidates(log: Log) -> Candidates:
    assert isinstance(log.offers, Candidates)
    return log.offers


def logged_features(log: Log, of_candidate: Sequence[Feature]) -> Log:
    """With the logged candidates' features, but for those that an item always has and so cannot owe to a decision."""
    changed, again = _candidates(log).changes(len(log.actions))
    places = np.flatnonzero((changed[:-1] > 0) | (again < _candidates(log).count.sum() / 2))
    x = _candidates(log).x[_candidates(log).at(log.action)][:, places]
    return replace(log, features=tuple(of_candidate[place] for place in places.tolist()), x=x)


def _totals(log: Log, propensity: np.ndarray, weights: np.ndarray, long: bool) -> str | None:
    """What is wrong with them, in words."""
    candidates = _candidates(log)
    size = candidates.action_offers(weights, len(log.actions))
    total, surprise = excess(log.logged, weights, propensity, size)
    overall = excess(np.zeros(len(log), np.intp), weights, propensity, size.sum(keepdims=True))[1][0]
    due = (size if long else size[total > 0]).sum()  # a table may hold items that the log never offered
    overall = max(overall, shortfall(total.sum(), due, weights**2 @ candidates.count, propensity))
    if overall > np.log(2 / FALSE_ALARMS):
        times = total.sum() / size.sum()
        return f"1 over each should average the number of candidates, and comes to {times:.3g} times that"
    worst = int(surprise.argmax())
    unlikely = surprise[worst] > np.log(2 * len(size) / FALSE_ALARMS)
    return how_often(log.actions[worst], total[worst] / size[worst]) if unlikely else None


def _tests(
    log: Log, candidates: Candidates, context: Log, of_candidate: Sequence[Feature], weights: np.ndarray
) -> Iterator[GroupTest]:
    logged, offered, item = candidates.at(log.action), candidates.weight_offered(weights), candidates.x[:, -1]
    halves = [item % _ITEM_GROUPS == group for group in range(_ITEM_GROUPS)]
    for feature, column in zip(of_candidate, candidates.x.T, strict=False):
        bins = bins_of(feature, column)
        yield feature, bins[logged], np.bincount(bins, offered)
        if len(halves) < _ITEM_GROUPS + _HALVED:
            halves.append(bins > (bins.min() + bins.max()) // 2)
    counts = [candidates.counts(half) for half in halves]
    for feature, column in zip(context.features, context.x.T, strict=True):
        bins = bins_of(feature, column)
        for half, count in zip(halves, counts, strict=True):
            sizes = [np.bincount(bins, weights * number) for number in (candidates.count - count, count)]
            yield feature, 2 * bins + half[logged], np.column_stack(sizes).ravel()


def _settling_features(log: Log, of_candidate: Sequence[Feature]) -> list[Notice]:
    """With no propensities to hold them to, features may predict the choice, but none should settle it."""
    log, suspects = log.shortlisted(Stream.SHORTLISTS.generator(0)), []
    others = _candidates(log).offered & (np.arange(log.slots) != log.action[:, None])
    for feature, column in zip(of_candidate if len(log) >= SETTLED_ROWS else (), _candidates(log).x.T, strict=False):
        values = np.nan_to_num(column[_candidates(log).places], nan=-np.inf)
        chosen = values[np.arange(len(log)), log.action][:, None]
        for beaten in (values < chosen, values > chosen):
            suspects += [feature] * bool((beaten | ~others).all(axis=1).mean() >= _SETTLED)
    message = (
        f"The logged candidate is all but settled by {listing(sources(suspects), 20)}. If that was recorded after the "
        "decision, pass it to --ignore. If it drove the decision, the log cannot show what another would have earned."
    )
    return [Notice("leaking_feature", message, sources(suspects))] if suspects else []
