"""What follows the quick steps: cold starts for the lanes that stalled, and for those whose cone is loose.

A loose cone is no power flow. There the same conditions are solved again with the cone as an equation, which
gives a local equilibrium of the AC game. Such a game can have several, so the starts are fixed: an answer
does not depend on where the cone model's solve began. The first is flat. If its potential is the cone
model's, none can be better. Otherwise a second has power flow outwards on every line, as it does where a far
prosumer buys to hold down the voltage for the others, and the better of the two stands.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.equilibrium import Status
from jaxeq.games.coupling import CoupledGame
from jaxeq.games.grid.market_game import MarketGame
from jaxeq.numerics.arrays import Array, pick
from jaxeq.numerics.lanes import choose
from jaxeq.solvers.newton.interior_point import COLD_BARRIER, InteriorPoint
from jaxeq.solvers.newton.iterate import Iterate
from jaxeq.solvers.newton.queue import in_turns
from jaxeq.solvers.newton.simplices import Simplices
from jaxeq.solvers.newton.stepping import run
from jaxeq.solvers.problem import RUNNING, Layout, Problem, Settings, Solution
from jaxeq.solvers.widths import turn_width

_DONE, _CONE, _FLAT, _OUTWARDS = np.arange(4, dtype=np.int32)
_BARRIERS = np.array([1.0, COLD_BARRIER, 1.0, 0.01])  # of each start
_SAME = 1e-7  # the difference between two potentials, relative to the market's turnover, that is rounding


class _Lanes(NamedTuple):
    start: Array  # the one that this round tries
    solution: Solution  # the best so far
    potential: Array  # its own
    cone_potential: Array


def finish(
    problem: Problem, last: Solution, stalled: Array, settings: Settings, real: bool, keep_shares: bool
) -> Solution:
    """Solve the `stalled` lanes from cold, and go on to `real` flows. A city must `keep_shares`."""

    def solve(start: Array, last: Solution) -> Solution:
        def visit(problem: Problem, state: tuple[Array, Solution]) -> tuple[Array, Solution]:
            start, last = state
            return 0 * start, choose(
                start > 0, _solve(problem, start, last, settings, real, keep_shares), last
            )

        def work() -> Solution:
            width = turn_width(problem.layout.size, 0, problem.layout.periods)
            return in_turns(visit, lambda state: state[0], problem, (start, last), width)[1]

        return jax.lax.cond(jnp.any(start), work, lambda: last)

    def take_round(lanes: _Lanes) -> _Lanes:
        start = jnp.where((lanes.start == _CONE) & ~stalled, _DONE, lanes.start)
        return _compare(problem, lanes, solve(start, lanes.solution))

    last, zero = last._replace(enforced=jnp.zeros_like(stalled)), jnp.zeros(problem.lanes)
    if not real:
        return solve(jnp.where(stalled, _CONE, _DONE), last)
    first = _Lanes(jnp.full(problem.lanes, _CONE), last, zero, zero)
    lanes = jax.lax.while_loop(lambda lanes: jnp.any(lanes.start), take_round, first)
    return lanes.solution._replace(extras={"relaxation_gap": lanes.potential - lanes.cone_potential})


def _solve(
    problem: Problem, start: Array, last: Solution, settings: Settings, real: bool, keep_shares: bool
) -> Solution:
    """From each lane's start. One on the AC equations has `max_steps` of its own."""
    enforced, simplices = start >= _FLAT, Simplices(problem, keep_shares)
    x = jnp.where(simplices.mask, last.point.x, problem.guess())
    if real:
        problem = problem.enforcing(enforced)
        x = jnp.where(_active_flows(problem) & (start == _OUTWARDS)[None], 1.0, x)
    rule = InteriorPoint(problem, pick(_BARRIERS, start), settings, simplices)
    first = Iterate.at(rule.move_inside(x), jnp.where(start, RUNNING, last.status), ~enforced * last.steps)
    found = run(problem, rule, first)
    return found._replace(steps=found.steps + enforced * last.steps, enforced=enforced)


def _compare(problem: Problem, lanes: _Lanes, found: Solution) -> _Lanes:
    """Keep an AC point if it is the first or the better one, and decide what each lane does next."""
    game, start, last, x = problem.game, lanes.start, lanes.solution, problem.variables(found.point.x)
    assert isinstance(game, MarketGame | CoupledGame)
    assert last.enforced is not None
    horizon, solved = game.horizon, found.status == Status.CONVERGED
    same = _SAME * game.grid.turnover() * horizon.hours * horizon.periods
    potential = jnp.where(solved, horizon.over_time(game.potential(x, problem.p)), 0.0)
    better = (start >= _FLAT) & solved & (~last.enforced | (potential < lanes.potential - same))
    kept = (start == _CONE) | better
    wanting = jnp.where(
        start == _CONE,
        solved & ~horizon.always(game.grid.cone_slack(*game.dispatch(x, problem.p)).tight),
        (start == _FLAT) & ~(solved & (jnp.abs(potential - lanes.cone_potential) <= same)),
    )
    return _Lanes(
        jnp.where(wanting, start + 1, _DONE),
        choose(kept, found, last)._replace(steps=found.steps),
        jnp.where(kept, potential, lanes.potential),
        jnp.where(start == _CONE, potential, lanes.cone_potential),
    )


def _active_flows(problem: Problem) -> np.ndarray:
    """[variables, 1] The rows of the lines' active power, with which the market's variables begin."""
    assert isinstance(problem.game, MarketGame | CoupledGame)
    row = np.arange(problem.layout.size)[:, None] - problem.layout.size + Layout.of(problem.game.grid).size
    return (row >= 0) & (row < problem.game.grid.sizes().active * problem.layout.periods)
