"""A day whose periods nothing ties together is solved as so many scenarios, each at its own pace."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.equilibrium import Status
from jaxeq.games.horizon import Horizon
from jaxeq.solvers.problem import Point, Problem, Solution


def by_periods(
    solve: Callable[[Problem, Point | None], Solution], problem: Problem, start: Point | None
) -> Solution:
    """`solve`, on each period by itself if that gives the same."""
    horizon, layout = problem.game.horizon, problem.layout
    if horizon.periods == 1 or problem.game.is_tied:
        return solve(problem, start)
    apart = Problem.of(_one_period(problem.game), problem.p)
    if problem.smoothing is not None:
        apart = replace(apart, smoothing=layout.by_item(problem.smoothing))
    found = solve(apart, jax.tree.map(layout.by_item, start))
    refuted = horizon.worst(found.status == Status.INFEASIBLE)
    return Solution(
        Point(*(rows.reshape(layout.size, -1) for rows in found.point)),
        jnp.where(refuted, np.int32(Status.INFEASIBLE), horizon.worst(found.status)),
        horizon.worst(found.steps),
        jax.tree.map(horizon.over_time, found.extras),
        horizon.by_period(found.enforced),
    )


def _one_period(game: Any) -> Any:
    """The game, with the default horizon in it and in each of its parts."""

    def has_horizon(part: Any) -> bool:
        return part is not game and "horizon" in getattr(part, "__dict__", ())

    game = jax.tree.map(
        lambda part: _one_period(part) if has_horizon(part) else part, game, is_leaf=has_horizon
    )
    return replace(game, horizon=Horizon()) if "horizon" in vars(game) else game
