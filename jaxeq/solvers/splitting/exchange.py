"""The steps of the parties in distributed seeking. Each is given only what it may know.

They speak of price-quantity lines. A `Quote` says: at `price` I trade `mw`, and I give way by
`sensitivity` MW for each $/kWh, which is the paper's m_a.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxeq.games.grid.market import Market
from jaxeq.games.grid.market_game import Demand, MarketGame
from jaxeq.games.parameters import GridParameters, PlantParameters, RoadParameters
from jaxeq.games.plant.plant_game import PlantGame, Tariff
from jaxeq.games.roads.road_game import RoadGame, Supply
from jaxeq.numerics.arrays import Array, Scalar
from jaxeq.solvers.newton.loop import NEWTON, newton
from jaxeq.solvers.problem import Point, Problem, Solution


class Quote(NamedTuple):
    """One party's message to another, by prosumer. Each field is a number or an array."""

    price: Any  # $/kWh
    mw: Any
    sensitivity: Any  # MW per $/kWh


class Household(NamedTuple):
    """What only the prosumer knows."""

    net_fixed_mw: Scalar  # fixed load less renewable output
    min_elastic_mw: Scalar
    max_elastic_mw: Scalar
    max_curtailed_mw: Scalar
    utility: Scalar
    utility_slope: Scalar

    def demand_at(self, price: Scalar) -> Array:
        """The best elastic load at a fixed price. Where all loads are as good, the least."""
        flat = jnp.where(self.utility > price, np.inf, -np.inf)
        sloped = self.utility_slope > 0
        wanted = jnp.where(sloped, (self.utility - price) / jnp.where(sloped, self.utility_slope, 1.0), flat)
        return jnp.clip(wanted, self.min_elastic_mw, self.max_elastic_mw)


class Plan(NamedTuple):
    """A prosumer's answer. Only `bid` and `price` leave its hands."""

    bid: Any  # b, MW: to the operator
    price: Any  # $/kWh, its own value of power: to the roads
    elastic_mw: Any
    curtailed_mw: Any


def plan(own: Household, market: Quote, loads: Sequence[Quote], proximal: bool = True) -> Plan:
    """Problem (3), for each prosumer by itself, given the last quotes of the operator and of its loads.

    Those are the roads, and any batteries and generators of its own.

    With `proximal`, straying from a quoted quantity by Δ costs Δ² / (2 · sensitivity), which makes the
    rounds ADMM. Without it the prosumer takes the price as given, as in Algorithm 1 as printed.
    """
    drawn_mw = sum(load.mw for load in loads)
    if not proximal:
        elastic = own.demand_at(market.price)
        curtailed = jnp.where(market.price < 0, own.max_curtailed_mw, 0.0)
        bought = own.net_fixed_mw + elastic + curtailed + drawn_mw
        return Plan(bought + market.sensitivity * market.price, market.price, elastic, curtailed)

    # At its own price π the prosumer can have `spare + slope · π` MW for elastic load and curtailment.
    slope = sum(quote.sensitivity for quote in (market, *loads))
    spare = market.mw - drawn_mw - sum(quote.sensitivity * quote.price for quote in (market, *loads))
    spare -= own.net_fixed_mw
    curtailed = jnp.clip(spare - own.demand_at(0.0), 0.0, own.max_curtailed_mw)
    elastic = (spare - curtailed + slope * own.utility) / (1 + slope * own.utility_slope)
    elastic = jnp.clip(elastic, own.min_elastic_mw, own.max_elastic_mw)
    price = (elastic + curtailed - spare) / slope
    return Plan(market.mw + market.sensitivity * price, price, elastic, curtailed)


def network_only(market: Market) -> MarketGame:
    """The market with all that is private to prosumers removed: the operator's feasible set (2)."""
    nothing = jnp.zeros_like(market.curtailable)
    units = {
        name: getattr(market, name)._replace(plant=None) for name in ("variable_units", "condition_units")
    }
    return MarketGame(
        replace(market, plant=None, **units, min_elastic_mw=nothing - np.inf, curtailable=nothing)
    )


def clear(
    operator: MarketGame,
    terms: tuple[Array, Array, Array],
    bids: Array,
    sensitivity: Array,
    start: Point | None,
) -> tuple[Quote, Solution]:
    """Problem (1): the least Σ m_a λ² / 2 and cost of trade, such that q = b − m_a λ is feasible.

    That is the market of prosumers whose demand is their bid's line. `terms` are the substation's two prices
    and the scale of the feeder's loads.
    """
    (import_price, export_price, load_scale), zero = terms, jnp.zeros_like(bids)
    lines = GridParameters(
        import_price, export_price, zero, zero, zero + np.inf, bids / sensitivity, 1 / sensitivity, load_scale
    )
    problem = Problem.of(operator, Demand(lines, zero))
    solution = newton(problem, start, NEWTON)
    x = problem.variables(solution.point.x)
    return Quote(x.price, x.shared, sensitivity), solution


def drive(roads: RoadGame, p: RoadParameters, offer: Quote, start: Point | None) -> tuple[Quote, Solution]:
    """Problem (14), with each supplier's price rising along its offer as the load departs from it."""
    supply = supply_of(p, offer)
    problem = Problem.of(roads, supply)
    solution = newton(problem, start, NEWTON)
    x, _, prices = roads.drivers(problem.variables(solution.point.x), supply)
    return Quote(prices, roads.traffic.charging_mw(x, p), offer.sensitivity), solution


def dispatch(
    game: PlantGame, p: PlantParameters, offer: Quote, start: Point | None
) -> tuple[Quote, Solution]:
    """What batteries and generators do all day, with each owner's price rising along its offer to them."""
    tariff = Tariff(p, offer.price - offer.mw / offer.sensitivity, 1 / offer.sensitivity)
    problem = Problem.of(game, tariff)
    solution = newton(problem, start, NEWTON)
    x = problem.variables(solution.point.x)
    return Quote(game.prices(x, tariff), game.plant.load_mw(x), offer.sensitivity), solution


def supply_of(p: RoadParameters, offer: Quote) -> Supply:
    """The suppliers' offers, as the roads' game takes them."""
    return Supply(p, offer.price - offer.mw / offer.sensitivity, 1 / offer.sensitivity)
