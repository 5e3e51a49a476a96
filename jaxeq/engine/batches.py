"""Many scenarios in blocks, on every core or device.

A sample of the scenarios is solved first, and the rest start from the nearest of those. Only what path
steps cannot solve pays for the interior-point method, and for compiling it.
"""

from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from threading import Lock
from typing import Any

import jax
import numpy as np

from jaxeq.engine.batch_inputs import Scenarios
from jaxeq.engine.device_blocks import block_solver, copy_to_all, deal, fetch, resident, send
from jaxeq.engine.growth import wants_real_flows
from jaxeq.engine.layer import Start, solve_lanes, with_price_derivatives
from jaxeq.engine.prepared import Prepared
from jaxeq.equilibrium import Equilibrium, Status
from jaxeq.games.parameters import Parameters
from jaxeq.native.library import cores
from jaxeq.numerics.compiling import block_jit
from jaxeq.numerics.kernels import on_accelerator
from jaxeq.solvers.anchors import Anchors
from jaxeq.solvers.newton.loop import NEWTON_METHOD, PATH_METHOD, has_path
from jaxeq.solvers.problem import Layout, Method, Point, Settings
from jaxeq.solvers.widths import block_width, lane_width, queue_width, turn_width

_MAX_GROWTH = 30  # times that routes are added
_EXAMPLES = 32  # scenarios whose shortest routes are added each time
_ANCHORS, _ANCHOR_NUMBERS = 512, 2**20  # the most that are kept, and the most numbers in them
_COSTS = ("link_flows", "station_flows", "queue_min", "prices")  # the fields from which routes are found

ALWAYS = ("status", "converged", "iterations", "relaxation_tight")
"""The fields that every sweep returns."""


