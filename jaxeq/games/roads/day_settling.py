"""A city's drivers in every period of a day, who meet only through the prices. Nothing here imports JAX."""

from collections.abc import Sequence

import numpy as np

from jaxeq.equilibrium import Routes, Status
from jaxeq.games.parameters import RoadParameters, in_lane
from jaxeq.games.roads.road_model import RoadModel
from jaxeq.games.roads.routes import RouteSet
from jaxeq.games.roads.settling import Errors, Habits, Progress, Settling


class DaySettling:
    """A `Settling` for each lane of the parameters. Its arrays begin with the periods, even with one."""

    def __init__(
        self, model: RoadModel, p: RoadParameters, start: Sequence[Habits] = (), threads: int | None = None
    ) -> None:
        """Without a start, each period begins where a round has left the one before."""
        self.model, self.p = model, p
        self.periods: list[Settling] = []
        for lane in range(len(p.ev_share)):
            habits = start[lane] if start else None
            if lane and not start:
                self.periods[-1].run(1e-3, 1)
                habits = self.periods[-1].habits()
            self.periods.append(Settling(model, in_lane(p, lane), habits, threads))

    def each(self, name: str) -> np.ndarray:
        """[periods, ...] An attribute of every period's `Settling`."""
        return np.array([getattr(drivers, name) for drivers in self.periods])

    def habits(self) -> tuple[Habits, ...]:
        """What they do now."""
        return tuple(drivers.habits() for drivers in self.periods)

    def charge(self, price: np.ndarray, slopes: np.ndarray | None = None) -> None:
        """See `Settling.charge`."""
        for period, drivers in enumerate(self.periods):
            drivers.charge(price[period], None if slopes is None else slopes[period])

    def run(self, gap: float, max_rounds: int, progress: Progress | None = None) -> Status:
        """Settle each period. A proof of infeasibility goes before any other failure."""
        ends = [drivers.run(gap, max_rounds, progress) for drivers in self.periods]
        return Status.INFEASIBLE if Status.INFEASIBLE in ends else max(ends)

    def survey(self) -> Errors:
        """The worst of the periods' errors."""
        return Errors(*np.max([drivers.survey() for drivers in self.periods], axis=0).tolist())

    def routes(self, few: bool = False) -> RouteSet:
        """See `Settling.routes`."""
        return over_periods([drivers.routes(few) for drivers in self.periods])

    def in_use(self, dated: bool) -> Routes:
        """The routes that carry traffic."""
        return self.model.graph.in_use(self.routes(), self.p, dated)


def over_periods(sets: Sequence[RouteSet]) -> RouteSet:
    """One set, with each period's shares in a column if there are several."""
    if len(sets) == 1:
        return sets[0]
    identities = [routes.identity for routes in sets]
    whole = RouteSet.join(sets)
    order, share = np.argsort(whole.identity), np.zeros((len(whole), len(sets)))
    known = whole.identity[order]
    for period, (routes, identity) in enumerate(zip(sets, identities, strict=True)):
        share[order[np.searchsorted(known, identity)], period] = routes.share
    return whole.with_shares(share)


def habits_on(routes: RouteSet) -> tuple[Habits, ...]:
    """The inverse of `over_periods`, as a start."""
    if routes.share.ndim == 1:
        return (Habits(routes),)
    return tuple(Habits(routes.with_shares(share).select(np.flatnonzero(share))) for share in routes.share.T)
