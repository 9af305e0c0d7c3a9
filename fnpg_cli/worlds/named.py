"""The named worlds."""

import numpy as np
import polars as pl

from fnpg_cli.core.errors import FnpgError
from fnpg_cli.worlds import synthetic
from fnpg_cli.worlds.campaign import campaign
from fnpg_cli.worlds.catalogue import Shop
from fnpg_cli.worlds.coupons import coupons
from fnpg_cli.worlds.world import Draw, World, batches

WORLDS: dict[str, World] = {
    world.name: world
    for world in (
        campaign(),
        coupons(),
        synthetic.saturated(),
        synthetic.linear(),
        synthetic.nonlinear(),
        synthetic.null(),
        synthetic.rare(),
        synthetic.poor_overlap(),
        synthetic.heavy_tails(),
        synthetic.interaction(),
        synthetic.many_actions(),
        synthetic.doses(),
        synthetic.missing(),
        synthetic.clustered(),
        synthetic.uplift(),
    )
}


def find_world(name: str | World) -> World:
    if isinstance(name, World):
        return name
    if name not in WORLDS:
        raise FnpgError(f"There is no world named {name!r}. Choose one of: {', '.join([*WORLDS, Shop.name])}.")
    return WORLDS[name]


def draw(name: str | World, rows: int, seed: int = 0, rounding: bool = True) -> Draw:
    """The log that `fnpg simulate` writes for these arguments, with the truth about each of its rows."""
    if rows < 1:
        raise FnpgError("A log needs at least one row. Ask for more rows.")
    parts = list(batches(find_world(name), rows, seed, rounding))
    return Draw(
        features=pl.concat(part.features for part in parts),
        means=np.concatenate([part.means for part in parts]),
        logging=np.concatenate([part.logging for part in parts]),
        log=pl.concat(part.log for part in parts),
        actions=parts[0].actions,
    )
