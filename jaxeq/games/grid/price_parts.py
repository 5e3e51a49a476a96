"""Each price as the sum of its causes.

At a solution the conditions of P, Q, ℓ and v are linear in the prices, and have three sources: the slack
bus's price, the multipliers of the voltage limits, and those of the line ratings. Solving for each source
alone splits every price exactly. The system is the market's own, with fixed prosumers and no curvature.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxeq.equilibrium import Array
from jaxeq.games.grid.feeder_system import factor_feeder
from jaxeq.games.grid.market import GridVariables, Market
from jaxeq.games.parameters import GridParameters
from jaxeq.numerics.arrays import pick

_RIGID = 1e30


class PriceParts(NamedTuple):
    """[prosumers] in $/kWh. The four add up to the prices."""

    energy: Array  # the price at the prosumer's slack bus
    loss: Array  # the marginal losses on the way from there
    voltage: Array  # binding voltage limits
    congestion: Array  # binding line ratings, and the prosumer's own trade limits


def split_prices(market: Market, x: GridVariables, p: GridParameters) -> PriceParts:
    """The parts of the prices at a solution x."""
    x = x._replace(plant=None)  # It enters only the prosumers' balances.
    zero = jax.tree.map(jnp.zeros_like, x)
    f = market.conditions(x, p, zero.price)
    held = {
        name: getattr(zero, name) + _RIGID
        for name in ("exported", "elastic", "curtailed", "shared", "injected")
    }
    diagonal = zero._replace(imported=zero.imported + 1 / _RIGID, **held)
    system = factor_feeder(market, x._replace(cone_price=zero.cone_price), p, diagonal)

    def caused_by(**source: Array) -> Array:
        return pick(
            market.by_bus(system.eliminate(zero._replace(**source), False).substitute(None))[0], market.bus
        )

    energy = pick(x.root_price, pick(market.tree.root, market.bus))
    return PriceParts(
        energy=energy,
        loss=caused_by(imported=-x.root_price) - energy,
        voltage=caused_by(squared_voltage=f.squared_voltage),
        congestion=caused_by(squared_current=f.squared_current) - f.shared,
    )
