"""The solvers' own parts for days and classes: their linear systems, and the other methods and platforms."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxeq
from jaxeq.api.model import coupled_game
from jaxeq.numerics.chain import Chain
from jaxeq.numerics.kernels import twins_only
from jaxeq.solvers.problem import Problem
from tests.checks import close, on_the_cone
from tests.exact.small import small_classes, small_day
from tests.reference import days, power_flow


@pytest.mark.parametrize("twin", [False, True])
@pytest.mark.parametrize(("periods", "reach", "inner"), [(1, 1, 0), (2, 3, 2), (7, 2, 0), (7, 2, 3)])
def test_a_chain_solves_as_the_dense_matrix_does(periods, reach, inner, twin):
    rng, size, scenarios = np.random.default_rng(periods), 4 + inner, 3
    values = rng.normal(size=(2 * reach + 1, size, size, periods, scenarios))
    values[reach, range(size), range(size)] = 0  # Every pivot must be sought.
    rhs, later = rng.normal(size=(size, periods, scenarios)), np.arange(-reach, reach + 1)
    present = np.ones(values.shape[:3], bool)
    present[later != 0, :inner, :inner] = False
    values[~present] = 0

    def both_ways(values, rhs):
        chain = Chain(periods, periods * scenarios)
        chain.unknowns(inner, 3.0)
        chain.mark_inner()
        chain.unknowns(size - inner, np.geomspace(0.1, 10, size - inner)[:, None])
        k, row, column = np.nonzero(present)
        chain.add(row, column, values[present].reshape(len(k), -1), later[k])
        solve, rhs = chain.factor(), rhs.reshape(size, -1)
        return solve(rhs, False), solve(rhs, True), jax.vjp(lambda rhs: solve(rhs, False), rhs)[1](rhs)[0]

    with twins_only(twin):
        found = np.reshape(jax.jit(both_ways)(values, rhs), (3, size * periods, scenarios))
    apart = np.arange(periods)[None] - np.arange(periods)[:, None] == later[:, None, None]
    for s, matrix in enumerate(
        np.einsum("kijts,ktu->sitju", values, apart).reshape(scenarios, size * periods, -1)
    ):
        expected = [np.linalg.solve(m, rhs[..., s].ravel()) for m in (matrix, matrix.T, matrix.T)]
        close(found[..., s], expected, 1e-9, 1e-9)


@pytest.mark.both_paths
@pytest.mark.parametrize("case", [small_day(), small_classes()], ids=["day", "classes"])
def test_a_days_newton_system_is_its_jacobians(case):
    (_, game, p), rng = coupled_game(case), np.random.default_rng(0)

    @jax.jit
    def residuals(game, p):
        problem = Problem.of(game, p)
        x, rhs = (
            problem.guess() + rng.uniform(0.01, 0.05, problem.lower.shape),
            rng.normal(size=problem.lower.shape),
        )
        bounded = jax.numpy.isfinite(problem.lower) | jax.numpy.isfinite(problem.upper)
        diagonal = jax.numpy.where(bounded, 10 ** rng.uniform(-2, 2, x.shape), 1e-14)
        solve, along = problem.factor(x, diagonal), jax.linearize(lambda x: problem.point(x).f, x)[1]
        forward, backward = solve(rhs, 1e-12), solve(rhs, 1e-12, transpose=True)
        return along(forward) + diagonal * forward - rhs, jax.vjp(along, x)[1](backward)[
            0
        ] + diagonal * backward - rhs

    close(residuals(game, p), 0, 1e-7)


@pytest.mark.long
def test_splitting_solves_a_day_with_plant_and_classes():
    case = on_the_cone(small_classes())
    result = jaxeq.solve(case, "splitting", history=True)
    close(result.prices, days.solve(case).prices, 2e-5)
    close(result.history["prices"][-1], result.prices, 1e-9)


def _out_of_reach():
    case = small_classes()
    return replace(case, stations=case.stations[1:])


@pytest.mark.parametrize(
    ("solve", "words"),
    [
        (lambda: jaxeq.solve(small_day(), "best-response"), "best-response does not take periods"),
        (
            lambda: jaxeq.assign(small_day(), method="projected-gradient"),
            "projected-gradient does not take periods",
        ),
        (lambda: jaxeq.share(small_day(), 0.1, "bidding", proximal=False), "only with `proximal=True`"),
        (lambda: jaxeq.share(small_day(), np.ones((2, 2))), "a row of them for each period"),
        (lambda: jaxeq.solve(_out_of_reach()), "no station for the class low"),
    ],
)
def test_what_cannot_be_solved_is_refused_by_name(solve, words):
    with pytest.raises(jaxeq.InputError, match=words):
        solve()


def test_a_day_exports_for_cuda_without_the_host():
    model = jaxeq.prepare(on_the_cone(small_classes()))
    solve = jax.vmap(lambda mwh: model.solve(battery_energy_mwh=mwh).potential)
    text = jax.export.export(jax.jit(solve), platforms=["cuda"])(np.ones(2)).mlir_module()
    assert "stablehlo.while" in text
    assert not any(word in text for word in ("callback", "lapack", "@jaxeq_"))


@pytest.mark.parametrize("tied", [False, True])
def test_a_days_sunny_hour_is_a_real_power_flow(tied):
    hour = jaxeq.load("ieee33-sunny")
    battery = jaxeq.Battery(name="B", prosumer="P1", energy_mwh=0.1, power_mw=0.1)
    periods = jaxeq.Periods(profiles={"renewable_mw_factor": [0.3, 1.0]})
    case = replace(hour, periods=periods, batteries=[battery] * tied)
    result = jaxeq.solve(case)
    assert result.relaxation_tight
    close(result.relaxation_gap, result.potential - days.solve(case).potential, 0.01)
    assert result.relaxation_gap > 10
    noon = jax.tree.map(lambda a: a[1] if np.ndim(a) else a, replace(result, routes=None))
    close(noon.voltages, power_flow.voltages(hour, noon), 1e-6)
