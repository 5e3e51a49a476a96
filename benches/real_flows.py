"""Loose cones, against Ipopt and PYPOWER. Run as `python -m benches.real_flows [SECTION ...]`."""

import itertools
from collections import Counter

import numpy as np

import jaxeq
from benches import common
from benches.common import CORES, clock, header, row, verdict
from benches.sweeps import draws
from tests.checks import on_the_cone
from tests.reference.loose_cases import KINDS, loose_case

FIRST_SEED = 1000  # The solver's starts were chosen on seeds below 200.


def agreement(quick):
    """Ipopt solves the market at the loads that jaxeq's drivers choose."""
    common.require("casadi", "pypower")
    from tests.reference import power_flow
    from tests.reference.ac import AcMarket, market_cost

    counts, worst = {kind: Counter() for kind in KINDS}, 0.0
    for seed in range(FIRST_SEED, FIRST_SEED + (3 if quick else 270)):
        case, count = loose_case(seed), counts[KINDS[seed % 5]]
        cone = jaxeq.solve(on_the_cone(case), throw=False)
        if not cone.converged or cone.relaxation_tight:
            continue
        result = jaxeq.solve(case, throw=False)
        peer = AcMarket(case).solve(case, result.charging_mw)
        real = bool(result.converged and result.relaxation_tight)
        error = np.abs(result.voltages - power_flow.voltages(case, result)).max() if real else 0.0
        worst = max(worst, error)
        if peer.solved:
            excess = float(market_cost(case, result) - peer.cost)
            count.update(cases=1, real=real, cheap=real and excess <= 0.01, cheaper=real and excess < -0.01)
    total = sum(counts.values(), Counter())
    header("Reason", "Loose, and solved by Ipopt", "Real flows", "No dearer than Ipopt", "Cheaper")
    for kind, count in (counts | {"all": total}).items():
        row(kind, *(int(count[key]) for key in ("cases", "real", "cheap", "cheaper")))
    print(f"\nOf all results called tight, the largest error in a voltage is {worst:.1e} p.u.")
    met = total["real"] >= 0.99 * total["cases"] and total["cheap"] >= 0.95 * total["cases"] and worst <= 1e-6
    print(verdict("99% real, 95% no dearer within $0.01, voltages to 1e-6", met))


def speed(quick):
    common.require("casadi")
    from tests.reference.ac import AcMarket

    count, sample, rounds = (16, 2, 1) if quick else (2048, 24, 5)
    seeds, case = itertools.count(), jaxeq.load("ieee33-4")
    models = [jaxeq.prepare(each) for each in (case, on_the_cone(case), "ieee33-sunny")]
    market = AcMarket(models[2].case)

    def turn():
        tight, loose = (
            draws(models[k].case, count, spread, seed=next(seeds)) for k, spread in ((0, 0.2), (2, 0.1))
        )
        seconds = [clock(lambda model=model: model.sweep(**tight))[1] for model in models[:2]]
        result, ours = clock(lambda: models[2].sweep(**loose))
        cases = [models[2].case.with_overrides(**{k: v[i] for k, v in loose.items()}) for i in range(sample)]
        theirs = np.mean(
            [market.solve(*each).seconds for each in zip(cases, result.charging_mw, strict=False)]
        )
        real = np.mean(result.relaxation_tight & (result.relaxation_gap > 0))
        return seconds[0] / seconds[1], theirs / CORES / (ours / count), count / ours, real

    slower, ratio, rate, real = np.median([turn() for _ in range(rounds + 1)][1:], axis=0)
    print(
        verdict(
            f'A tight sweep takes {slower:.2f} times as long as with "cone"; at most 1.05', slower <= 1.05
        )
    )
    print(f"ieee33-sunny within ±10%: {rate:,.0f} scenarios/s, of which {real:.1%} go from loose to real.")
    print(
        verdict(
            f"That is {ratio:.1f} times Ipopt on the market alone, on every core; at least 10", ratio >= 10
        )
    )


if __name__ == "__main__":
    common.main(__doc__, {"agreement": agreement, "speed": speed}, ("casadi", "pypower"))
