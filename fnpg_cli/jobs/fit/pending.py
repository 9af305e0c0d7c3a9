"""Stand-ins for the rewards of a log that is about to be fitted."""

from dataclasses import replace

import numpy as np

from fnpg_cli.core.cores import Cores
from fnpg_cli.core.messages import Notice, besides, one_of_each
from fnpg_cli.flaws.follow_up import later_follow_up_notices
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Log
from fnpg_cli.nuisance.folds import RowSplit, check_enough
from fnpg_cli.nuisance.pending.stand_ins import StandIns


def with_stand_ins(log: Log, layout: Layout, seed: int, cores: Cores) -> tuple[Log, Layout]:
    """Later rows that are held out get models of their own: they must teach nothing, and are cut off sooner."""
    check_enough(log)
    later, notices = RowSplit.of(log, 0.0, seed, noticed=bool(layout.grouping)).scored, list[Notice]()
    if later is not None:
        notices += later_follow_up_notices(log.without_features().take(later), layout)
    stand_in, chance, unit = log.reward.copy(), np.ones(len(log)), log.units()
    extended = None
    for rows in [learning := slice(None) if later is None else ~later, *([] if later is None else [later])]:
        if not (part := log.take(rows)).known.all():
            models = StandIns.of(part, unit[rows], layout, seed, cores)
            found = models(part, unit[rows], extend=rows is learning)
            if found.extended is not None:
                extended = np.full(len(log), found.extended.mean())
                extended[rows] = found.extended
            stand_in[rows], chance[rows] = found.stand_in, found.observed_chance
            notices += models.notices
    notices = besides(layout.notices, one_of_each(notices))
    log = replace(log, stand_in=stand_in, observed_chance=chance, extended=extended)
    return log, replace(layout, notices=(*layout.notices, *notices))
