"""A fitted policy with the options of one call of `predict` or `decide`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from fnpg_cli.constraints.limits import action_position
from fnpg_cli.constraints.prices import Prices
from fnpg_cli.constraints.repricing import Exploring
from fnpg_cli.constraints.tiers import Tiers
from fnpg_cli.core.arrays import drawn, masked, softmax
from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.notices import Notice
from fnpg_cli.core.randomness import Stream, uniform
from fnpg_cli.core.text import listing
from fnpg_cli.files.names import ItemIndex
from fnpg_cli.store.policy import Decider, FittedPolicy

_NOTABLE = 0.01  # of the decisions; the prices are no more exact than that


@dataclass(frozen=True)
class Serving:
    decider: Decider  # with the prices that suit these options
    offered: np.ndarray  # (actions,) bool
    exploring: Exploring | None  # None if the most probable action is taken, and none is drawn
    withdrawn: tuple[str, ...] = ()  # of a catalogue, whose items need not be among the policy's actions
    notices: tuple[Notice, ...] = ()

    @staticmethod
    def of(fitted: FittedPolicy, sample: bool, explore: float | None, exclude: Sequence[str]) -> "Serving":
        if explore is not None and not sample:
            raise FnpgError("--explore spreads the probabilities that --sample draws from. Add --sample.")
        if not 0 <= (share := explore or 0.0) <= 1:
            raise FnpgError(f"--explore is {share:g}. Give a share from 0 to 1, such as 0.1.")
        offered, notices = np.ones(len(fitted.layout.actions), bool), tuple[Notice, ...]()
        if fitted.layout.catalogue:
            places = ItemIndex(fitted.layout.actions)(exclude)
            offered[places[places >= 0]] = False
            tiers = Tiers.of(fitted.limits, fitted.pricing_groups.apart if fitted.pricing_groups else ())
            priced = np.bincount(tiers.of_item, np.append(offered, True)) > 0
            notices = _unpriced(fitted, ~offered & priced[tiers.of_item[:-1]])
        else:
            offered[[action_position(action, fitted.layout.actions, "--exclude") for action in exclude]] = False
            if not (priced := offered).any():
                raise FnpgError("--exclude names every action. Leave at least one.")
        prices, exploring = _prices(fitted, priced, share)
        return Serving(
            replace(fitted.decider, prices=prices), offered, exploring if sample else None, tuple(exclude), notices
        )

    def allowed(self, logits: np.ndarray, eligible: np.ndarray | None) -> np.ndarray:
        """The logits, with minus infinity for each action that is withdrawn or that the row may not have."""
        return masked(logits, self.offered if eligible is None else eligible & self.offered)

    def decide(self, logits: np.ndarray, use: np.ndarray, keys: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Each row's action and the (rows, actions) probabilities, from `allowed` logits."""
        if self.exploring is None:
            return self.decider.decide(logits, use, keys, seed)
        chances = softmax(self.decider.prices.sampling(logits, use))
        if self.exploring.share:
            chances = self.exploring.mixed(chances, np.isfinite(logits), use)
        return drawn(chances, uniform(keys, Stream.DRAWS.seed(seed))), chances


def _prices(fitted: FittedPolicy, offered: np.ndarray, explore: float) -> tuple[Prices, Exploring]:
    """For a catalogue, `offered` is about the tiers."""
    prices, limits = fitted.decider.prices, fitted.limits
    if not limits or (offered.all() and not explore):
        return prices, Exploring(explore, np.zeros(len(limits)))
    if fitted.pricing_groups is None:
        flag = "--explore" if explore else "--exclude"
        raise FnpgError(f"{flag} needs new prices for the limits, which this older policy file cannot set. Fit again.")
    return fitted.pricing_groups.repriced(prices, limits, offered, explore)


def _unpriced(fitted: FittedPolicy, withdrawn: np.ndarray) -> tuple[Notice, ...]:
    """`withdrawn` marks the items that the new prices cannot tell from others that stay."""
    items = list(compress(fitted.layout.actions, withdrawn))
    share = sum(fitted.evaluation.action_shares.get(item, 0) for item in items)
    message = (
        f"--exclude withdraws {listing(items)}, which got {share:.0%} of the decisions, and the policy file cannot "
        "tell where those go now, so a limit may be broken. Check the shares in the output, or fit again without them."
    )
    return (Notice("limit_unmet", message),) if fitted.limits and share > _NOTABLE else ()
