"""Newton's method on the equilibrium conditions.

From a nearby solution, path steps take three or four. A smoothed problem or a large network takes full
`ActiveSet` steps in their place. Where either fails, `InteriorPoint` converges from anywhere, or proves that
no solution exists. All judge convergence by the true residual.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.equilibrium import Status
from jaxeq.games.coupling import CoupledGame
from jaxeq.games.game import Game
from jaxeq.games.grid.market_game import MarketGame
from jaxeq.games.roads.classes.fleet import Fleet
from jaxeq.games.roads.drivers_kernel import solves_directly
from jaxeq.games.roads.road_game import RoadGame
from jaxeq.numerics.arrays import Array, Scalar
from jaxeq.numerics.lanes import choose
from jaxeq.solvers.newton.active_set import ActiveSet
from jaxeq.solvers.newton.apart import by_periods
from jaxeq.solvers.newton.cold_starts import finish
from jaxeq.solvers.newton.interior_point import COLD_BARRIER, InteriorPoint
from jaxeq.solvers.newton.iterate import Equations, Iterate
from jaxeq.solvers.newton.path import follow_path
from jaxeq.solvers.newton.simplices import Simplices
from jaxeq.solvers.newton.stepping import run
from jaxeq.solvers.problem import RUNNING, Method, Point, Problem, Settings, Solution

NEWTON = Settings(tolerance=1e-9, max_steps=200)
_WARM_BARRIER = 1e-3
_MOST_ROUTES = 4096  # for path steps
_ACTIVE_SET_STEPS, _PROJECTED_STEPS = 8, 30


class _Attempt(NamedTuple):
    number: Array  # 0 for active-set steps, 1 for a warm interior-point start, 2 for a cold one
    solution: Solution


def newton(problem: Problem, start: Point | None, settings: Settings, real: bool = False) -> Solution:
    """Quick steps from a warm start, and interior-point steps where there is none or those fail.

    With `real`, a loose cone goes on to the AC equations.
    """
    return by_periods(partial(_newton, settings=settings, real=real), problem, start)


def _newton(problem: Problem, start: Point | None, settings: Settings, real: bool) -> Solution:
    if not has_path(problem.game) or (start is not None and problem.smoothing is not None):
        cold = partial(interior_point, problem, problem.guess(), COLD_BARRIER, settings)
        last = cold() if start is None else _attempts(problem, start, settings)
        none = np.zeros(problem.lanes, bool)
        return finish(problem, last, none, settings, real, keep_shares=True) if real else last
    last = _untried(Point(*[problem.guess()] * 2)) if start is None else follow_path(problem, start, settings)
    return finish(problem, last, last.status == Status.STALLED, settings, real, keep_shares=False)


def _newton_as_asked(problem: Problem, start: Point | None, settings: Settings) -> Solution:
    game = problem.game
    return newton(
        problem, start, settings, isinstance(game, MarketGame | CoupledGame) and game.grid.market.real_flows
    )


def _path_alone(problem: Problem, start: Point | None, settings: Settings) -> Solution:
    return by_periods(partial(follow_path, settings=settings), problem, start)


def _untried(point: Point) -> Solution:
    zero = np.zeros(point.x.shape[-1], np.int32)
    return Solution(point, zero + np.int32(Status.STALLED), zero)


NEWTON_METHOD, PATH_METHOD = jax.tree_util.Partial(_newton_as_asked), jax.tree_util.Partial(_path_alone)
"""`newton` with the case's own choice of power flow, and its first part alone, as pytrees."""


def has_path(game: Game) -> bool:
    """Whether path steps suit a game. In a city too many bounds change for them."""
    if not isinstance(game, RoadGame | CoupledGame):
        return True
    traffic = game.roads.traffic
    if isinstance(traffic, Fleet):
        return traffic.choices.is_dense
    return traffic.choices.is_dense or (
        solves_directly(traffic) and len(traffic.choices.group) <= _MOST_ROUTES
    )


def uses_queue(method: Method, game: Game) -> bool:
    """Whether a method, given a start and no smoothing, shares out its own lanes."""
    return getattr(method, "func", None) in (_newton_as_asked, _path_alone) and has_path(game)


def _attempts(problem: Problem, start: Point, settings: Settings) -> Solution:
    """Active-set steps, in a city or a day warm interior-point steps, and then cold ones, in one loop."""
    simplices = Simplices(problem)
    large = simplices.rows > 0 or problem.layout.periods > 1
    patience = jnp.minimum(settings.max_steps, _PROJECTED_STEPS if simplices.rows else _ACTIVE_SET_STEPS)
    active = ActiveSet(problem, start.f, settings, patience, simplices)

    def attempt(state: _Attempt) -> _Attempt:
        number, last = state
        again, warm = last.status == Status.STALLED, number == 1
        interior = InteriorPoint(
            problem, jnp.where(warm, _WARM_BARRIER, COLD_BARRIER), settings, Simplices(problem, warm)
        )
        x = jnp.where(number == 0, start.x, interior.move_inside(jnp.where(warm, start.x, problem.guess())))
        first = Iterate.at(choose(again, x, last.point.x), jnp.where(again, RUNNING, last.status), last.steps)
        return _Attempt(
            number + (1 if large else 2), run(problem, _Either(number == 0, active, interior), first)
        )

    def unsolved(state: _Attempt) -> Array:
        return (state.number < 3) & jnp.any(state.solution.status == Status.STALLED)

    return jax.lax.while_loop(unsolved, attempt, _Attempt(jnp.int32(0), _untried(start))).solution


def interior_point(
    problem: Problem, x: Array, barrier: Scalar, settings: Settings, rough: Scalar = 0.0
) -> Solution:
    """Interior-point steps alone. A solve that only serves to find routes may stop at a `rough` violation.

    From cold, with `COLD_BARRIER`, the barrier covers a large network's shares too: slow, but the surest way.
    """
    rule = InteriorPoint(problem, barrier, settings, Simplices(problem, barrier < COLD_BARRIER), rough)
    return run(problem, rule, Iterate.at(rule.move_inside(x)))


class _Either(NamedTuple):
    """One rule or the other, chosen at run time."""

    is_active: Array
    active: ActiveSet
    interior: InteriorPoint

    @property
    def solves(self) -> Scalar:
        return jnp.where(self.is_active, self.active.solves, self.interior.solves)

    def judge(self, now: Iterate) -> Iterate:
        return jax.lax.cond(self.is_active, self.active.judge, self.interior.judge, now)

    def predictor(self, now: Iterate) -> tuple[Array, Equations]:
        return jax.lax.cond(self.is_active, self.active.predictor, self.interior.predictor, now)

    def corrector(self, now: Iterate, last: Equations, step: Array) -> Equations:
        return self.interior.corrector(now, last, step)

    def advance(self, now: Iterate, last: Equations, step: Array) -> tuple[Array, Array, Array]:
        return jax.lax.cond(self.is_active, self.active.advance, self.interior.advance, now, last, step)
