"""Hosting capacities of random hours and days, against CVXPY's verdict on either side of each.

Run as `python -m benches.hosting`.
"""

from collections import Counter
from dataclasses import replace

import jax

import jaxeq
from benches import common
from benches.common import clock, header, row, verdict
from tests.reference import days
from tests.reference.random_cases import random_case
from tests.reference.random_days import random_classes, random_day

MARGIN = 2e-4  # twice the accuracy that is promised, as Clarabel has its own


def agreement(quick):
    """Clarabel must meet the cone model's constraints just below each limit, and refute them just above."""
    header("Cases", "Statuses", "Confirmed", "Undecided by Clarabel", "Contradicted")
    wrong = 0
    for name, make in (("hours", random_case), ("days", random_day), ("classes", random_classes)):
        statuses, verdicts = Counter(), Counter()
        for seed in range(2 if quick else 12):
            case, of = make(seed), "charge_kwh" if seed % 2 else "ev_share"
            case = replace(case, grid=replace(case.grid, power_flow="cone"))
            try:
                answer = jaxeq.hosting(case, of=of)
            except jaxeq.InputError:  # Its profiles give that override outright.
                continue
            statuses[answer.status] += 1
            if answer.status in ("found", "no_limit"):
                verdicts[judge(case, answer)] += 1
            jax.clear_caches()
        wrong += verdicts["contradicted"]
        listed = ", ".join(f"{count} {word}" for word, count in statuses.items())
        row(name, listed, *(verdicts[word] for word in ("confirmed", "undecided", "contradicted")))
    print("\n" + verdict(f"{wrong} limits are contradicted; none may be", not wrong))


def judge(case, answer):
    expected = {1 - MARGIN: "converged"} | ({1 + MARGIN: "infeasible"} if answer.status == "found" else {})
    found = [days.feasibility(case.with_overrides(**{answer.of: share * answer.limit})) for share in expected]
    if any(word not in (wanted, "failed") for word, wanted in zip(found, expected.values(), strict=True)):
        return "contradicted"
    return "undecided" if "failed" in found else "confirmed"


def draws(quick):
    """The limits of many draws of ieee33-4's loads and sun, once the first run has compiled."""
    model, count = jaxeq.prepare("ieee33-4"), 16 if quick else 1000
    sampling = jaxeq.Sampling(uniform={"load_scale": (0.5, 1.5), "renewable_mw": (0, 4)}, draws=count)
    (_, first), (answer, seconds) = (clock(lambda: jaxeq.hosting(model, sampling)) for _ in range(2))
    print(f"{count:,} limits in {seconds:.1f} s, or {first:.1f} s at first: {dict(Counter(answer.status))}")


if __name__ == "__main__":
    common.main(__doc__, {"agreement": agreement, "draws": draws}, ("cvxpy", "clarabel"))
