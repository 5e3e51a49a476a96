"""Decide from a result's own numbers whether it is an equilibrium of a case."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from jaxeq.case import Case
from jaxeq.equilibrium import Equilibrium, Status
from jaxeq.errors import InputError
from jaxeq.exact.certificate.bound import has_potential, lower_bound
from jaxeq.exact.certificate.claim import DayClaim, Malformed
from jaxeq.exact.certificate.claimed_routes import read_routes
from jaxeq.exact.certificate.recover import recover_routes
from jaxeq.exact.certificate.verdict import Certificate, Check
from jaxeq.exact.conditions.day import Day
from jaxeq.exact.conditions.finding import Finding
from jaxeq.exact.conditions.market_checks import market_findings, regrets, stationarity
from jaxeq.exact.conditions.road_checks import Wardrop, station_findings
from jaxeq.exact.milp.methods import solve
from jaxeq.exact.milp.options import check_limits, refusal
from jaxeq.exact.programs.clock import Clock, NoAnswer, Progress
from jaxeq.exact.programs.program import DOLLARS

MAX_MILP_LINES, MAX_MILP_GROUPS = 250, 500
"""The most lines and groups of drivers, added over the periods, for which `certify` solves the MILP."""

_MILP_TOLERANCE = 1e-3  # $/kWh
# Of the tolerance: a gap in the potential that is not worth narrowing, on a small feeder and on a large one.
_SHARP, _SHARP_ENOUGH = 1e-4, 0.1
_COMPARED = ("prices", "elastic_mw", "charging_mw", "link_flows", "station_flows", "voltages")


def certify(
    case: Case,
    result: Equilibrium,
    *,
    tolerance: float = 1e-4,
    time_limit: float = 120.0,
    milp: bool = True,
    progress: Progress | None = None,
    _relaxed: Callable[[], Equilibrium] | None = None,
) -> Certificate:
    """Recompute every equilibrium condition from the result. Its status and its residual are ignored.

    Args:
        tolerance: On each scaled violation; docs/certificate.md gives the scales.
        time_limit: Seconds for the parts that search: routes if the result has none, the bound, the MILP.
        milp: Whether to solve the case as a MILP too, and give the distance to that answer.
        progress: Called with one line of text at a time.
        _relaxed: Finds the cone model's answer, round which to bound the potential of a local optimum.
    """
    if not isinstance(result, Equilibrium):
        raise InputError(f"certify takes the Equilibrium of a coupled solve, not {type(result).__name__}.")
    check_limits(tolerance, time_limit)
    audit = _Audit(case, tolerance, Clock(time_limit, progress))
    try:
        claim = DayClaim(audit.day, result)
    except Malformed as fault:
        audit.judge(Finding("well_formed", np.inf, str(fault)))
        return audit.certificate()
    audit.judge(Finding("well_formed", 0.0, "every field has this case's shape and finite values"))
    audit.check_market(claim)
    audit.bracket_potential(claim, audit.check_drivers(claim, result), _relaxed)
    if audit.local:
        audit.skip("milp_distance", "the MILP solves the cone model, which is loose here")
    elif milp:
        audit.compare_with_milp(claim, progress)
    else:
        audit.skip("milp_distance", "not asked for")
    return audit.certificate()


class _Audit:
    """The checks of one call, as they are made."""

    def __init__(self, case: Case, tolerance: float, clock: Clock) -> None:
        self.case, self.tolerance, self.clock = case, float(tolerance), clock
        self.day = day = Day(case)
        self.lines, self.groups = day.periods * day.powers[0].lines, day.periods * day.traffics[0].groups
        self.local = False  # whether only the AC equations make the point optimal
        self.checks: list[Check] = []
        self.reasons: list[str] = []
        self.bracket: tuple[float, float] | None = None
        self.distance: dict[str, float] | None = None
        self.regrets: tuple[float, ...] | None = None

    def certificate(self) -> Certificate:
        return Certificate(
            certified=not self.reasons,
            tolerance=self.tolerance,
            checks=tuple(self.checks),
            reasons=tuple(self.reasons),
            potential_bracket=self.bracket,
            milp_distance=self.distance,
            regrets=self.regrets,
            local=self.local,
        )

    def judge(self, *findings: Finding, limit: float | None = None) -> None:
        limit = limit or self.tolerance
        for finding in findings:
            passed = bool(finding.value <= limit)
            self.checks.append(
                Check(finding.name, "proved", float(finding.value), limit, passed, finding.text)
            )
            if not passed:
                self.reasons.append(f"{finding.name}: {finding.text}")

    def skip(self, name: str, why: str) -> None:
        self.checks.append(Check(name, "not run", None, self.tolerance, None, why))

    def check_market(self, claim: DayClaim) -> None:
        self.clock.say("checking the market")
        day, by_period = self.day, []
        for period in claim.periods:
            *findings, optimality = market_findings(period.power, period.dispatch)
            if optimality.value > self.tolerance and self.case.grid.power_flow == "ac":
                under_ac = stationarity(period.power, period.dispatch, ac=True)
                if under_ac.value <= self.tolerance:
                    self.local, optimality = True, under_ac
            by_period.append([*findings, optimality, period.coupling()])
        self.judge(*day.worst(by_period), *claim.replies.findings())
        slacks = [(period.tightness(), period.tight_mva) for period in claim.periods]
        t = int(np.argmax([slack.value / limit for slack, limit in slacks]))
        self.judge(replace(slacks[t][0], text=day.during(t, slacks[t][0].text)), limit=slacks[t][1])
        own = day.hours * sum(regrets(period.power, period.dispatch) for period in claim.periods)
        by_units = np.bincount(day.plant.owner, claim.replies.regrets, len(self.case.prosumers))
        self.regrets = tuple((DOLLARS * (own + by_units)).tolist())

    def check_drivers(self, claim: DayClaim, result: Equilibrium) -> Wardrop | None:
        self.clock.say("checking the drivers")
        day, wardrop = self.day, None
        self.judge(*day.worst([station_findings(p.traffic, p.flows, p.queues) for p in claim.periods]))
        try:
            if result.routes is None:
                journeys = recover_routes(claim, self.tolerance, self.clock)
            else:
                journeys = read_routes(day, result.routes)
        except Malformed as fault:
            self.judge(Finding("route_flows", np.inf, str(fault)))
        except NoAnswer as stop:
            why = f"the result has no routes, and the search for some ended as {stop.status.word}"
            self.skip("route_flows", why)
            self.reasons.append(f"route_flows: not proved, as {why}")
        else:
            wardrop = Wardrop(claim.choices, journeys)
            carried = [[period.carried_by(j)] for period, j in zip(claim.periods, journeys, strict=True)]
            self.judge(*day.worst(carried), *wardrop.findings())
        if wardrop is None:
            for name in (
                "demand",
                "wardrop_gap",
                "driver_regret",
                *["choice_shares"][: int(day.spread.any())],
            ):
                self.skip(name, "it needs route flows")
        self.judge(claim.reported(wardrop))
        return wardrop

    def bracket_potential(
        self, claim: DayClaim, wardrop: Wardrop | None, relaxed: Callable[[], Equilibrium] | None
    ) -> None:
        figures = claim.figures(wardrop)
        if not has_potential(self.day):
            self.skip("potential_gap", "with time weights the game has no potential")
            return
        if "potential" not in figures:
            self.skip("potential_gap", "it needs route flows")
            return
        self.clock.say("bounding the potential")
        own = float(figures["potential"])
        size = max(abs(own), float(abs(figures["travel_cost"]) + abs(claim.money + figures["utility"])))
        margin = (_SHARP if self.lines <= MAX_MILP_LINES else _SHARP_ENOUGH) * self.tolerance * size
        # The bound holds round any point, and is closest round the cone model's best.
        centre, best = claim, own
        if (self.local or claim.relaxation_gap) and relaxed:
            with suppress(Malformed):
                centre = DayClaim(self.day, relaxed())
                best = float(centre.figures(None).get("potential", centre.given["potential"]))
        try:
            lower = lower_bound(centre, self.clock, best - margin)
        except NoAnswer as stop:
            self.skip("potential_gap", f"the search for a bound ended as {stop.status.word}")
            return
        if not np.isfinite(lower):
            self.skip("potential_gap", "no finite bound was found")
            return
        # A point that breaks a limit, even within the tolerance, can lie below every feasible one.
        self.bracket = (min(lower, own), own)
        side = "above its lower bound" if own >= lower else "below that of any feasible point"
        text = f"the potential is ${abs(own - lower):.3g} {side}"
        excess = abs(own - lower) / size
        self.local |= centre is not claim and excess > self.tolerance and self.case.grid.power_flow == "ac"
        if not self.local:
            self.judge(Finding("potential_gap", excess, text))
        else:
            self.checks.append(Check("potential_gap", "bound", excess, self.tolerance, None, text))
        if claim.relaxation_gap is not None and (centre is not claim or claim.relaxation_gap):
            least = own - best
            error = max(claim.relaxation_gap - abs(own - lower), least - claim.relaxation_gap, 0.0)
            said = f"relaxation_gap is given as ${claim.relaxation_gap:.6g} and is ${least:.6g}"
            self.judge(Finding("relaxation_gap", error / size, said))

    def compare_with_milp(self, claim: DayClaim, progress: Progress | None) -> None:
        if part := refusal("milp", self.case):
            self.skip("milp_distance", f"the MILP cannot take {part}")
            return
        if self.lines > MAX_MILP_LINES or self.groups > MAX_MILP_GROUPS:
            limits = f"{MAX_MILP_LINES} lines or {MAX_MILP_GROUPS} groups of drivers"
            self.skip("milp_distance", f"the MILP is too large, with more than {limits}")
            return
        try:
            other = solve(
                self.case, tolerance=_MILP_TOLERANCE, time_limit=self.clock.remaining(), progress=progress
            )
            status = Status(other.status)
        except NoAnswer as stop:
            status = stop.status
        if status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        if status is not Status.CONVERGED:
            self.skip("milp_distance", f"the MILP ended as {status.word}")
            return
        distance = {
            name: float(np.abs(getattr(other, name) - claim.given[name]).max(initial=0.0))
            for name in _COMPARED
        }
        self.distance = distance
        apart = distance["prices"]
        agrees = apart <= _MILP_TOLERANCE
        text = f"the MILP's prices are up to {apart:.1e} $/kWh away"
        if not agrees and not self.reasons:
            text += "; each point meets the conditions within its own tolerance"
        self.checks.append(Check("milp_distance", "approximate", apart, _MILP_TOLERANCE, agrees, text))
