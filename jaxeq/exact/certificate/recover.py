"""Find route flows for a result that gives only the flows of links, stations and classes.

At an equilibrium, drivers take only their best choices, or the logit's share of each, and only links that lie
on a cheapest path. One linear program spreads the trips over those, as near to the given flows as it can:

- A *move* takes a group from its own period to a choice: a period, with a station or none.
- A *way* serves a choice through one site, straight on or back through the origin.
- A way's *legs* are plain trips between two vertices. Those from one source share a `Bush`.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from jaxeq.equilibrium import Status
from jaxeq.exact.certificate.bushes import DUST, Bush
from jaxeq.exact.certificate.claim import DayClaim
from jaxeq.exact.conditions.road_arrays import Route, RouteSet
from jaxeq.exact.conditions.road_checks import Journeys
from jaxeq.exact.programs.clock import Clock, NoAnswer
from jaxeq.exact.programs.lp import solve_lp
from jaxeq.exact.programs.program import Program, Term, gather

_NEAR = 30.0  # what is this many tolerances dearer than the cheapest is still allowed
_LOGIT_LEEWAY = 0.3  # in tolerances: the change of cost by which a logit's share may bend
_MATCH_FIRST = 100.0  # the weight of matching the flows, over that of keeping to the very cheapest
_ALL_TRIPS = 100.0  # of the busiest period, in the program's unit of flow
_NO_SHARE = 1e-13

Item = TypeVar("Item")
_Choice = tuple[int, int, int]  # period, group, and station or -1
_Leg = tuple[int, int]  # bush, and the vertex at which it ends


class _Way(NamedTuple):
    choice: _Choice
    excess: float
    legs: tuple[_Leg, ...]
    link: int  # the station's, which follows the first leg, or -1


def recover_routes(claim: DayClaim, tolerance: float, clock: Clock) -> list[Journeys]:
    """Nearly cheapest routes whose flows meet the demand and come nearest to the claimed flows."""
    day, periods = claim.day, range(claim.day.periods)
    found: list[dict[tuple[Route, int], float]] = [defaultdict(float) for _ in periods]
    for stretch in [periods] if day.shifts else [range(t, t + 1) for t in periods]:
        if day.demand[stretch].any():
            for t, route, own, flow in _Recovery(claim, stretch, tolerance).solve(clock):
                found[t][route, own] += flow
    return [
        Journeys(
            RouteSet(traffic, (route for route, _ in flows)),
            np.array(list(flows.values())),
            np.array([own for _, own in flows], dtype=int),
        )
        for traffic, flows in zip(day.traffics, found, strict=True)
    ]


class _Recovery:
    """The program for a stretch of periods that no driver leaves."""

    def __init__(self, claim: DayClaim, stretch: range, tolerance: float) -> None:
        self.claim, self.day, self.stretch, self.tolerance = claim, claim.day, stretch, tolerance
        self.margin, self.program = max(_NEAR * tolerance, 1e-12), Program()
        self.unit = self.day.demand[stretch].sum(axis=1).max() / _ALL_TRIPS
        self.sources: dict[tuple[int, int, float, bool], int] = {}  # by period, vertex, weight and stopping
        self.trip_costs: dict[int, float] = defaultdict(float)  # by bush, the dearest that it serves
        self._add_moves()
        self._add_ways()
        self._add_bushes()
        self._add_matches()

    def _add_moves(self) -> None:
        """A move's flow is `centre`, plus `more`, less `fewer`. Only a logit gives it a centre."""
        day, program, parts = self.day, self.program, []
        for s in self.stretch:
            near, menu = self.claim.choices.menu(s)
            g, t, c = np.nonzero(np.isfinite(menu) & (day.demand[s, :, None, None] > 0))
            size = np.maximum(np.abs(menu.min(axis=(1, 2))), day.traffics[s].per_minute)[g]
            above, logit = menu[g, t, c] - self.claim.choices.least[s, g], day.spread[g] > 0
            bends = _LOGIT_LEEWAY * self.tolerance * size * np.array([[1.0], [0.0], [-1.0]])
            with np.errstate(over="ignore"):
                shares = np.exp(-np.maximum(above + bends, 0.0) / np.where(logit, day.spread[g], 1.0))
            shares[:, ~logit] = np.outer([0, 0, 1], (above <= self.margin * size)[~logit])
            cost = np.where(logit, self.tolerance, above / size)
            station = np.where(c < menu.shape[2] - 1, c, -1)
            rows = np.vstack(
                [np.full(len(g), s), near[t], g, station, cost, shares * day.demand[s, g] / self.unit]
            )
            parts.append(rows[:, shares[2] > _NO_SHARE])
        table = np.hstack(parts)
        self.own = table[0].astype(int)
        choices = table[1:4].astype(int)
        cost, least, self.centre, most = table[4:]
        choices, self.chosen = np.unique(choices, axis=1, return_inverse=True)
        self.chosen, self.choices = self.chosen.ravel(), list(map(tuple, choices.T.tolist()))
        self.more = program.variables("more", len(cost), 0.0, most - self.centre, cost)
        self.fewer = program.variables("fewer", len(cost), 0.0, self.centre - least, cost)
        wanted = day.demand[self.stretch].ravel() / self.unit
        members = gather(
            (self.own - self.stretch[0]) * day.demand.shape[1] + choices[1, self.chosen], len(wanted)
        )
        program.equate(
            "demand", [(members, self.more), (-members, self.fewer)], wanted - members @ self.centre
        )

    def _add_ways(self) -> None:
        each = [list(self._ways_of(choice)) for choice in self.choices]
        self.ways = [way for ways in each for way in ways]
        self.taken = self.program.variables("way", len(self.ways), 0.0, cost=[w.excess for w in self.ways])
        count = len(self.choices)
        moved = gather(self.chosen, count)
        served = gather(np.arange(count).repeat(list(map(len, each))), count)
        terms = [(served, self.taken), (-moved, self.more), (moved, self.fewer)]
        self.program.equate("choice", terms, moved @ self.centre)

    def _ways_of(self, choice: _Choice) -> Iterator[_Way]:
        t, g, station = choice
        graph, search = self.day.graphs[t], self.claim.choices.searches[t]
        traffic, sites = graph.traffic, np.flatnonzero(graph.station == station)
        origin, end = graph.origin[g], graph.destination[g]
        least = search.via[g, sites].min() if station >= 0 else search.direct[g]
        size, weight = max(abs(least), traffic.per_minute), traffic.weight[g] if traffic.toll.any() else 1.0

        def leg(source: int, target: int) -> _Leg:
            bush = self.sources.setdefault((t, source, weight, traffic.stops[g]), len(self.sources))
            self.trip_costs[bush] = max(self.trip_costs[bush], size)
            return bush, int(target)

        if station < 0:
            yield _Way(choice, 0.0, (leg(origin, end),), -1)
        for site in sites:
            there, (straight, by_home) = graph.exit[site], (search.ways[:, g, site] - least) / size
            if straight <= self.margin:
                yield _Way(
                    choice, straight, (leg(origin, graph.entry[site]), leg(there, end)), graph.link[site]
                )
            if by_home <= self.margin:
                legs = leg(origin, graph.entry[site]), leg(there, graph.home[g]), leg(origin, end)
                yield _Way(choice, by_home, legs, graph.link[site])

    def _add_bushes(self) -> None:
        searches, size = self.claim.choices.searches, self.day.graphs[0].vertices
        self.bushes = [
            Bush.grow(searches[t].graph, searches[t].trees(weight), source, self.trip_costs[b], self.margin)
            for (t, source, weight, _), b in self.sources.items()
        ]
        excess = np.concatenate([bush.excess for bush in self.bushes])
        self.arcs = self.program.variables("arc", len(excess), lower=0.0, cost=excess)
        incidence = sparse.block_diag([gather(b.head, size) - gather(b.tail, size) for b in self.bushes])
        way, bush, end = np.array([(k, *leg) for k, way in enumerate(self.ways) for leg in way.legs]).T
        start, rows = np.array([each.origin for each in self.bushes])[bush], size * len(self.bushes)
        legs = gather(size * bush + start, rows) - gather(size * bush + end, rows)
        self.program.equate("conservation", [(incidence, self.arcs), (legs, self.taken[way])])

    def _add_matches(self) -> None:
        claims, traffic = [self.claim.periods[t] for t in self.stretch], self.day.traffics[0]
        period, group, station = np.array([way.choice for way in self.ways]).T
        period, link = period - self.stretch[0], np.array([way.link for way in self.ways])
        flows, units = (
            np.concatenate(each) for each in zip(*((c.flows, c.flow_units()) for c in claims), strict=True)
        )
        first = [(t - self.stretch[0]) * traffic.elements for t, *_ in self.sources]
        driven = np.concatenate([start + bush.link for start, bush in zip(first, self.bushes, strict=True)])
        along = gather(period * traffic.elements + np.maximum(link, 0), len(flows), link >= 0)
        stops = gather(period * traffic.elements + traffic.links + station, len(flows), station >= 0)
        terms: list[Term] = [(gather(driven, len(flows)), self.arcs), (along + stops, self.taken)]
        self._match("element", terms, flows, units.max() / units)
        if self.day.case.classes:
            charges = np.array([claim.charges for claim in claims])
            place = np.ravel_multi_index((period, traffic.kind[group], station), charges.shape, "wrap")
            weights = units.max() / np.repeat([claim.charge_unit() for claim in claims], charges[0].size)
            terms = [(gather(place, charges.size, traffic.stops[group]), self.taken)]
            self._match("class", terms, charges.ravel(), weights)

    def _match(self, name: str, terms: list[Term], flows: np.ndarray, weights: np.ndarray) -> None:
        over, under = (
            self.program.variables(f"{name}_{side}", len(flows), lower=0.0, cost=_MATCH_FIRST * weights)
            for side in ("over", "under")
        )
        self.program.equate(name, [*terms, (-1.0, over), (1.0, under)], flows / self.unit)

    def solve(self, clock: Clock) -> Iterator[tuple[int, Route, int, float]]:
        """Each route with its period, the drivers' own period and its flow."""
        if (solution := solve_lp(self.program, clock)) is None:
            raise NoAnswer(Status.STALLED)
        values = solution.values
        ways: dict[_Choice, list[tuple[_Way, float]]] = defaultdict(list)
        arriving: list[dict[int, float]] = [defaultdict(float) for _ in self.bushes]
        for way, flow in zip(self.ways, np.maximum(values[self.taken], 0.0).tolist(), strict=True):
            ways[way.choice].append((way, flow))
            for bush, end in way.legs:
                arriving[bush][end] += flow * (end != self.bushes[bush].origin)
        arcs = np.split(values[self.arcs], np.cumsum([len(bush.link) for bush in self.bushes])[:-1])
        paths = list(map(Bush.peel, self.bushes, arcs, arriving))
        moves = self.centre + values[self.more] - values[self.fewer]
        for k in np.flatnonzero(moves > 0).tolist():
            t, group, station = choice = self.choices[self.chosen[k]]
            for way, flow in _draw(ways[choice], moves[k]):
                driven: list[tuple[tuple[int, ...], float]] = [((), flow)]
                for count, (bush, end) in enumerate(way.legs):
                    stop = (int(way.link),) * bool(count == 1 and way.link >= 0)
                    stock = paths[bush][end]
                    driven = [(a + stop + b, part) for a, whole in driven for b, part in _draw(stock, whole)]
                for links, part in driven:
                    yield t, Route(group, station, links), int(self.own[k]), self.unit * part


def _draw(stock: list[tuple[Item, float]], wanted: float) -> Iterator[tuple[Item, float]]:
    """Take an amount from the end of a stock. Its first item never runs out, and so takes up any rounding."""
    for _ in range(len(stock)):
        item, held = stock[-1]
        if len(stock) == 1 or (held + DUST >= wanted and held > 0):
            stock[-1] = item, held - wanted
            yield item, wanted
            return
        stock.pop()
        if held > 0:
            wanted -= held
            yield item, held
