"""Two ways to make Σ λ D in (21c) linear: the drivers' own identity, and the paper's envelope (23)."""

import numpy as np

from jaxeq.exact.milp.duality import Dual
from jaxeq.exact.milp.wardrop import Drivers
from jaxeq.exact.programs.program import Program, Term, gather, total


def minimise_gap(program: Program, dual: Dual, drivers: Drivers) -> None:
    """Make the objective a linear upper bound on the market's duality gap, which is zero at equilibrium.

    The drivers' conditions give Σ λ D̃, where D̃ counts each EV's load over its α. With β the game's price
    factor, Σ λ D = Σ λ D̃ / β + Σ λ R, and R = D − D̃ / β is zero if all EVs weigh time alike.
    """
    program.cost[: len(dual.gap)] = dual.gap
    factor = drivers.game.price_factor
    for weights, columns in drivers.payments():
        program.cost[columns] -= weights / factor
    routes = drivers.near.routes
    share = 1 - 1 / (routes.weight * factor)
    if np.abs(routes.load @ np.abs(share)).max(initial=0.0) > 1e-9:
        _bound_remainder(program, dual, drivers, share)


def _bound_remainder(program: Program, dual: Dual, drivers: Drivers, share: np.ndarray) -> None:
    """λ R ≥ λ̄ R + R̄ (λ − λ̄) − ρ |λ − λ̄| for |R − R̄| ≤ ρ, with equality at the candidate's prices λ̄."""
    near = drivers.near
    centre, remainder = near.dispatch.prices, near.routes.load @ (share * near.route_flows)
    spread = 2 * np.abs(share[near.routes.station >= 0]).max() * most_load(drivers)
    program.cost[drivers.flow] -= (centre @ near.routes.load) * share
    rise = program.variables("price_rise", len(centre), lower=0.0, cost=spread - remainder)
    fall = program.variables("price_fall", len(centre), lower=0.0, cost=spread + remainder)
    program.equate("price_shift", [(1.0, dual.prices), (-1.0, rise), (1.0, fall)], centre)


def most_load(drivers: Drivers) -> np.ndarray:
    """[prosumers] The largest charging load that the model allows."""
    traffic = drivers.game.traffic
    served = traffic.supplier @ drivers.ranges.knots[traffic.links :, -1]
    return np.minimum(traffic.class_kwh.max() * served, traffic.kwh @ traffic.demand)


class Envelope:
    """(21c) with σ for each λ D, inside the piecewise McCormick envelope (23). The least load is zero."""

    def __init__(self, program: Program, dual: Dual, drivers: Drivers, partitions: int) -> None:
        ranges, count = drivers.ranges, len(dual.prices)
        self.edges = np.linspace(ranges.lowest_price, ranges.highest_price, partitions + 1, axis=1)
        self.near = drivers.near.dispatch.prices
        low, high = self.edges[:, :-1].ravel(), self.edges[:, 1:].ravel()
        owner = np.repeat(np.arange(count), partitions)
        most = most_load(drivers)[owner]
        self.product = product = program.variables("price_times_load", count)
        self.chosen = chosen = program.variables("partition", len(owner), 0.0, 1.0, binary=True)
        price = program.variables("partition_price", len(owner))
        load = program.variables("partition_load", len(owner), lower=0.0)

        def over(weight: np.ndarray | float, columns: np.ndarray) -> Term:
            return gather(owner, count, weight), columns

        less = (-1.0, product)
        program.constrain("envelope_a", [less, over(low, load)], upper=0.0)
        program.constrain(
            "envelope_b", [less, over(most, price), over(high, load), over(-most * high, chosen)], upper=0.0
        )
        program.constrain(
            "envelope_c", [less, over(most, price), over(low, load), over(-most * low, chosen)], lower=0.0
        )
        program.constrain("envelope_d", [less, over(high, load)], lower=0.0)
        program.equate("partition_prices", [over(1.0, price), (-1.0, dual.prices)])
        program.equate("partition_loads", [over(1.0, load), (-1.0, program.columns["charging_mw"])])
        program.equate("one_partition", [over(1.0, chosen)], 1.0)
        program.constrain("partition_floor", [(1.0, price), (-low, chosen)], lower=0.0)
        program.constrain("partition_ceiling", [(1.0, price), (-high, chosen)], upper=0.0)
        program.constrain("partition_most", [(1.0, load), (-most, chosen)], upper=0.0)
        gap = (total(dual.gap), np.arange(len(dual.gap)))
        program.equate("strong_duality", [gap, (total(-np.ones(count)), product)])

    def fix_choices(self, lower: np.ndarray, upper: np.ndarray) -> None:
        """Narrow these bounds to the partitions that hold the candidate's prices."""
        inside = (self.edges[:, :-1] <= self.near[:, None]) & (self.near[:, None] < self.edges[:, 1:])
        lower[self.chosen] = upper[self.chosen] = inside.ravel()

    def error(self, values: np.ndarray, prices: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """[prosumers] |σ − λ D| / |λ D|, as in Table V. It is 0 where there is no load."""
        true = prices * loads
        missed = np.abs(values[self.product] - true)
        return np.divide(missed, np.abs(true), out=np.zeros(len(true)), where=np.abs(true) > 1e-9)
