"""From a game's variables to the fields of its result, in the user's units and order."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxeq.equilibrium import Assignment, Equilibrium, Result, Sharing
from jaxeq.games.coupling import CoupledGame
from jaxeq.games.grid.market import GridVariables
from jaxeq.games.grid.market_game import Demand, MarketGame
from jaxeq.games.parameters import RoadParameters
from jaxeq.games.plant.devices import Plant, PlantVariables
from jaxeq.games.roads.classes.fleet import Fleet
from jaxeq.games.roads.road_game import RoadGame
from jaxeq.games.roads.traffic import RoadVariables, Traffic
from jaxeq.numerics.arrays import Array, pick

_TOTALS = ("utility", "travel_cost", "potential", "objective")


def read_out(game: Any, x: Any, p: Any, **evidence: Any) -> Result:
    """The result of any of the three games, with every array still ending in the scenarios."""
    kind, fields = _by_lane(game, x, p)
    horizon = game.horizon

    def over_periods(name: str, values: Array) -> Array:
        if name in _TOTALS:
            return horizon.over_time(values)
        if name in ("cone_slack_mva", "relaxation_tight"):
            return horizon.always(values) if values.dtype == bool else horizon.worst(values)
        return horizon.to_front(values)

    return kind(**{name: over_periods(name, values) for name, values in fields.items()}, **evidence)


def _by_lane(game: Any, x: Any, p: Any) -> tuple[Any, dict[str, Any]]:
    if isinstance(game, MarketGame):
        return Sharing, _market_fields(game, x, p)
    traffic, (drivers, roads, prices) = game.roads.traffic, game.drivers(x, p)
    fields, spent_min = _road_fields(traffic, drivers, roads)
    loads = traffic.charging_mw(drivers, roads)
    if isinstance(game, RoadGame):
        objective = (
            traffic.beckmann_min(*traffic.flows(drivers.share, roads), roads) / traffic.minutes_per_unit
        )
        return Assignment, fields | {"charging_mw": loads, "objective": objective}

    assert isinstance(game, CoupledGame)
    fields |= _market_fields(game.grid, *game.dispatch(x, p))
    travel_cost = (
        roads.value_of_time / 60 * spent_min + traffic.fees(drivers, roads) + 1e3 * jnp.sum(prices * loads, 0)
    )
    return Equilibrium, fields | {"travel_cost": travel_cost, "potential": game.potential(x, p)}


def _road_fields(traffic: Traffic, x: RoadVariables, p: RoadParameters) -> tuple[dict[str, Any], Array]:
    """The fields, and the time spent in vehicle-minutes."""
    link_flows, station_flows = traffic.flows(x.share, p)
    link_times = traffic.links.time(link_flows, p.link_capacity)
    station_min = 60 * x.station_cost / p.value_of_time[None]
    queue_min = station_min - traffic.stations.time(x.station_flow, p.station_capacity)
    fixed = jnp.sum(traffic.fixed_min * link_flows, 0)
    spent = jnp.sum(link_times * link_flows, 0) + jnp.sum(station_min * station_flows, 0)
    fields = {
        "link_flows": link_flows - jax.lax.stop_gradient(jnp.minimum(link_flows, 0.0)),
        "link_times": link_times,
        "station_flows": station_flows,
        "queue_min": jnp.where(queue_min > 1e-6, queue_min, 0.0),
    }
    if isinstance(traffic, Fleet) and p.classes:
        own = len(p.classes.class_share)
        by_class = traffic.by_class(x.share, p)[:own]
        fields["class_station_flows"] = by_class[:, :-1]
        fields["elsewhere_flows"] = by_class[:, -1] * (traffic.classes.charge_kwh[:own] != 0)
    return fields, spent + fixed


def _market_fields(game: MarketGame, x: GridVariables, demand: Demand) -> dict[str, Any]:
    market, tree = game.market, game.market.tree
    price, reactive_price, voltage = market.by_bus(x)
    slack, inverse = game.cone_slack(x, demand), market.currents(x)[2]
    line_mw, line_mvar, squared_currents = tree.on_feeder_lines(x.active, x.reactive, slack.current, inverse)
    return {
        "prices": x.price,
        "elastic_mw": x.elastic,
        "shared_mw": x.shared,
        "charging_mw": demand.charging_mw,
        "curtailed_mw": x.curtailed,
        "reactive_mvar": x.injected,
        "voltages": pick(jnp.sqrt(jnp.maximum(voltage * tree.ratio, 1e-12)), tree.bus_position),
        "bus_prices": pick(price, tree.bus_position),
        "bus_reactive_prices": pick(reactive_price, tree.bus_position),
        "line_mw": line_mw,
        "line_mvar": line_mvar,
        "squared_currents": squared_currents,
        "import_mw": jnp.sum(x.imported - x.exported, 0),
        "utility": game.utility(x, demand),
        "cone_slack_mva": slack.mva,
        "relaxation_tight": slack.tight,
    } | (_plant_fields(market.plant, x.plant) if market.plant and x.plant else {})


def _plant_fields(plant: Plant, x: PlantVariables) -> dict[str, Any]:
    batteries = {
        "battery_mw": x.discharge - x.charge,
        "stored_mwh": x.stored,
        "simultaneous_mw": (plant.efficiency < 1) * jnp.minimum(x.charge, x.discharge),
    }
    return (batteries if len(x.charge) else {}) | ({"generated_mw": x.output} if len(x.output) else {})
