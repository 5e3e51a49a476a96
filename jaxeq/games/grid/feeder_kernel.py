"""The market's Newton system through native/src/feeder.h. Its twin is `feeder_system`."""

import jax.numpy as jnp
import numpy as np

from jaxeq.games.grid.feeder_system import Eliminated, FeederSystem, factor_feeder, linearise_lines
from jaxeq.games.grid.market import GridVariables, Market
from jaxeq.games.parameters import GridParameters
from jaxeq.numerics.arrays import Array
from jaxeq.numerics.kernels import call, in_lanes, opaque, use_kernels


def factor_market(
    market: Market,
    x: GridVariables,
    p: GridParameters,
    diagonal: GridVariables,
    sensitivity: Array | None = None,
) -> FeederSystem:
    """Factor J + D at x, short of the plant, where the prosumers' loads may fall by some MW for each $/kWh.

    A load that gives way to the price acts as curtailment does, and is eliminated with it.
    """
    if sensitivity is None:
        return _factor(market, x, p, diagonal)
    ratio = diagonal.curtailed * sensitivity
    system = _factor(market, x, p, diagonal._replace(curtailed=diagonal.curtailed / (1 + ratio)))

    def eliminate(rhs: GridVariables, transpose: bool) -> Eliminated:
        eliminated = system.eliminate(rhs._replace(curtailed=rhs.curtailed / (1 + ratio)), transpose)

        def substitute(loads: Array | None) -> GridVariables:
            step = eliminated.substitute(loads)
            price = -step.price if transpose else step.price
            held, free = (rhs.curtailed - price) / diagonal.curtailed, step.curtailed + sensitivity * price
            return step._replace(curtailed=jnp.where(ratio > 1, held, free))

        return eliminated._replace(substitute=substitute)

    return system._replace(eliminate=eliminate)


def _factor(market: Market, x: GridVariables, p: GridParameters, diagonal: GridVariables) -> FeederSystem:
    if not use_kernels():
        return factor_feeder(market, x, p, diagonal)
    tree, lanes = market.tree, x.price.shape[-1]
    lines, prosumers, suppliers = len(tree.parent), len(market.bus), len(market.suppliers)
    sizes = [lanes, tree.roots, lines, tree.trunk, prosumers, suppliers]
    feeder = [tree.parent, market.bus, market.suppliers]
    feeder += [tree.resistance, tree.reactance, tree.conductance, tree.susceptance]
    ends = np.cumsum([len(block) for block in x[:-1]])

    slopes = in_lanes(lanes, *linearise_lines(market, x), p.utility_slope, jnp.concatenate(diagonal[:-1]))
    factors, price_slopes = call(
        "factor_feeder",
        sizes,
        feeder + slopes,
        opaque(30 * lines + 3 * tree.roots + 5 * prosumers, lanes),
        (suppliers, suppliers, lanes),
    )

    def eliminate(rhs: GridVariables, transpose: bool) -> Eliminated:
        known = [*feeder, factors, jnp.concatenate(rhs[:-1])]
        shapes = opaque(6 * lines + tree.roots + prosumers, lanes), (suppliers, lanes)
        eliminated, prices = call("eliminate_feeder", [*sizes, transpose], known, *shapes)

        def substitute(loads: Array | None) -> GridVariables:
            loads = jnp.zeros_like(prices) if loads is None else loads
            (step,) = call(
                "substitute_feeder", [*sizes, transpose], [*known, eliminated, loads], (ends[-1], lanes)
            )
            return GridVariables._make([*jnp.split(step, ends[:-1]), None])

        return Eliminated(prices, substitute)

    return FeederSystem(price_slopes, eliminate)
