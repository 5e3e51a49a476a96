"""A coupled game with a route set and a solution of its own, from which other scenarios start."""

from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxeq.engine.city import CityStart
from jaxeq.engine.growth import Progress, grow, restate_once
from jaxeq.engine.routing import Routing
from jaxeq.equilibrium import Status
from jaxeq.games.coupling import CoupledGame
from jaxeq.games.parameters import Parameters
from jaxeq.games.roads.day_settling import over_periods
from jaxeq.games.roads.routes import RouteSet
from jaxeq.solvers.anchors import Anchors
from jaxeq.solvers.newton.loop import NEWTON, has_path
from jaxeq.solvers.problem import Point, to_blocks, to_vector


@dataclass(frozen=True, eq=False)
class Prepared:
    """All that compiled solves of one case need."""

    routing: Routing
    game: CoupledGame  # on the device
    parameters: Parameters
    start: Point | None  # None if the case itself has no equilibrium
    anchors: Anchors | None = None  # other scenarios to start from, once some have been solved
    city: CityStart | None = None  # the same solution as `start`, for the native kernel

    @classmethod
    def of(
        cls, routing: Routing, game: CoupledGame, p: Parameters, progress: Progress | None = None
    ) -> "Prepared":
        """Find the game's own equilibrium, with its routes and those nearly as short."""
        routing, game, solution, costs, city = grow(routing, game, p.in_lanes(), NEWTON, progress=progress)
        if solution.status[0] != Status.CONVERGED:
            return cls(routing, jax.device_put(game), p, None)
        share = to_blocks(game, solution.point.x).roads.share
        routes = over_periods([habits.routes for habits in city.drivers]) if city else routing.driven(share)
        if routing.is_dense and city is None:  # Its seed holds the near ties already.
            return cls(replace(routing, routes=routes), jax.device_put(game), p, solution.point)
        routes = routing.with_near_ties(routes, costs, p.in_lanes().roads)
        return cls(routing, game, p, solution.point, city=city).with_routes(routes, None)

    def with_routes(self, routes: RouteSet, spare: float | None) -> "Prepared":
        """The same on another route set, whose shares must be those of the game's own solution."""
        routing = self.routing.with_routes(routes, spare)
        game, start = jax.device_put(self.game.with_roads(routing.game)), None
        if self.start is not None:
            x = to_blocks(self.game, self.start.x)
            vector = to_vector(game, x._replace(roads=routing.start(x.roads)))
            start = jax.device_get(restate_once(game, self.parameters.in_lanes(), vector))
        anchors = None
        if self.anchors is not None and has_path(game):
            anchors = replace(
                self.anchors, states=_carry(self.routing, routing, np.asarray(self.anchors.states))
            )
        return Prepared(routing, game, self.parameters, start, anchors, self.city)


def _carry(old: Routing, new: Routing, states: np.ndarray) -> np.ndarray:
    """[anchors, variables] The same on a wider route set, whose further routes are just held at zero."""
    states = states.reshape(len(states), -1, new.game.horizon.periods)
    (slots, groups), (old_slots, old_groups) = new.identities, old.identities
    units, old_units = (np.asarray(each.game.traffic.units()[0].share) for each in (new, old))
    sizes, old_sizes = new.game.sizes(), old.game.sizes()
    old_shares, old_costs, rest = np.split(states, np.cumsum(old_sizes[:2]), axis=1)
    shares, costs = (np.zeros((len(states), size, states.shape[2])) for size in sizes[:2])
    # A route that had no slot was the only one of its group.
    only = np.isin(new.routes.identity[new.slots], old.routes.identity)
    shares[:, : len(slots)] = np.where(only, 1.0, -1e-3)[:, None]
    shares[:, len(slots) :] = new.padding_share
    for before, after, source, target in (
        (old_slots, slots, old_shares * old_units, shares),
        (old_groups, groups, old_costs, costs),
    ):
        _, there, here = np.intersect1d(before, after, assume_unique=True, return_indices=True)
        target[:, here] = source[:, there]
    return np.concatenate([shares / units, costs, rest], axis=1).reshape(len(states), -1)
