"""Where the Newton systems of the feeder, the drivers and the plant meet.

Each period's feeder and drivers are eliminated first, and leave prices that answer the loads at a few ports.
What remains is the plant at those prices: a small system that runs through the day.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.games.game import Response
from jaxeq.games.plant.devices import Plant, PlantVariables
from jaxeq.numerics.arrays import Array, contract, pick
from jaxeq.numerics.chain import Chain
from jaxeq.numerics.sparse import sum_into


class AtPorts(NamedTuple):
    """The plant's right-hand side with the prices' own change, or its step with the change in the loads."""

    plant: PlantVariables | None
    ports: Array  # [suppliers, lanes]


def enter_ports(
    chain: Chain, price_unit: Array, mw_unit: Array, slopes: Array
) -> tuple[np.ndarray, np.ndarray]:
    """The positions of prices and loads, where price = its own change + slopes · loads.

    That equation stands in the load's place, and the load's own in the price's. So the transposed system too
    takes the prices' own change, and gives the loads, in the same place.
    """
    price, load = chain.unknowns(len(slopes), price_unit), chain.unknowns(len(slopes), mw_unit)
    chain.add(price, load, 1.0)
    chain.add(load, price, 1.0)
    chain.add(load[:, None], load[None], -slopes)
    return price, load


def lent_sensitivity(plant: Plant) -> Array:
    """[ports, 1] MW for each $/kWh, by which the feeder's system may be told that the plant gives way.

    Where only the plant can, the feeder's slopes would else be nearly infinite, and the drivers' answer to
    them would be lost in rounding. The plant's own system takes it back, so the step is the same.
    """
    return plant.port_units[1] / plant.port_units[0]


def factor_plant(plant: Plant, diagonal: PlantVariables, slopes: Array, lent: bool = False) -> Response:
    """The plant's response, where the [ports, ports, lanes] slopes say how its loads move its prices."""
    chain = Chain(plant.horizon.periods, slopes.shape[-1])
    price = enter_ports(chain, *plant.port_units, slopes)[0]
    plant.enter(chain, diagonal, price)
    if lent:
        chain.add(price, price, -lent_sensitivity(plant))
    solve = chain.factor()

    def respond(rhs: PlantVariables, prices: Array, transpose: bool) -> tuple[PlantVariables, Array]:
        _, loads, step = solve((jnp.zeros_like(prices), prices, rhs), transpose)
        return step, loads

    return respond


def at_suppliers(
    plant: Plant, diagonal: PlantVariables, slopes: Array, lent: bool = False
) -> Callable[[AtPorts, bool], AtPorts]:
    """`factor_plant`, for slopes, prices and loads by supplier."""
    supplier = np.array(plant.supplier)
    at_ports = factor_plant(plant, diagonal, slopes[supplier][:, supplier], lent)

    def respond(given: AtPorts, transpose: bool) -> AtPorts:
        step, loads = at_ports(given.plant, pick(given.ports, supplier), transpose)
        return AtPorts(step, sum_into(len(given.ports), supplier, loads))

    return respond


def with_plant(
    plant: Plant, diagonal: PlantVariables, slopes: Array, nothing: Any, count: int, drivers: Response
) -> Response:
    """The response of drivers and plant together, to `AtPorts`. The slopes include `lent_sensitivity`.

    The drivers pay the first `count` of the suppliers, and `nothing` is a right-hand side of zeros for them.
    """
    supplier = np.array(plant.supplier)

    def moved(loads: Array) -> Array:
        return contract(slopes[: len(loads)], loads[:, None])

    def net(prices: Array) -> Array:
        return prices + moved(drivers(nothing, prices[:count], False)[1])

    by_port = jnp.swapaxes(jax.lax.map(net, pick(slopes, supplier)), 0, 1)
    dispatch = at_suppliers(plant, diagonal, jnp.asarray(slopes).at[:, supplier].set(by_port), lent=True)

    def respond(rhs: Any, given: AtPorts, transpose: bool) -> tuple[Any, AtPorts]:
        alone = drivers(rhs, given.ports[:count], transpose)[1]
        answer = dispatch(given._replace(ports=given.ports + moved(alone)), transpose)
        step, loads = drivers(rhs, (given.ports + moved(answer.ports))[:count], transpose)
        return step, answer._replace(ports=answer.ports + jnp.pad(loads, ((0, len(slopes) - count), (0, 0))))

    return respond
