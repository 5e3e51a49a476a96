"""One period of the coupled game as a MILP, in each of its three forms."""

from dataclasses import replace

import numpy as np

from jaxeq.exact.conditions.market_program import read_dispatch
from jaxeq.exact.milp.bilinear import Envelope, minimise_gap
from jaxeq.exact.milp.candidate import Game, Point
from jaxeq.exact.milp.duality import add_complementarity, add_dual
from jaxeq.exact.milp.wardrop import Drivers, Ranges
from jaxeq.exact.programs.knots import spanning

_HEADROOM = 2.0  # the model's largest flow, over the greater of the candidate's and the capacity
_LEAST_LEEWAY = 1e-6  # $; clear of the solvers' tolerances
_PRICE_MARGIN = 0.1  # of the case's price scale


class Model:
    """The market's primal and dual constraints, and the drivers' conditions on a candidate's routes.

    One of `exact`, `mccormick` and `kkt` then says that the market is at its optimum.
    """

    def __init__(self, game: Game, near: Point) -> None:
        self.game, self.near = game, near
        self.program = program = game.market(near.dispatch)
        self.market_cost = program.cost
        self.dual = add_dual(program)
        excess = near.routes.excess(near.routes.costs(near.waits(game.delay), near.dispatch.prices))
        self.candidate_gap = float(excess @ near.route_flows) / game.price_factor
        self.ranges = _ranges(
            game, near, leeway=1.5 * excess[near.route_flows > 0].max(initial=_LEAST_LEEWAY)
        )
        program.lower[self.dual.prices] = self.ranges.lowest_price
        program.upper[self.dual.prices] = self.ranges.highest_price
        self.drivers = Drivers(program, game, near, self.ranges, self.dual.prices)
        self.envelope: Envelope | None = None

    def exact(self) -> None:
        """Minimise the duality gap, with the bilinear term removed."""
        minimise_gap(self.program, self.dual, self.drivers)

    def mccormick(self, partitions: int) -> None:
        """Require (21c), with the bilinear term inside the envelope (23).

        The paper's model has no objective, and the envelope leaves room to waste power in loose cones.
        The market's own cost steers the search away from such points, and cuts none off.
        """
        self.program.cost[: len(self.market_cost)] = self.market_cost
        self.envelope = Envelope(self.program, self.dual, self.drivers, partitions)

    def kkt(self) -> None:
        """Require complementary slackness: benchmark B2."""
        add_complementarity(self.program, self.dual)

    def fix_choices(self, lower: np.ndarray, upper: np.ndarray) -> None:
        """Narrow these bounds to the candidate's integer choices."""
        self.drivers.fix_choices(lower, upper)
        if self.envelope is not None:
            self.envelope.fix_choices(lower, upper)

    def point(self, values: np.ndarray) -> Point:
        """The players' choices in a solution."""
        drivers = self.drivers
        dispatch = read_dispatch(self.program, values, values[self.dual.of_row])
        flows, queues = np.maximum(values[drivers.flow], 0.0), np.maximum(values[drivers.queue], 0.0)
        return replace(self.near, dispatch=dispatch, route_flows=flows, queues=queues)

    def big_m_share(self, values: np.ndarray) -> float:
        """The largest share of its Big-M that any route's excess cost or station's queue takes."""
        drivers = self.drivers
        routes = values[drivers.excess] / np.maximum(drivers.big_m, 1e-9)
        return float(np.append(routes, values[drivers.queue] / self.ranges.longest_queue).max(initial=0.0))


def top_flows(game: Game, near: Point) -> np.ndarray:
    """[elements] The most flow that a model built round this point allows."""
    traffic, routes = game.traffic, near.routes
    possible = routes.usage @ traffic.demand[routes.group]
    roomy = _HEADROOM * np.maximum(near.flows, traffic.flow_unit)
    return np.minimum(np.minimum(roomy, possible), traffic.limit)


def _ranges(game: Game, near: Point, leeway: float) -> Ranges:
    power, top, spacing = game.power, top_flows(game, near), game.delay.spacing
    if spacing is None:
        knots = game.flow_knots(near.flows, top)
    else:
        multiples = np.arange(np.ceil(top / spacing).max(initial=0))
        knots = spanning(spacing[:, None] * multiples, np.zeros(len(top)), top)
    terms = power.case.substation
    given = [price for price in (terms.import_price, terms.export_price) if price is not None]
    given += power.utility[power.max_elastic > power.min_elastic].tolist()
    prices, margin = near.dispatch.prices, _PRICE_MARGIN * power.price_scale
    costs = near.routes.costs(near.waits(game.delay), prices)
    return Ranges(
        knots=knots,
        lowest_price=np.minimum(prices, min(given, default=np.inf)) - margin,
        highest_price=np.maximum(prices, max(given, default=-np.inf)) + margin,
        longest_queue=_HEADROOM * near.queues.max(initial=0.0) + np.abs(costs).max(initial=1.0),
        leeway=leeway,
    )
