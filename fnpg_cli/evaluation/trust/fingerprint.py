"""Recognizing the log that a policy was trained on, without keeping any of its rows."""

import zlib
from dataclasses import dataclass, field, replace

import numpy as np

from fnpg_cli.core.messages import Notice
from fnpg_cli.core.randomness import scramble
from fnpg_cli.logs.log import Log

_KEPT = 256  # hashes: enough to tell a share of the rows to a few percent
_BLOCK = 16_384  # rows
_DISTINCT = 0.99  # of the hashes must differ, or rows of two logs would be equal by chance
_NOTICEABLE, _WHOLE = 0.08, 0.95  # shares of a log: less flatters a policy by little, and more is called all of it


@dataclass(frozen=True)
class Fingerprint:
    """Of the rows' hashes: their sum, which ignores order, and the smallest, which are a fair sample."""

    rows: int = 0
    total: int = 0
    smallest: np.ndarray = field(default_factory=lambda: np.zeros(0, np.uint64))

    @staticmethod
    def of(log: Log) -> "Fingerprint":
        # Policy files store these hashes, so their seeds can never change.
        log = replace(log.by_item(), x=log.x[:, log.offers.context])  # an item's position differs from log to log
        logged, action = np.unique(log.action, return_inverse=True)
        log = replace(log, actions=tuple(log.actions[place] for place in logged.tolist()), action=action)
        labels = np.array([zlib.crc32(action.encode(errors="replace")) for action in log.actions], np.uint64)
        mixers, found = scramble(np.arange(log.x.shape[1]), 0) | np.uint64(1), Fingerprint()
        for start in range(0, len(log), _BLOCK):
            rows = log.take(slice(start, start + _BLOCK))
            cells = np.where(np.isnan(rows.x), np.float32(-np.inf), rows.x + 0).view(np.uint32).astype(np.uint64)
            rest = scramble(labels[rows.action], 1) + scramble((rows.reward + 0).view(np.uint64), 2)
            hashes = scramble(cells @ mixers + rest, 3)
            found += Fingerprint(len(rows), int(hashes.sum()), hashes)
        return found

    def __add__(self, other: "Fingerprint") -> "Fingerprint":
        smallest = np.sort(np.concatenate([self.smallest, other.smallest]))[:_KEPT]
        return Fingerprint(self.rows + other.rows, (self.total + other.total) % 2**64, smallest)

    def same_as(self, other: "Fingerprint") -> bool:
        return (self.rows, self.total) == (other.rows, other.total)

    def shared_with(self, trained: "Fingerprint") -> float:
        """About what share of these rows are among the trained ones. Rows with few distinct values also meet by
        chance, so there only the whole log is recognized."""
        if self.same_as(trained):
            return 1.0
        mine = self.smallest[self.smallest <= trained.smallest[-1]]
        distinct = len(np.unique(trained.smallest)) >= _DISTINCT * len(trained.smallest)
        return float(np.isin(mine, trained.smallest).mean()) if distinct and len(mine) else 0.0


def training_notices(log: Fingerprint, trained: Fingerprint, name: str) -> list[Notice]:
    share = log.shared_with(trained)
    which = "This is the log" if share > _WHOLE else f"About {share:.0%} of these rows are in the log"
    message = (
        f"{which} that {name} was trained on, so the figures flatter it. "
        "Evaluate on a fresh log, or with no log for the held-out figures."
    )
    return [Notice("training_log", message)] if share >= _NOTICEABLE else []
