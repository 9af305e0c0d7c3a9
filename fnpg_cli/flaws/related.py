"""Noticing rows that belong together: duplicates, one customer's rows, or a site that got one action."""

from collections.abc import Collection, Sequence

import numpy as np

from fnpg_cli.flaws.groups import ENOUGH_CLUSTERS, SURE, action_lines, reward_line
from fnpg_cli.flaws.keys import Key
from fnpg_cli.flaws.sample import Sample

MANY_GROUPS = 50  # a column with more is an id rather than a category, and costs little width as a cluster
SMALL_GROUP = 8  # rows; a smaller group cannot show its own effect
_LARGEST_DUPLICATE = 50  # rows; a larger group of equal features is a cell of a table of categories
_SHARED = 0.9  # agreement, from which a group counts as having got one action
_MOSTLY_SHARED = 0.6  # for equal features, some of which are equal by chance
_PARTLY_SHARED = 0.1  # is proof enough where the propensities are logged, and the groups are small
_NESTED = 0.99  # of one grouping's pairs, that lie within the groups of another


def sharing_an_action(sample: Sample, keys: Sequence[Key], features: Collection[str]) -> Key | None:
    """The likeliest of the groupings whose rows got their action together."""
    found = [(key, agreement) for key in keys if (agreement := key.groups.agreement(sample.log))]
    found = [(key, agreement) for key, agreement in found if _shares(sample, key, agreement, key.name in features)]
    # Of two groupings that both hold, the coarser ties more rows together, and the finer would split its groups.
    ranks = [(agreement < _SHARED, _rank(key), -agreement * len(key.groups.pairs[0])) for key, agreement in found]
    return found[ranks.index(min(ranks))][0] if found else None


def _shares(sample: Sample, key: Key, agreement: float, feature: bool) -> bool:
    log, groups, size = sample.log, key.groups, key.groups.typical_size(sample.share)
    logged = log.propensity is not None
    # Where neighbouring values get the same action too, it was a rule, such as an age limit, that gave it.
    if not (key.named_id or key.kind == "text" or groups.rough(action_lines(log), sure=0)):
        return False
    if key.kind == "content":
        unlikely = logged or key.fine or (key.linked and size < SMALL_GROUP)  # to agree without belonging together
        least = _PARTLY_SHARED if logged and key.fine else _MOSTLY_SHARED if unlikely else _SHARED
        return agreement >= least and len(groups) > MANY_GROUPS and (key.fine or size <= _LARGEST_DUPLICATE)
    if agreement < _SHARED:
        return logged and agreement >= _PARTLY_SHARED and size < SMALL_GROUP and (key.named_id or key.kind == "text")
    if key.entity:
        return True
    # A column that describes the action, such as its coupon, has one value for most of some action's rows.
    largest = np.zeros(len(log.actions))
    np.maximum.at(largest, log.action[groups.rows], groups.sizes[groups.member])
    counts = np.bincount(log.action, minlength=len(largest))
    if (largest > np.maximum(0.75 * counts, 0.05 * len(log))).any():
        return False
    return len(groups) >= ENOUGH_CLUSTERS or (not feature and groups.dependence(reward_line(log)) > SURE)


def _rank(key: Key) -> int:
    """Equal features come before a number that merely happens to be fixed for a customer, as an income is."""
    return 0 if key.named_id else 1 if key.kind == "text" else 2 if key.kind == "content" else 3


def repeated_id(sample: Sample, keys: Sequence[Key]) -> Key | None:
    """The likeliest of the groupings whose rows got actions of their own, but are about one person or thing."""
    reward, found = reward_line(sample.log), []
    for key in keys:
        groups, size = key.groups, key.groups.typical_size(sample.share)
        if len(sample) / sample.share / size < MANY_GROUPS or len(groups) <= MANY_GROUPS:
            continue
        small = key.fine and key.linked if key.kind == "content" else size < SMALL_GROUP
        dependence = groups.dependence(reward)
        alike = small and key.kind not in ("date", "day") and dependence > SURE
        if key.named_id or (alike and (key.kind == "text" or groups.rough(reward))):
            found.append((not key.entity, _rank(key), -dependence, key))
    return min(found, key=lambda entry: entry[:3])[3] if found else None


def contains(outer: Key, inner: Key, rows: int) -> bool:
    labels, (first, second) = outer.groups.labels(rows), inner.groups.pairs
    return bool(np.mean(labels[first] == labels[second]) >= _NESTED)
