"""`splitting` and `bidding`: prosumers on one side, and the operator and the roads on the other.

In a round every prosumer answers the last quotes, and then the operator clears the bids while the drivers
answer the prosumers' prices, as does each prosumer's own plant, of which nobody else learns. This is
two-block ADMM, whose step is the inverse of the market's sensitivity.
`bidding` is Algorithm 1, which holds the sensitivity fixed; `splitting` adapts it for each prosumer.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.equilibrium import Status
from jaxeq.errors import InputError
from jaxeq.games.coupling import CoupledGame, Variables
from jaxeq.games.plant.plant_game import PlantGame
from jaxeq.numerics.arrays import Array, pick, pytree, static
from jaxeq.numerics.sparse import sum_into
from jaxeq.solvers.problem import Layout, Point, Problem, Settings, Solution, first_of
from jaxeq.solvers.rounds import Round, run_rounds
from jaxeq.solvers.splitting.exchange import (
    Household,
    Plan,
    Quote,
    clear,
    dispatch,
    drive,
    network_only,
    plan,
)

_FIRST_SENSITIVITY = 3.0  # in a prosumer's typical power per typical price
_SETBACKS = 10  # Later rounds make up for an inexact one.
_RANGE = 1e4  # by which adaptation may depart from that


class _Quotes(NamedTuple):
    """Each party's last, and the prosumers' bids."""

    market: Quote
    loads: tuple[Quote, ...]  # of the roads, and of any plant
    bids: Array


class _State(NamedTuple):
    quotes: _Quotes  # by period
    setbacks: Array  # rounds in which a party's own solve failed
    point: Point  # all parties' variables, and each Newton solver's own conditions there, for its next start


@pytree
class Splitting:
    """The method, for the market alone or for the coupled game."""

    sensitivity: Array | None  # m_a in MW per $/kWh; by default in proportion to each prosumer's size
    adaptive: bool = static()
    proximal: bool = static()
    history: int = static()  # rows

    def __call__(self, problem: Problem, start: Point | None, settings: Settings) -> Solution:
        if not self.proximal and problem.p.grid.plant:
            raise InputError("The method bidding takes batteries and generators only with `proximal=True`.")
        parties, horizon = _Parties(problem), problem.game.horizon
        power_unit, price_unit = parties.market.variable_units.shared, parties.market.variable_units.price
        natural = (
            _FIRST_SENSITIVITY * power_unit / price_unit * jnp.ones((1, problem.lanes * horizon.periods))
        )

        def play(last: _State, number: Array) -> Round[_State]:
            quotes = horizon.in_lanes(last.quotes)
            planned = plan(parties.own, quotes.market, quotes.loads, self.proximal)
            cleared, loads, solutions = parties.answer(planned, quotes, last.point)
            x, f = (jnp.concatenate(parts) for parts in zip(*(each.point for each in solutions), strict=True))

            # The parties agree once their quantities balance and their prices are equal.
            used_mw = parties.own.net_fixed_mw + planned.elastic_mw + planned.curtailed_mw
            imbalance = jnp.abs(cleared.mw - sum(load.mw for load in loads) - used_mw) / power_unit
            prices = jnp.stack([quote.price for quote in (cleared, *loads)])
            spread = jnp.max(jnp.abs(prices - planned.price[None]), axis=0) / price_unit
            error = horizon.worst(jnp.max(jnp.maximum(imbalance, spread), axis=0, initial=0.0))
            statuses = jnp.stack([solution.status for solution in solutions])
            solved = jnp.all(statuses == Status.CONVERGED, axis=0)
            setbacks = last.setbacks + ~solved
            x = jnp.asarray(_with_plan(problem, x, planned))
            outcomes = {
                Status.INFEASIBLE: jnp.any(statuses == Status.INFEASIBLE, axis=0) | problem.refuted(x),
                Status.CONVERGED: solved & (error <= settings.tolerance),
                Status.STALLED: setbacks > _SETBACKS,
            }
            if self.adaptive:
                wanted = _adapt(imbalance, spread, number) * cleared.sensitivity
                factor = jnp.clip(wanted, natural / _RANGE, natural * _RANGE) / cleared.sensitivity
                cleared, *loads = (q._replace(sensitivity=factor * q.sensitivity) for q in (cleared, *loads))
            rows = {"prices": cleared.price, "elastic_mw": planned.elastic_mw, "charging_mw": loads[0].mw}
            record = {"residual": error} | jax.tree.map(horizon.to_front, rows)
            quotes = horizon.by_period(_Quotes(cleared, tuple(loads), planned.bid))
            return Round(_State(quotes, setbacks, Point(x, f)), first_of(outcomes), record)

        x = problem.guess() if start is None else start.x
        sensitivity = natural if self.sensitivity is None else self.sensitivity * jnp.ones_like(natural)
        quotes = horizon.by_period(parties.opening(x, sensitivity))
        first = _State(quotes, jnp.zeros(problem.lanes, int), Point(x, jnp.zeros_like(x)))
        last, status, rounds, extras = run_rounds(play, first, settings.max_steps, self.history)
        if not self.adaptive:
            bids, sensitivity = map(horizon.to_front, (horizon.in_lanes(last.quotes.bids), sensitivity))
            extras |= {"bids": bids, "details": {"sensitivity": sensitivity}}
        return Solution(problem.point(last.point.x), status, rounds, extras)


class _Parties:
    """A problem, taken apart into what each party knows."""

    def __init__(self, problem: Problem) -> None:
        game: Any = problem.game
        market, p = game.grid.market, problem.p.grid
        self.problem, self.game, self.market = problem, game, market
        self.own = Household(
            p.fixed_mw - p.renewable_mw,
            market.min_elastic_mw,
            p.max_elastic_mw,
            market.curtailable * p.renewable_mw,
            p.utility,
            p.utility_slope,
        )

    def opening(self, x: Array, sensitivity: Array) -> _Quotes:
        """The quotes that a point stands for."""
        grid, demand = self.game.dispatch(self.problem.variables(x), self.problem.p)
        suppliers = self.game.suppliers if isinstance(self.game, CoupledGame) else np.zeros(0, int)
        loads = [Quote(grid.price, demand.charging_mw, self._of(suppliers, pick(sensitivity, suppliers)))]
        if plant := self.market.plant:
            drawn_mw = self._of(plant.owner, plant.load_mw(grid.plant))
            loads.append(Quote(grid.price, drawn_mw, self._of(plant.owner, pick(sensitivity, plant.owner))))
        return _Quotes(Quote(grid.price, grid.shared, sensitivity), tuple(loads), grid.shared)

    def answer(self, planned: Plan, last: _Quotes, point: Point) -> tuple[Quote, list[Quote], list[Solution]]:
        """The operator's and the loads' new quotes, and the solutions of roads, feeder and plant."""
        game, p, operator = self.game, self.problem.p, network_only(self.market)
        ends = np.cumsum(
            [Layout.of(game.roads).size if isinstance(game, CoupledGame) else 0, Layout.of(operator).size]
        )
        starts = list(map(Point, jnp.split(point.x, ends), jnp.split(point.f, ends)))
        terms = p.grid.import_price, p.grid.export_price, p.grid.load_scale
        cleared, grid = clear(operator, terms, planned.bid, last.market.sensitivity, starts[1])
        loads, solutions = [load._replace(price=planned.price) for load in last.loads], [grid]

        def ask(load: int, prosumers: Array, party: Callable[..., Any], start: Point) -> Solution:
            offer = Quote(*(pick(column, prosumers) for column in loads[load]))
            quote, solution = party(offer, start)
            price = planned.price + self._of(prosumers, quote.price - offer.price)
            loads[load] = loads[load]._replace(price=price, mw=self._of(prosumers, quote.mw))
            return solution

        if isinstance(game, CoupledGame):
            solutions.insert(0, ask(0, game.suppliers, partial(drive, game.roads, p.roads), starts[0]))
        if plant := self.market.plant:
            own = PlantGame(plant, self.market.condition_units.plant)
            solutions.append(ask(1, plant.owner, partial(dispatch, own, p.grid.plant), starts[2]))
        return cleared, loads, solutions

    def _of(self, prosumers: Array, values: Array) -> Array:
        """The values of some prosumers, with zeros for the rest."""
        return sum_into(len(self.market.bus), prosumers, values)


def _with_plan(problem: Problem, x: Array, planned: Plan) -> Array:
    variables = problem.variables(x)
    own = {"elastic": planned.elastic_mw, "curtailed": planned.curtailed_mw}
    if isinstance(variables, Variables):
        return problem.vector(variables._replace(grid=variables.grid._replace(**own)))
    return problem.vector(variables._replace(**own))


def _adapt(imbalance: Array, spread: Array, number: Array) -> Array:
    """Give way less where the quantities disagree more than the prices, and more where it is the reverse.

    This acts every other round, and fades so that the rounds settle into plain ADMM.
    """
    ratio = (3 * spread + 1e-14) / (imbalance + 1e-14)
    factor = jnp.where(ratio > 4, 2.0, jnp.where(ratio < 1 / 4, 0.5, 1.0))
    return jnp.where(number % 2 == 1, factor ** (1 / (1 + (number / 200) ** 2)), 1.0)
