"""Testing a catalogue's log against its own propensities, by the identity of audit.py.

Take any set of the candidates, chosen by what was known before. The sum of 1/p over those of them that were logged has
an expectation of at most their number.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fnpg_cli.core.notices import Notice
from fnpg_cli.core.randomness import Stream
from fnpg_cli.core.text import listing, quote
from fnpg_cli.flaws.audit import FALSE_ALARMS, GROUP_SLACK, SLACK, TINY, always_one, bins_of, excess, leak_notices
from fnpg_cli.logs.candidates import Candidates
from fnpg_cli.logs.log import Feature, Log, sources

_HALVED, _ITEM_GROUPS = 8, 4  # features of the candidate, and groups of items, that the context is tested against
_SETTLED, _SETTLED_ROWS = 0.98, 30  # of the decisions; a logger that explores at all strays from its favourite more


def audit_choices(offers: Log, context: Log, own: Sequence[Feature], long: bool) -> list[Notice]:
    """`offers` has the candidates, whose features are `own`. `context` has the same rows, with their own features."""
    assert offers.candidates is not None
    if offers.propensity is None:
        return _settling_features(offers.take(offers.candidates.count > 1), own)
    propensity, weights = np.maximum(offers.propensity, TINY), offers.weights / offers.weights.mean()
    if misread := always_one(offers, propensity):
        return misread
    leaks = leak_notices(sources(swaying_choices(offers, context, own)))
    return _totals(offers, offers.candidates, propensity, weights, long) + leaks


def swaying_choices(offers: Log, context: Log, of_candidate: Sequence[Feature]) -> list[Feature]:
    """The features that predict the choice better than the propensities allow, the worst first."""
    assert offers.candidates is not None
    if offers.propensity is None:
        return []
    propensity, weights = np.maximum(offers.propensity, TINY), offers.weights / offers.weights.mean()
    # An error in the total is no fault of any feature.
    ratio = float(weights @ (1 / propensity) / (weights @ offers.candidates.count))
    tests = list(_tests(offers, offers.candidates, context, of_candidate, weights))
    count = sum(np.count_nonzero(size) for _, _, size in tests)
    surprises = [
        (excess(cell, weights, propensity * max(ratio, 1), size, GROUP_SLACK)[1].max(), feature)
        for feature, cell, size in tests
    ]
    ranked = sorted(surprises, key=lambda pair: -pair[0])
    return [feature for surprise, feature in ranked if surprise > np.log(count / FALSE_ALARMS)]


def logged_features(offers: Log, own: Sequence[Feature]) -> Log:
    """With the logged candidates' features, but for those that an item always has and so cannot owe to a decision."""
    assert offers.candidates is not None
    changed, again = offers.candidates.changes(len(offers.actions))
    places = np.flatnonzero((changed[:-1] > 0) | (again < offers.candidates.count.sum() / 2))
    x = offers.candidates.x[offers.candidates.at(offers.action)][:, places]
    return replace(offers, features=tuple(own[place] for place in places.tolist()), x=x)


def _totals(log: Log, candidates: Candidates, propensity: np.ndarray, weights: np.ndarray, long: bool) -> list[Notice]:
    size = candidates.item_offers(weights, len(log.actions))
    total, surprise = excess(log.logged, weights, propensity, size)
    overall = excess(np.zeros(len(log), np.intp), weights, propensity, size.sum(keepdims=True))[1][0]
    # A table may hold items that the log never offered. And rows with a tiny propensity may just not have come up.
    short = max((size if long else size[total > 0]).sum() - total.sum() * SLACK, 0)
    overall = max(overall, short**2 / (2 * (weights**2 @ candidates.count) / propensity.min()))
    if overall > np.log(2 / FALSE_ALARMS):
        times = total.sum() / size.sum()
        finding = f"1 over each should average the number of candidates, and comes to {times:.3g} times that"
    elif surprise.max() > np.log(2 * len(size) / FALSE_ALARMS):
        worst = int(surprise.argmax())
        finding = (
            f"{quote(log.actions[worst])} was logged {total[worst] / size[worst]:.3g} times as often as they imply"
        )
    else:
        return []
    message = (
        f"The propensities do not fit the log: {finding}, so values and lifts may be biased. Check that each is the "
        "probability of the logged candidate, and that the candidates are just those that could have been chosen; "
        "else pass --propensity estimate."
    )
    return [Notice("propensity_mismatch", message)]


def _tests(
    log: Log, candidates: Candidates, context: Log, own: Sequence[Feature], weights: np.ndarray
) -> Iterator[tuple[Feature, np.ndarray, np.ndarray]]:
    """A feature, the set that each row's logged candidate is in, and the size of each set."""
    logged, offered, item = candidates.at(log.action), candidates.offers(weights), candidates.x[:, -1]
    halves = [item % _ITEM_GROUPS == group for group in range(_ITEM_GROUPS)]
    for feature, column in zip(own, candidates.x.T, strict=False):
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


def _settling_features(log: Log, own: Sequence[Feature]) -> list[Notice]:
    """With no propensities to hold them to, features may predict the choice, but none should settle it."""
    log, suspects = log.shortlisted(Stream.SHORTLISTS.generator(0)), []
    assert log.candidates is not None
    others = log.candidates.offered & (np.arange(log.slots) != log.action[:, None])
    for feature, column in zip(own if len(log) >= _SETTLED_ROWS else (), log.candidates.x.T, strict=False):
        values = np.nan_to_num(column[log.candidates.places], nan=-np.inf)
        chosen = values[np.arange(len(log)), log.action][:, None]
        for beaten in (values < chosen, values > chosen):
            suspects += [feature] * bool((beaten | ~others).all(axis=1).mean() >= _SETTLED)
    message = (
        f"The logged candidate is all but settled by {listing(sources(suspects), 20)}. If that was recorded after the "
        "decision, pass it to --ignore. If it drove the decision, the log cannot show what another would have earned."
    )
    return [Notice("leaking_feature", message)] if suspects else []
