"""Every JAX method on the seeded random cases, against Clarabel, an AC power flow and finite differences.

    python -m benches.agreement [--cases 200] [--workers 2]

This measures errors, not times. Each case is padded to the largest shapes of its size class, so that the
cases share four sets of compiled programs.
"""

import argparse
import multiprocessing
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import jax
import numpy as np

import jaxeq
from jaxeq.api.model import coupled_game
from jaxeq.engine.prepared import Prepared
from jaxeq.games.coupling import CoupledGame, MarketGame, RoadGame
from jaxeq.games.grid.building import market_of
from jaxeq.games.parameters import case_parameters
from jaxeq.games.roads.choices import Room
from tests.checks import derivative_errors, on_the_cone
from tests.reference import convex, power_flow
from tests.reference.random_cases import random_case

ROOMS = [
    Room(64, 16, 64, 512, 512, 8),
    Room(192, 24, 128, 1024, 2048, 15),
    Room(256, 32, 192, 2048, 3072, 22),
    Room(384, 48, 256, 3072, 3072, 31),
]


def padded_model(case, room):
    """What `jaxeq.prepare` gives, in the most general form and the largest shapes."""
    everyone = np.arange(len(case.prosumers))
    routing = coupled_game(case)[0]
    traffic, network = routing.game.traffic, routing.game.network
    general = {"supplier": case.station_owners(), "suppliers": len(everyone), "weighted": True}
    traffic = replace(traffic, links=replace(traffic.links, whole_power=None), **general)

    def pad(values, size, **how):
        return np.pad(
            values, [(0, size - len(values))] + [(0, 0)] * (values.ndim - 1), **(how or {"mode": "edge"})
        )

    sources, pairs, vertices = len(network.source_vertex), network.target.shape[1], 20
    links = len(case.roads.network.tail)
    network = replace(
        network,
        incoming=pad(pad(network.incoming.T, vertices, constant_values=links).T, 12),
        tail=pad(pad(network.tail.T, vertices).T, 12),
        gates=jax.tree.map(lambda column: pad(column, 2 * len(case.stations)), network.gates),
        target=network.target // sources * 2 * pairs + network.target % sources,
        weighted=True,
        **{
            name: pad(getattr(network, name), 2 * pairs)
            for name in ("source_vertex", "source_home", "source_weight")
        },
    )
    routing = replace(routing, game=RoadGame(traffic, network), room=room).with_routes(routing.routes, 1)
    market = market_of(case, everyone)
    lines = len(market.tree.parent)
    one_by_one = np.arange(lines, dtype=np.int32)[::-1, None]
    market = replace(market, tree=replace(market.tree, trunk=lines, levels=one_by_one))
    return jaxeq.Model(
        case, Prepared.of(routing, CoupledGame(routing.game, MarketGame(market)), case_parameters(case))
    )


def with_slope(solve, method):
    """The result, and its derivative along a rise in all loads and trips."""
    return jax.jvp(lambda s: solve(method, s), (1.0,), (1.0,))


def compare(seed):
    """The status beside Clarabel's, and this case's errors by name."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jaxeq.JaxeqWarning)
    case = on_the_cone(random_case(seed))
    model, reference = padded_model(case, ROOMS[seed % 4]), convex.solve(case)
    result = jax.device_get(model.solve())
    outcome, errors = (jaxeq.Status(result.status).word, reference.status), {}
    if not (result.converged and reference.converged):
        return outcome, errors

    cone = "tight" if result.relaxation_tight else "loose"
    errors[f"newton against Clarabel, {cone} cone, $/kWh"] = np.abs(result.prices - reference.prices).max()
    if result.relaxation_tight:
        errors["voltages against a power flow, p.u."] = np.abs(
            result.voltages - power_flow.voltages(case, result)
        ).max()
        if found := derivative_errors(model, seed):
            errors["derivatives against finite differences, relative"] = max(found.values())

    # At the equilibrium's own loads a limit may just bind, and the market's prices alone need not be unique.
    loads, scale = 0.9 * result.charging_mw, case.roads.demand_scale
    games = {
        "coupled": (
            lambda method, s: model.solve(method, load_scale=s, demand_scale=s * scale),
            ["splitting"],
        ),
        "market": (lambda method, s: model.share(s * loads, method, load_scale=s), ["splitting", "bidding"]),
        "roads": (
            lambda method, s: model.assign(result.prices, method, demand_scale=s * scale),
            ["projected-gradient"],
        ),
    }
    for game, (solve, methods) in games.items():
        best, best_slope = with_slope(solve, "newton")
        for method in methods if best.converged else ():
            got, slope = with_slope(solve, method)
            field, label = ("link_times", "gap") if game == "roads" else ("prices", "against newton, $/kWh")
            error = got.relative_gap if game == "roads" else np.abs(got.prices - best.prices).max()
            errors[f"{method}, {game}: {label}"] = float(error) if got.converged else np.inf
            ours, theirs = getattr(slope, field), getattr(best_slope, field)
            errors[f"{method}, {game}: gradient, relative"] = float(
                np.abs(ours - theirs).max() / (np.abs(theirs).max() + 1e-5)
            )
    return outcome, errors


def compare_all(seeds):
    return {seed: compare(seed) for seed in seeds}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=200)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    classes = [range(first, arguments.cases, 4) for first in (3, 2, 1, 0)]
    with ProcessPoolExecutor(arguments.workers, multiprocessing.get_context("spawn")) as pool:
        cases = {seed: found for part in pool.map(compare_all, classes) for seed, found in part.items()}

    print("| jaxeq | Clarabel | Cases |\n|---|---|---|")
    for (ours, theirs), count in Counter(outcome for outcome, _ in cases.values()).most_common():
        print(f"| {ours} | {theirs} | {count} |")
    print("\n| Error | Cases | Median | Three worst (seed) |\n|---|---|---|---|")
    for name in sorted({name for _, errors in cases.values() for name in errors}):
        found = [
            (np.nan_to_num(errors[name], nan=np.inf, posinf=np.inf), seed)
            for seed, (_, errors) in cases.items()
            if name in errors
        ]
        worst = ", ".join(f"{error:.1e} ({seed})" for error, seed in sorted(found, reverse=True)[:3])
        print(f"| {name} | {len(found)} | {np.median([error for error, _ in found]):.1e} | {worst} |")


if __name__ == "__main__":
    main()
