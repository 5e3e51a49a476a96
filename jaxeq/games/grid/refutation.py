"""The market's part in a proof of infeasibility.

Weigh each balance and voltage drop by any price and add them up. At a feasible point the sum is zero. So
if its least value over all bounds and cones is positive, no point is feasible (Farkas). The prices of a
diverging interior-point iterate make good weights, and the proof holds however rough they are.
"""

import jax.numpy as jnp

from jaxeq.games.grid.market import GridVariables, Market
from jaxeq.games.parameters import GridParameters
from jaxeq.numerics.arrays import Array, Scalar, pick
from jaxeq.numerics.sparse import sum_into


def least_weighted_balance(market: Market, x: GridVariables, p: GridParameters) -> tuple[Array, Array]:
    """[lanes] That least value, short of Σ λ · charging load, and the prosumers' weights λ."""
    tree, n = market.tree, market.tree.roots
    lower, upper = market.bounds(p)

    # Where a quantity is unbounded, only weights of one sign give a finite least value.
    root_price = _within(x.root_price, 0.0, jnp.isinf(upper.exported), jnp.isinf(upper.imported))
    price, reactive_price, voltage = market.by_bus(x._replace(root_price=root_price))
    bus_price = pick(price, market.bus)
    own_price = _within(x.price, bus_price, jnp.isinf(lower.shared), jnp.isinf(upper.shared))

    # On a line the sum is κ ℓ + a · S, and a · S ≥ −γ ℓ − |a|² v / 4γ on the cone, for any γ > 0.
    above, reactive_above = pick(price, tree.parent), pick(reactive_price, tree.parent)
    a2 = (above - x.bus_price + 2 * tree.resistance * x.voltage_price) ** 2
    a2 += (reactive_above - x.reactive_price + 2 * tree.reactance * x.voltage_price) ** 2
    kappa = (
        tree.resistance * above + tree.reactance * reactive_above + tree.squared_impedance * x.voltage_price
    )
    highest = jnp.sqrt(tree.max_squared_voltage)
    most = (highest[n:] + pick(highest, tree.parent)) ** 2 / jnp.maximum(tree.squared_impedance, 1e-30)
    most = jnp.minimum(upper.squared_current, most)  # By (2c), |z| √ℓ is at most the two voltages together.
    gamma = jnp.maximum(kappa, jnp.sqrt(a2 * jnp.abs(x.squared_voltage) / most) / 2 + 1e-300)

    voltage_cost = tree.conductance * price - tree.susceptance * reactive_price
    voltage_cost -= sum_into(len(price), tree.parent, x.voltage_price)
    load_mw, load_mvar = market.loads(p)

    def least(name: str, cost: Array) -> Array:
        return jnp.where(
            cost == 0, 0.0, cost * jnp.where(cost > 0, getattr(lower, name), getattr(upper, name))
        )

    terms = [
        price * load_mw + reactive_price * load_mvar,
        voltage_cost[:n] * voltage[:n] + least("imported", -root_price) + least("exported", root_price),
        (kappa - gamma) * most
        + least("squared_voltage", voltage_cost[n:] + x.voltage_price - a2 / (4 * gamma)),
        own_price * (p.fixed_mw - p.renewable_mw)
        + least("elastic", own_price)
        + least("curtailed", own_price),
        least("shared", bus_price - own_price) + least("injected", -pick(reactive_price, market.bus)),
    ]
    if market.plant and x.plant and p.plant:
        at_ports = pick(own_price, market.plant.owner)
        terms.append(market.plant.least_weighted_balance(x.plant, p.plant, at_ports)[None])
    return jnp.sum(jnp.concatenate(terms), axis=0), own_price


def _within(value: Array, pivot: Scalar, not_below: Array, not_above: Array) -> Array:
    return jnp.clip(value, jnp.where(not_below, pivot, -jnp.inf), jnp.where(not_above, pivot, jnp.inf))
