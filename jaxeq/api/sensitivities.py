"""How the prices answer the case's parameters, as a labelled table."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.api.eager import solve
from jaxeq.api.jobs import CaseLike, as_case, check_derivatives
from jaxeq.api.model import coupled_game
from jaxeq.case import Case
from jaxeq.checks import listing
from jaxeq.engine.growth import Progress, go_on_to_real_flows, grow, wants_real_flows
from jaxeq.engine.layer import known, solve_lanes, with_price_derivatives
from jaxeq.errors import JaxeqWarning, SolveError
from jaxeq.formats.results import strict_json
from jaxeq.games.coupling import CoupledGame, Variables
from jaxeq.games.grid.market import GridVariables, Market
from jaxeq.games.grid.price_parts import PriceParts, split_prices
from jaxeq.games.parameters import GridParameters, Parameters, case_parameters, check_names, override
from jaxeq.numerics.arrays import Array
from jaxeq.numerics.compiling import host_jit
from jaxeq.report.cone import loose_cone_message
from jaxeq.report.derivatives import derivative_columns, sensitivity_text
from jaxeq.report.labels import names_of, period_labels
from jaxeq.solvers.newton.loop import NEWTON
from jaxeq.solvers.problem import Point, Problem, to_blocks

_FEW_ENTRIES = 50_000  # in the detours, up to which optimising the code takes longer than it saves
_JUMP = 1e4  # the derivative of a share in a relative change, from which it counts as a jump
_NOISE = 1e-7  # what rounding leaves of a pinned price's zero derivative
_NEAR = 1e-6  # A limit is at a kink if its scaled slack and its multiplier are both below this.


@dataclass(frozen=True, eq=False, kw_only=True)
class Sensitivity:
    """The prices' derivatives at an equilibrium. Each is an attribute too: `d_prices_d_charge_kwh`, ...

    Over a day, each array has a period axis in front.
    """

    case: Case
    prices: np.ndarray  # [prosumers] $/kWh
    derivatives: dict[str, np.ndarray]  # by override: [prosumers], or [prosumers, items]
    elasticities: dict[str, np.ndarray]  # likewise: % of the price for 1% of the override
    pinned: np.ndarray  # [prosumers] whether the price is held at a given figure, so that zeros are true
    kinks: tuple[str, ...]  # the limits that are just starting or ceasing to bind
    price_parts: PriceParts
    relative_gap: float
    residual: float
    relaxation_tight: bool

    @property
    def kink(self) -> bool:
        """Whether the derivatives may hold on one side only."""
        return bool(self.kinks)

    @property
    def table(self) -> Any:
        """A pandas table with a row for each price and parameter."""
        import pandas as pd

        return pd.DataFrame(derivative_columns(self))

    def __getattr__(self, name: str) -> np.ndarray:
        if name.startswith("d_prices_d_") and name.removeprefix("d_prices_d_") in self.derivatives:
            return self.derivatives[name.removeprefix("d_prices_d_")]
        raise AttributeError(name)

    def __str__(self) -> str:
        return sensitivity_text(self)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        names = (
            "prices",
            "elasticities",
            "pinned",
            "kink",
            "kinks",
            "relative_gap",
            "residual",
            "relaxation_tight",
        )
        return strict_json(
            {"format": 1, "kind": "sensitivity", "status": "converged", "converged": True}
            | {f"d_prices_d_{name}": value for name, value in self.derivatives.items()}
            | {name: getattr(self, name) for name in names}
            | {"price_parts": self.price_parts._asdict()}
        )


def sensitivity(
    case: CaseLike,
    wrt: str | Sequence[str] = ("value_of_time", "charge_kwh"),
    *,
    progress: Progress | None = None,
    **overrides: Any,
) -> Sensitivity:
    """Differentiate the prices in the overrides named by `wrt`. Raises `SolveError` if there is no answer.

    The name `profiles` stands for every cell of a day's table, as [columns, periods].
    """
    case, wrt = as_case(case, overrides), (wrt,) if isinstance(wrt, str) else tuple(dict.fromkeys(wrt))
    check_names(case, overrides.keys() - {"profiles"})
    check_derivatives(case, wrt)
    (routing, game, p), own = coupled_game(case), case_parameters(case)
    routing, game, solution, costs, city = grown = grow(routing, game, p, NEWTON, progress=progress)
    if solution.status[0]:
        solve(case)  # It fails in the same way, and says why.

    def analyse(point: Point, enforced: bool) -> Any:
        found = _analyse(wrt, routing.room.entries > _FEW_ENTRIES)(game, own, point, np.array([enforced]))
        return point, *jax.tree.map(lambda a: np.asarray(a)[..., 0], found[:2]), *jax.device_get(found[2:])

    point, result, parts, near, held, sorting = analyse(solution.point, False)
    if wants_real_flows(game, result):
        city = None  # Its routes and costs are those of the cone model.
        routing, game, real = go_on_to_real_flows(grown, p, NEWTON, progress)
        point, result, parts, near, held, sorting = analyse(
            Point(*(a[:, None] for a in real._state)), real.relaxation_tight
        )
    derivatives = {name: result.details[f"d_prices_d_{name}"] for name in wrt}
    share = to_blocks(game, point.x).roads.share
    shares = list(zip(share.T[..., None], near.roads.share.T, strict=True))  # by period
    ties = [routing.count_unused_ties(costs)] if city else [routing.count_new_choices(*at) for at in shares]
    kinks = _name_kinks(case, game.grid.market, near, ties)
    kinks += tuple(
        f"a choice shared by classes or unequal time weights, which any change in `{name}` would part"
        for name, parts_them in zip(wrt, sorting, strict=True)
        if parts_them
    )
    if not all(np.isfinite(value).all() for value in derivatives.values()):
        where = f" The point is at a kink: {'; '.join(kinks)}." if kinks else ""
        raise SolveError(
            f"No accurate derivative exists here.{where} Use `model.solve(smoothing=...)`.",
            result,
        )
    if not result.relaxation_tight:
        warnings.warn(loose_cone_message(case, result), JaxeqWarning, stacklevel=2)

    pinned = _pinned(game.grid.market, p.grid, held).T.reshape(result.prices.shape)
    derivatives = {
        name: np.where(pinned.T & (abs(slope.T) < _NOISE), 0.0, slope.T).T
        for name, slope in derivatives.items()
    }
    with np.errstate(divide="ignore", invalid="ignore"):
        elasticities = {
            name: ((slope * own.by_name()[name][..., 0]).T / result.prices.T).T
            for name, slope in derivatives.items()
        }
    return Sensitivity(
        case=case,
        prices=result.prices,
        derivatives=derivatives,
        elasticities=elasticities,
        pinned=pinned,
        kinks=kinks,
        price_parts=parts,
        relative_gap=float(result.relative_gap),
        residual=float(result.residual),
        relaxation_tight=bool(result.relaxation_tight),
    )


@cache
def _analyse(wrt: tuple[str, ...], optimise: bool) -> Any:
    def analyse(game: CoupledGame, p: Parameters, point: Point, enforced: Array) -> Any:
        solved = partial(solve_lanes, known(enforced), game, safe=p, start=point, settings=NEWTON)
        result = with_price_derivatives(solved, p, wrt)
        problem = Problem.of(game, p.in_lanes()).enforcing(enforced)
        x, f = jnp.asarray(point.x), jnp.asarray(point.f)
        touching = (abs(x - problem.lower) < _NEAR) | (abs(x - problem.upper) < _NEAR)
        near = problem.layout.split(
            touching & (abs(f) < _NEAR) & (problem.upper > problem.lower) & (problem.importance > 0)
        )
        traffic = game.roads.traffic
        near = near._replace(
            roads=near.roads._replace(
                share=near.roads.share & (traffic.choices.by_route(traffic.demand(problem.p.roads)) > 0)
            )
        )
        parts = split_prices(game.grid.market, problem.variables(x).grid, problem.p.grid)
        parts = PriceParts(*map(game.horizon.to_front, parts))
        held = problem.layout.split(problem.slopes(point)[0] > 0).grid
        return result, parts, near, held, _sorts_drivers(solved, game, p, wrt)

    return host_jit(analyse, optimise)


def _sorts_drivers(solve: Any, game: CoupledGame, p: Parameters, wrt: tuple[str, ...]) -> Array:
    """For each name, whether drivers who differ jump between choices at the least random change in it."""
    if not (game.roads.traffic.weighted or p.roads.classes):
        return np.zeros(len(wrt), bool)
    values, random = {name: p.by_name()[name] for name in wrt}, np.random.default_rng(0)

    def shares(values: dict[str, Array]) -> Array:
        return to_blocks(game, solve(override(p, values))._state.x).roads.share

    def stays(chosen: Array) -> Array:
        change = {
            name: chosen[k] * random.uniform(0, 1, value.shape) * jnp.where(value == 0, 0.01, value)
            for k, (name, value) in enumerate(values.items())
        }
        return jnp.all(jnp.abs(jax.jvp(shares, (values,), (change,))[1]) < _JUMP)

    return ~jax.vmap(stays)(np.eye(len(wrt)))


def _pinned(market: Market, p: GridParameters, held: GridVariables) -> np.ndarray:
    """[prosumers, periods] Whether something with a constant marginal value is free to move there."""
    trading = np.pad(~(held.imported & held.exported), ((0, 1), (0, 0)))[
        np.minimum(market.bus, market.tree.roots)
    ]
    pinned = (~held.elastic & (p.utility_slope == 0)) | ~held.curtailed | (trading & ~held.shared)
    if (plant := market.plant) and held.plant:
        linear = ~held.plant.output & (plant.cost_slope == 0)
        ramping = held.plant.ramp | np.roll(held.plant.ramp, -1, axis=1)
        linear[list(plant.ramped)] &= ~ramping
        np.logical_or.at(pinned, np.asarray(plant.owner)[list(plant.generator_port)], linear)
    return pinned


def _name_kinks(case: Case, market: Market, near: Variables, ties: list[int]) -> tuple[str, ...]:
    """`near` is [items, periods], and `ties` counts routes by period."""
    tree, periods = market.tree, period_labels(case)
    buses = case.grid.network.bus[tree.source_bus]
    prosumers, fed = names_of(case.prosumers), buses[tree.roots :]
    limits = [
        (near.grid.elastic, prosumers, "the elastic load of {}"),
        (near.grid.curtailed, prosumers, "the curtailment of {}"),
        (near.grid.shared, prosumers, "the trade of {}"),
        (near.grid.injected, prosumers, "the reactive power of {}"),
        (near.grid.squared_voltage, fed, "the voltage at bus {}"),
        (near.grid.squared_current, fed, "the current into bus {}"),
        (near.grid.imported | near.grid.exported, buses, "the substation's trade at bus {}"),
        (near.roads.station_flow, names_of(case.stations), "the capacity of {}"),
        (np.array([ties]), [max(ties)], "{} unused route(s) as short as those in use"),
    ]
    if market.plant and (plant := near.grid.plant):
        batteries, generators = names_of(case.batteries), names_of(case.generators)
        # Without losses or wear, charging and discharging are one variable, which passes zero freely.
        ideal = np.array([b.efficiency == 1 and not b.wear_cost for b in case.batteries], bool)[:, None]
        limits += [
            (
                np.where(ideal, plant.charge & plant.discharge, plant.charge | plant.discharge),
                batteries,
                "the power of {}",
            ),
            (plant.stored, batteries, "the level of {}"),
            (plant.output, generators, "the output of {}"),
            (plant.ramp, generators[list(market.plant.ramped)], "the ramp of {}"),
        ]

    def when(marks: Array) -> str:
        return f" in period {listing([periods[k] for k in np.flatnonzero(marks)])}" if periods else ""

    return tuple(
        text.format(names[i]) + when(marks[i])
        for marks, names, text in limits
        for i in np.flatnonzero(marks.any(1))
    )
