"""Whether costs look to be in the reward's units."""

import numpy as np

from fnpg_cli.constraints.limits import Limits
from fnpg_cli.core.notices import Notice
from fnpg_cli.core.text import quote
from fnpg_cli.logs.layout import Layout


def cost_notices(layout: Layout, limits: Limits) -> list[Notice]:
    """A cost beyond the reward's whole range could never pay."""
    roles, span = layout.roles, layout.reward_range[1] - layout.reward_range[0]
    dearest = int(np.abs(limits.costs).argmax())
    sizes = {f"The cost of {quote(layout.actions[dearest])}": abs(float(limits.costs[dearest]))}
    if roles.cost_column is not None:
        usual = abs(layout.outcomes[0].nonzero_mean) / layout.money.per_reward
        sizes[f"The usual cost in {quote(roles.cost_column)}, where there is one,"] = usual
    what = max(sizes, key=sizes.__getitem__)
    if not 0 < span < sizes[what]:
        return []
    remedy = "Check --reward-value." if layout.money.reward_value else "If costs are in money, pass --reward-value."
    message = (
        f"{what} is worth {sizes[what]:.3g} of {quote(roles.reward)}, whose whole range is {span:.3g}, so it could "
        f"never pay. The two may be in different units. {remedy}"
    )
    return [Notice("costs_dwarf_reward", message)]