def solve_batches(
    model: Prepared,
    scenarios: Scenarios,
    wrt: tuple[str, ...],
    settings: Settings,
    fields: Collection[str] | None = None,
) -> tuple[Equilibrium, Prepared]:
    """The results, and the model with the routes that they needed and with some of them as anchors.

    Given `fields`, any others but those of `ALWAYS` and `details` may be missing or incomplete.
    """
    sweep = (_DeviceSweep if on_accelerator() else _Sweep)(scenarios, wrt, settings, fields)
    waiting, from_cold = np.ones(scenarios.count, bool), np.zeros(scenarios.count, bool)
    if model.start is not None and has_path(model.game):
        sample = np.sort(np.random.default_rng(0).permutation(scenarios.count)[: _room(model) - 1])
        model, waiting[sample] = sweep.anchor(model, sample), False
    for _ in range(_MAX_GROWTH):
        missing = np.flatnonzero(~waiting & (sweep.status == Status.ROUTES_MISSING))
        if len(missing):
            known, examples = len(model.routing.routes), missing[:: -(-len(missing) // _EXAMPLES)]
            model = sweep.widen(model, examples)
            if len(model.routing.routes) > known:
                waiting[missing], from_cold[missing] = True, False
            else:  # No route was lacking: the steps were lost.
                sweep.give_up(examples[from_cold[examples]])
                sweep.solve(replace(model, start=None, anchors=None), missing[~from_cold[missing]])
                from_cold[missing] = True
        elif not waiting.any():
            break
        sweep.solve(model, np.flatnonzero(waiting))
        waiting[:] = False
    return sweep.result, model


def _room(model: Prepared) -> int:
    """How many anchors to keep."""
    if model.anchors is not None:
        return len(model.anchors.states)
    return min(_ANCHORS, max(_ANCHOR_NUMBERS // Layout.of(model.game).size, 2))


class _Sweep:
    """One call's scenarios, and the arrays that their results are written into."""

    result: Equilibrium

    def __init__(
        self, scenarios: Scenarios, wrt: tuple[str, ...], settings: Settings, fields: Collection[str] | None
    ) -> None:
        self.scenarios, self.wrt, self.settings, self.lock = scenarios, wrt, settings, Lock()
        self.steps, self.status = np.zeros((2, scenarios.count), np.int32)
        self.devices, self.fields = tuple(jax.local_devices()), fields

    def anchor(self, model: Prepared, rows: np.ndarray) -> Prepared:
        """Solve these scenarios, and return the model with them and its own as anchors."""
        assert model.start is not None
        point = Point(*(np.repeat(a, 1 + len(rows), axis=1) for a in model.start))

        def keep(here: np.ndarray, state: Point) -> None:
            for whole, part in zip(point, state, strict=True):
                whole[:, 1 + np.searchsorted(rows, here)] = part[:, : len(here)]

        def by_period(p: Parameters) -> Parameters:
            return model.game.horizon.by_period(p.in_lanes())

        own = np.array([Status.CONVERGED])
        if model.anchors is None:
            model = replace(
                model, anchors=Anchors.of(_room(model), by_period(model.parameters), model.start, own)
            )
        self.solve(model, rows, keep)
        p = jax.tree.map(lambda *a: np.concatenate(a, axis=-1), model.parameters, self.scenarios.lanes(rows))
        on_its_routes = (self.status[rows] == Status.ROUTES_MISSING) & (np.abs(point.x[:, 1:]).max(0) < 1e3)
        status = np.append(own, np.where(on_its_routes, Status.CONVERGED, self.status[rows]))
        return replace(model, anchors=Anchors.of(_room(model), by_period(p), point, status))

    def solve(self, model: Prepared, rows: np.ndarray, keep: Any = None) -> None:
        """Solve these scenarios on the model's routes. `keep` is shown each block's rows and last point."""
        variables, periods = Layout.of(model.game).size, model.game.horizon.periods
        if model.anchors is None:
            return self._pass(
                model, NEWTON_METHOD, model.start, rows, block_width(variables, periods, True, False), keep
            )
        self._pass(model, PATH_METHOD, model.anchors, rows, queue_width(variables, periods, alone=True), keep)
        stalled = rows[((self.status == Status.STALLED) | wants_real_flows(model.game, self.result))[rows]]
        return self._pass(model, NEWTON_METHOD, None, stalled, turn_width(variables, 0, periods), keep)

    def give_up(self, rows: np.ndarray) -> None:
        """Mark these scenarios as stalled."""
        self.status[rows] = self.result.status[rows] = Status.STALLED

    def widen(self, model: Prepared, rows: np.ndarray) -> Prepared:
        """The model with the shortest routes at these scenarios' costs."""
        game, p, routing = model.game, self.scenarios.lanes(rows).in_lanes().roads, model.routing
        flows, station_flows, queue_min, prices = (
            np.swapaxes(getattr(self.result, name)[rows], 0, -1).reshape(-1, len(p.ev_share))
            for name in _COSTS
        )
        traffic = game.roads.traffic
        station_cost = traffic.station_delay_cost(station_flows, p) + queue_min * p.value_of_time[None] / 60
        costs = traffic.costs(flows, station_cost, p, game.to_suppliers(prices))
        return model.with_routes(routing.extended(routing.routes, jax.device_get(costs), p), 1.2)

    def _pass(
        self, model: Prepared, method: Method, start: Start, rows: np.ndarray, width: int, keep: Any
    ) -> None:
        if not len(rows):
            return
        size, solve = width * len(self.devices), _compiled(self.wrt, self.devices)
        shared = method, model.game, *jax.device_put((model.parameters, start)), self.settings

        def block(here: np.ndarray) -> None:
            p = self.scenarios.lanes(np.pad(here, (0, size - len(here)), mode="edge"))
            with jax.enable_x64(True):  # A thread does not inherit the caller's context.
                result = jax.tree.map(np.asarray, solve(shared, p))
            self._store(here, result)
            if keep:
                keep(here, result._state)

        blocks = np.array_split(rows, -(-len(rows) // size))
        # Spare threads pack and store blocks while the others are solved.
        with ThreadPoolExecutor(3 * cores() // 2 if len(self.devices) == 1 else 2) as pool:
            try:
                list(pool.map(block, blocks))
            except BaseException:
                pool.shutdown(cancel_futures=True)
                raise

    def _store(self, rows: np.ndarray, block: Equilibrium) -> None:
        block = replace(block, _state=None)
        with self.lock:
            if not hasattr(self, "result"):
                self.result = jax.tree.map(
                    lambda a: np.empty((self.scenarios.count, *a.shape[:-1]), a.dtype), block
                )
        for whole, part in zip(jax.tree.leaves(self.result), jax.tree.leaves(block), strict=True):
            whole[rows] = part.transpose(-1, *range(part.ndim - 1))[: len(rows)]
        self.steps[rows] += block.iterations[: len(rows)]
        self.result.iterations[rows] = self.steps[rows]
        self.status[rows] = block.status[: len(rows)]


class _DeviceSweep(_Sweep):
    """A sweep on accelerators, where one program starts, regroups and rescues a block's scenarios."""

    def solve(self, model: Prepared, rows: np.ndarray, keep: Any = None) -> None:
        if not len(rows):
            return
        mesh = jax.sharding.Mesh(self.devices, ("rows",))
        rest = copy_to_all((model.parameters, model.anchors or model.start, self.settings), mesh)
        shared = NEWTON_METHOD, resident(model.game, mesh), *rest
        directions = max(len(self.wrt), len(model.game.grid.market.bus)) if self.wrt else 0
        widest = lane_width(Layout.of(model.game).size * (1 + directions // 8))
        with ThreadPoolExecutor(1) as pool:  # It stores one block while the next is solved.
            stored = pool.submit(lambda: None)
            for hands, width in deal(rows, len(self.devices), widest):
                block = block_solver(self.wrt, mesh)(shared, send(self.scenarios, hands, width, mesh))
                stored.result()
                stored = pool.submit(self._fetch, hands, block, keep)
            stored.result()

    def _fetch(self, hands: list[np.ndarray], block: Equilibrium, keep: Any) -> None:
        rows, count = np.concatenate(hands), self.scenarios.count
        self.status[rows] = np.concatenate([part for _, part in fetch(block.status, hands)])
        names = {*(vars(block) if self.fields is None else self.fields), *ALWAYS, "details"} - {"_state"}
        if np.any(self.status[rows] == Status.ROUTES_MISSING):
            names.update(_COSTS)
        wanted = {name: getattr(block, name) for name in names}
        for array in jax.tree.leaves(wanted):
            array.copy_to_host_async()

        known = vars(self.result) if hasattr(self, "result") else dict.fromkeys(vars(block))
        new = {name: field for name, field in wanted.items() if known[name] is None}
        known = known | jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), new)
        self.result = Equilibrium(**known)
        wholes = jax.tree.leaves({name: known[name] for name in wanted})
        for whole, array in zip(wholes, jax.tree.leaves(wanted), strict=True):
            for hand, part in fetch(array, hands):
                whole[hand] = part
        self.steps[rows] += self.result.iterations[rows]
        self.result.iterations[rows] = self.steps[rows]
        if keep:
            for (hand, x), (_, f) in zip(*(fetch(a, hands) for a in block._state), strict=True):
                keep(hand, Point(x.T, f.T))


@cache
def _compiled(wrt: tuple[str, ...], devices: tuple[Any, ...]) -> Any:
    """One block's solve, with its lanes shared out among the devices."""

    def run(shared: Any, p: Parameters) -> Equilibrium:
        method, game, safe, start, settings = shared
        return with_price_derivatives(
            partial(solve_lanes, method, game, safe=safe, start=start, settings=settings), p, wrt
        )

    def sharded(shared: Any, laned: Any) -> Equilibrium:
        def on_device(shared: Any, laned: Any) -> Equilibrium:
            return _roll(run(shared, _roll(laned, 0, -1)), -1, 0)

        mesh, spec = jax.sharding.Mesh(devices, ("lanes",)), jax.sharding.PartitionSpec
        spread = jax.shard_map(
            on_device, mesh=mesh, in_specs=(spec(), spec("lanes")), out_specs=spec("lanes"), check_vma=False
        )
        return _roll(spread(shared, _roll(laned, -1, 0)), 0, -1)

    return block_jit(run if len(devices) == 1 else sharded)


def _roll(tree: Any, source: int, destination: int) -> Any:
    return jax.tree.map(lambda a: jax.numpy.moveaxis(a, source, destination), tree)
