"""The drivers' equilibrium in one scenario, by the native kernel. Nothing here imports JAX.

A round adds each group's shortest route, and then moves drivers by gradient projection. Stations' capacities
enter by the method of multipliers: a penalty on the overflow, and a queue that takes the penalty over.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxeq.equilibrium import Status
from jaxeq.games.parameters import RoadParameters
from jaxeq.games.roads.graph import Costs
from jaxeq.games.roads.path_kernel import Arcs, PathKernel
from jaxeq.games.roads.road_model import RoadModel, require_routes
from jaxeq.games.roads.routes import RouteSet
from jaxeq.native.library import cores

Progress = Callable[[str], None]

_PASSES = 10  # in a block, after which the queues are updated
_BLOCKS = 10  # in a round. The last has no momentum, and so calms the costs.
_MOST_EFFORT = 64  # by which blocks may lengthen
_GAIN = 0.02  # by which a round lowers the gap on its own routes, while many are missing
_QUEUE_GROWTH = 0.2  # in trips' costs, by which a queue may more than double in a round
PATIENCE = 25  # rounds in which the error does not fall by a tenth


class Errors(NamedTuple):
    """How far the drivers are from equilibrium. All are relative."""

    gap: float  # Wardrop's, over all drivers
    worst: float  # the worst of that, each fuel's own gap and each station's overflow
    astray: float  # the worst route's share or excess cost, whichever is less, as `Problem.error` weighs it


class Habits(NamedTuple):
    """Where drivers start from: what they did in a scenario like this one."""

    routes: RouteSet
    queue_min: np.ndarray | float = 0.0  # [stations]
    trip_min: float | None = None  # a typical trip's cost, in time


class Trend:
    """Counts the rounds since an error last fell by a tenth."""

    def __init__(self) -> None:
        self.best, self.idle = np.inf, 0

    def note(self, error: float) -> int:
        """The count, after a round that ended with this error."""
        self.best, self.idle = (error, 0) if error < 0.9 * self.best else (self.best, self.idle + 1)
        return self.idle


class Settling:
    """Drivers on their way to equilibrium. Charging is free until `charge` says otherwise."""

    errors: Errors  # as of the last `survey`

    def __init__(
        self,
        model: RoadModel,
        p: RoadParameters,
        start: Habits | None = None,
        threads: int | None = None,
    ) -> None:
        self.model, self.p, self.threads, graph = model, p, threads or cores(), model.graph
        self.per_minute, self.charge_kwh = float(p.value_of_time[0]) / 60, float(p.charge_kwh[0])
        links, stations = model.links, model.stations
        columns = [
            (self.per_minute * (links.free + model.fixed_min), self.per_minute * stations.free),
            (self.per_minute * links.extra, self.per_minute * stations.extra),
            (links.power, stations.power),
            (p.link_capacity, p.station_capacity),
            (p.link_toll, np.zeros_like(p.station_capacity)),
        ]
        self.demand, self.capacity = graph.demand(p), np.asarray(p.station_capacity)[:, 0]
        arcs = Arcs(*(np.concatenate(column)[:, 0] for column in columns))
        self.kernel = kernel = PathKernel(graph, self.demand, arcs, start.routes if start else None)
        self.link_flows, self.station_flows = np.split(kernel.flow, [len(graph.tail)])
        self.rounds, self._weight = 0, graph.trips * graph.time_weight
        self._importance = np.minimum(graph.trips / graph.trips.mean(), 1)

        self._station_costs, self._effort, self._excess = np.zeros(graph.stations), 1, np.inf
        self.trip_cost = (
            self.per_minute * start.trip_min if start and start.trip_min else self._first_search()
        )
        self.station_unit = np.minimum(self.capacity, self.demand[graph.pairs :].sum() or np.inf)
        kernel.queue[:] = self.per_minute * start.queue_min if start else 0
        kernel.penalty[:] = self.trip_cost / self.station_unit

    def _first_search(self) -> float:
        """Give each group a route. Returns the typical cost of a trip."""
        graph, least = self.model.graph, self.kernel.search(self.threads).least
        require_routes(self.model.roads, least[: graph.pairs] < np.inf)
        return abs(float(np.average(least, weights=self.demand + 1e-9 * graph.trips))) or 1.0

    def habits(self) -> Habits:
        """What they do now."""
        return Habits(self.routes(), self.queue / self.per_minute, self.trip_cost / self.per_minute)

    def charge(self, price: np.ndarray, slopes: np.ndarray | None = None) -> None:
        """Set the suppliers' prices in $/kWh to price + slopes · MW, for symmetric `slopes`."""
        supplier, kwh = self.model.supplier, self.charge_kwh
        self.kernel.payment[:] = kwh * (price[supplier] + self.p.station_markup[:, 0])
        self.kernel.response[:] = 0 if slopes is None else kwh**2 / 1e3 * slopes[supplier][:, supplier]

    def run(self, gap: float, max_rounds: int, progress: Progress | None = None) -> Status:
        """Go on until the worst error is at most `gap`."""
        trend = Trend()
        for number in range(max_rounds + 1):
            errors = self.survey()
            if progress:
                progress(f"round {self.rounds}: gap {errors.gap:.1e}")
            if errors.worst <= gap:
                return Status.CONVERGED
            if self.is_overfull():
                return Status.INFEASIBLE
            if trend.note(errors.worst) >= PATIENCE or not np.isfinite(errors.worst):
                return Status.STALLED
            if number < max_rounds:
                self.equalise(gap)
        return Status.ITERATION_LIMIT

    def survey(self) -> Errors:
        """Add the shortest routes, and measure against them."""
        # EVs keep unused routes that the stations' costs, swinging as they last did, could bring back.
        costs, last = self.costs, self._station_costs
        self._station_costs = costs.station_time + costs.station_money
        swing = np.ptp(np.append(self._station_costs - last, 0))
        least, paid, astray = self.kernel.search(self.threads, float(swing) / 2)
        self.rounds += 1
        self._bills = np.maximum(self._by_fuel(self._weight * np.abs(paid)), 1e-300)
        fuels = self._by_fuel(self._weight * (paid - least)) / self._bills
        spent = self.demand * self.model.graph.time_weight
        gap = abs(np.sum(spent * (paid - least))) / max(abs(np.sum(spent * paid)), 1e-300)
        worst = np.max([gap, *fuels, self._overflow()])
        self.errors = Errors(float(gap), float(worst), float(np.max(self._importance * astray)))
        return self.errors

    def equalise(self, gap: float) -> None:
        """Move drivers among the routes of the last survey, part of the way to `gap`."""
        worst = self.errors.worst
        goal = max(worst * (_GAIN if worst > 1e-4 else _GAIN / 10), min(gap, worst) / 4)
        kernel, before = self.kernel, self._overflows()
        longest = 2 * self.queue + self.trip_cost * _QUEUE_GROWTH  # The routes may offer no way out yet.
        for block in range(1, _BLOCKS + 1):
            kernel.queue[:] = np.minimum(self.queue, longest)
            for _ in range(self._effort if block < _BLOCKS else 1):
                excess = max(kernel.shift(_PASSES, momentum=block < _BLOCKS) / self._bills)
            if max(excess, self._overflow()) <= goal:
                break

        # Drivers who swap routes for a tiny saving crawl, and need a longer run to gather momentum.
        crawling = max(self._excess / 1.5, goal / 100, gap / 4, self._overflow() / 1000) < excess < 1e-6
        self._effort = min(2 * self._effort, _MOST_EFFORT) if crawling else max(self._effort // 2, 1)
        self._excess = excess
        self._adapt_penalties(before, max(100 * excess, goal))

    def _adapt_penalties(self, before: np.ndarray, noise: float) -> None:
        """Where no driver answers a small change in the queue, it must change faster."""
        kernel, after, queue = self.kernel, self._overflows(), self.queue
        stuck = (after * before > before**2 / 2) & (np.abs(after) > noise)
        softest = self.trip_cost / self.station_unit
        kernel.penalty[:] = np.clip(kernel.penalty * np.where(stuck, 8, 1 / 4), softest, 1e8 * softest)
        kernel.queue[:] = (queue > 0) * (queue - kernel.penalty * (self.station_flows - self.capacity))

    @property
    def queue(self) -> np.ndarray:
        """[stations] The wait that drivers meet beyond the delay (7), in $."""
        return np.maximum(self.kernel.queue + self.kernel.penalty * (self.station_flows - self.capacity), 0)

    @property
    def charging_mw(self) -> np.ndarray:
        """[suppliers] The loads (12)."""
        model = self.model
        return np.bincount(model.supplier, self.station_flows, model.suppliers) * (self.charge_kwh / 1e3)

    @property
    def costs(self) -> Costs:
        """What drivers pay now."""
        links, time, money = len(self.link_flows), self.kernel.time.copy(), self.kernel.money.copy()
        return Costs(time[:links], money[:links], time[links:], money[links:])

    def routes(self, few: bool = False) -> RouteSet:
        """The routes in use. `few` are enough for a derivative, but leave drivers less room to move."""
        if few:
            self.kernel.concentrate()
        return self.kernel.routes()

    def is_overfull(self) -> bool:
        """Whether the stations with the longest queues are too small for the EVs that can reach no other."""
        queue = self.queue
        if not queue.any():
            return False
        captive = (self._least_by_pattern(queue) >= queue[:, None]) @ self._evs_by_pattern
        return bool(np.any(captive > (queue >= queue[:, None]) @ self.capacity * (1 + 1e-12)))

    def least_payment(self, prices: np.ndarray) -> float:
        """A lower bound on Σ prices · loads over all flows within the stations' capacities.

        For any surcharges κ ≥ 0 it is at least Σ demand · min (price + κ) − Σ κ · capacity. Those tried are
        the queues, and whatever lifts the cheaper stations to each station's price.
        """
        if not self.model.graph.electric.any():
            return 0.0
        price = self.charge_kwh * prices[self.model.supplier]
        paid = [
            self._least_by_pattern(price + surcharge) @ self._evs_by_pattern - surcharge @ self.capacity
            for surcharge in (self.queue, *np.maximum(np.unique(price)[:, None] - price, 0))
        ]
        return float(max(paid)) / 1e3

    def _least_by_pattern(self, values: np.ndarray) -> np.ndarray:
        return np.min(np.where(self.model.graph.reach_patterns[0], values, np.inf), axis=1)

    @cached_property
    def _evs_by_pattern(self) -> np.ndarray:
        graph = self.model.graph
        return np.bincount(graph.reach_patterns[1], self.demand[graph.pairs :])

    def _by_fuel(self, values: np.ndarray) -> np.ndarray:
        pairs = self.model.graph.pairs
        return np.array([values[:pairs].sum(), values[pairs:].sum()])

    def _overflow(self) -> float:
        """The most by which a station is above its capacity, or below it though it has a queue."""
        return float(np.abs(self._overflows()).max(initial=0.0))

    def _overflows(self) -> np.ndarray:
        return (self.queue > 0) * (self.station_flows - self.capacity) / self.station_unit
