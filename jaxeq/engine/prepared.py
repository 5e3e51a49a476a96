"""A coupled game with a route set and a solution of its own, from which other scenarios start."""

from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxeq.engine.city import Start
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
    city: Start | None = None  # the same solution as `start`, for the native kernel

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

    def place(before: np.ndarray, after: np.ndarray, start: int, target: np.ndarray) -> None:
        _, source, same = np.intersect1d(before, after, assume_unique=True, return_indices=True)
        target[:, same] = states[:, start + source]

    routes, groups = (np.zeros((len(states), size, states.shape[2])) for size in new.room[:2])
    identity = new.routes.identity[new.slots]
    routes[:, : len(identity)] = np.where(np.isin(identity, old.routes.identity), 1.0, -1e-3)[:, None]
    routes[:, len(identity) :] = 1 / (new.room.routes - len(identity))
    place(old.routes.identity[old.slots], identity, 0, routes)
    before, after = (np.unique(each.routes.group[each.slots]) for each in (old, new))
    place(before, after, old.room.routes, groups)
    return np.concatenate([routes, groups, states[:, old.room.routes + old.room.groups :]], axis=1).reshape(
        len(states), -1
    )
