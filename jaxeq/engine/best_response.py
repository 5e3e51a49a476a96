"""`best-response`, the paper's benchmark B1: the drivers and the market take turns, each as if alone."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxeq.engine.growth import Progress, grow
from jaxeq.engine.layer import conclude, solve_once
from jaxeq.engine.routing import Routing
from jaxeq.equilibrium import Status
from jaxeq.games.coupling import CoupledGame
from jaxeq.games.grid.market_game import Demand
from jaxeq.games.parameters import Parameters
from jaxeq.games.roads.road_game import Supply
from jaxeq.solvers.newton.loop import NEWTON, NEWTON_METHOD
from jaxeq.solvers.problem import Point, Settings, Solution, to_blocks


def best_response(
    routing: Routing, game: CoupledGame, p: Parameters, settings: Settings, progress: Progress | None
) -> Any:
    """Play from equal prices until the prices repeat: those of the last round, or of an earlier one."""
    suppliers, count = game.grid.market.suppliers, len(game.grid.market.bus)
    seen, history, details = [np.zeros(count)], [], None
    status = Status.ITERATION_LIMIT
    for number in range(1, int(settings.max_steps) + 1):
        supply = Supply(p.roads, seen[-1][suppliers, None], np.zeros((len(suppliers), 1)))
        routing, roads, driven, *_ = grow(routing, routing.game, supply, NEWTON)
        drivers = to_blocks(roads, driven.point.x)
        loads = np.asarray(game.to_prosumers(roads.traffic.charging_mw(drivers, p.roads)))
        demand = Demand(p.grid, loads)
        market = jax.device_get(solve_once(NEWTON_METHOD, game.grid, demand, demand, None, NEWTON))

        failed = Status(max(int(driven.status[0]), int(market.status)))
        prices = market.prices if market.converged else np.full(count, np.nan)
        changes = [np.abs(prices - earlier).max(initial=0.0) for earlier in reversed(seen)]
        seen.append(prices)
        history.append((changes[0], prices, loads[:, 0]))
        if progress:
            progress(f"round {number}: the prices moved by {changes[0]:.1e} $/kWh")
        period = 1 + int(np.argmin(changes))
        if failed or changes[0] <= settings.tolerance:
            status = failed
            break
        if changes[period - 1] <= 1e-6 * changes[0] + settings.tolerance / 100:  # A damped swing is no cycle.
            status, details = Status.CYCLE, {"period": np.array(period)}
            break

    point = Point(
        *(
            np.concatenate([ours, theirs[:, None]])
            for ours, theirs in zip(driven.point, market._state, strict=True)
        )
    )
    solution = Solution(point, np.array([status], np.int32), np.array([number], np.int32))
    result = jax.device_get(conclude(game.with_roads(roads), p, solution, 1e3 * settings.tolerance))
    rows = dict(
        zip(("residual", "prices", "charging_mw"), map(np.array, zip(*history, strict=True)), strict=True)
    )
    return replace(result, history=rows, details=details, routes=routing.in_use(drivers.share, p.roads))
