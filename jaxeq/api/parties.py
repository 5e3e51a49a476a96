"""The parties of distributed seeking, for running apart. Each is built from its own data alone.

They take the very steps that `splitting` and `bidding` take. docs/methods.md shows a whole loop.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxeq.case import Drivers, Grid, Preference, Prosumer, Roads, Station, Substation
from jaxeq.engine.growth import grow
from jaxeq.engine.routing import Routing
from jaxeq.equilibrium import Status
from jaxeq.errors import InputError, SolveError
from jaxeq.games.grid.building import Sizes, build_market
from jaxeq.games.parameters import grid_parameters, one_lane, road_parameters
from jaxeq.games.roads.road_model import RoadModel
from jaxeq.numerics.compiling import host_jit, require_float64
from jaxeq.solvers.newton.loop import NEWTON
from jaxeq.solvers.problem import to_blocks
from jaxeq.solvers.splitting.exchange import Household, Plan, Quote, clear, network_only, plan, supply_of

_clear = host_jit(clear)


def prosumer_step(
    prosumer: Prosumer, market: Quote, charging: Quote | float = 0.0, *, proximal: bool = True
) -> Plan:
    """One prosumer's answer to the operator's last quote to it: problem (3).

    Args:
        charging: The roads' last quote to it, or a given charging load in MW.
        proximal: Whether it keeps near the quoted quantities. If not, this is Algorithm 1 as printed.
    """
    require_float64()
    own = Household(
        prosumer.fixed_mw - prosumer.renewable_mw,
        prosumer.min_elastic_mw,
        prosumer.max_elastic_mw,
        prosumer.renewable_mw * prosumer.curtailable,
        prosumer.utility,
        prosumer.utility_slope,
    )
    return plan(
        own, market, [charging if isinstance(charging, Quote) else Quote(0.0, charging, 0.0)], proximal
    )


class Operator:
    """The market's operator, who knows the feeder, the substation's terms and each prosumer's connection.

    Of each of `connections` it keeps the bus, `reactive_mvar`, `max_buy_mw` and `max_sell_mw`, which are
    part of the feasible set (2).
    """

    def __init__(self, grid: Grid, substation: Substation, connections: Sequence[Prosumer]) -> None:
        require_float64()
        public = ("name", "bus", "reactive_mvar", "max_buy_mw", "max_sell_mw")
        sockets = tuple(Prosumer(**{name: getattr(given, name) for name in public}) for given in connections)
        for socket in sockets:
            if socket.bus not in grid.network.bus:
                raise InputError(f"{socket.name} is at bus {socket.bus}, which the feeder does not have.")
        typical_mw = np.full(len(sockets), np.abs(grid.network.load_mw).sum() / max(len(sockets), 1) or 1.0)
        p = grid_parameters(grid, substation, sockets)
        sizes = Sizes._make([*(getattr(p, name)[..., 0] for name in Sizes._fields[:-2]), typical_mw, 0.0])
        self._game = jax.device_put(
            network_only(build_market(grid, substation, sockets, np.zeros(0, int), sizes))
        )
        self._terms = (p.import_price, p.export_price, p.load_scale)

    def clear(self, bids: Any, sensitivity: Any) -> Quote:
        """Problem (1): the [prosumers] prices and quantities at which these bids, in MW, clear."""
        shape = (len(self._game.market.bus),)
        quote, solution = _clear(
            self._game, self._terms, one_lane("bids", bids, shape), _positive(sensitivity, shape), None
        )
        return _checked(quote, solution.status[0], "The operator cannot clear these bids.")


class RoadSide:
    """The roads, whose drivers learn only the prices of the prosumers named in `suppliers`."""

    def __init__(
        self,
        drivers: Drivers,
        roads: Roads,
        stations: Sequence[Station],
        preferences: Sequence[Preference] = (),
    ) -> None:
        require_float64()
        self.suppliers = tuple(dict.fromkeys(station.prosumer for station in stations))
        supplier = np.array([self.suppliers.index(station.prosumer) for station in stations], int)
        model = RoadModel.of(drivers, roads, tuple(stations), supplier, tuple(preferences))
        self._parameters = road_parameters(drivers, roads, tuple(stations))
        self._routing = Routing.of(model, self._parameters)

    def respond(self, offer: Quote) -> Quote:
        """Problem (14): the [suppliers] prices and loads at which drivers settle, given these offers.

        An offer's price holds at its load, and rises by 1 / sensitivity for each further MW.
        """
        shape = (len(self.suppliers),)
        offer = Quote(
            one_lane("price", offer.price, shape),
            one_lane("mw", offer.mw, shape),
            _positive(offer.sensitivity, shape),
        )
        supply = supply_of(self._parameters, offer)
        _, game, solution, *_ = grow(self._routing, self._routing.game, supply, NEWTON)
        x, p, prices = game.drivers(to_blocks(game, solution.point.x), supply)
        quote = Quote(prices, game.traffic.charging_mw(x, p), offer.sensitivity)
        return _checked(quote, solution.status[0], "The drivers found no equilibrium.")


def _positive(sensitivity: Any, shape: tuple[int, ...]) -> Any:
    values = one_lane("sensitivity", sensitivity, shape)
    if not (values > 0).all():
        raise InputError(f"`sensitivity` must be positive, in MW per $/kWh, not {sensitivity!r}.")
    return values


def _checked(quote: Quote, status: Any, failure: str) -> Quote:
    if status != Status.CONVERGED:
        raise SolveError(f"{failure} {Status(status).message}")
    return Quote(*(np.asarray(column)[:, 0] for column in quote))
