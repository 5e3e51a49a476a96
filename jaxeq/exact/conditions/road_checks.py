"""The drivers' conditions, measured against the whole network with the true delays."""

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from jaxeq.exact.conditions.choice_costs import Choices
from jaxeq.exact.conditions.finding import Finding, worst
from jaxeq.exact.conditions.road_arrays import VEHICLES, RouteSet, Traffic

_NOBODY = 1e-5  # of all trips: the demand against which a group is judged in a period where it has none
_LEAST_SHARE = 1e-30  # stands in for a share of 0, which has no logarithm


@dataclass(frozen=True)
class Journeys:
    """The routes that are driven in one period."""

    routes: RouteSet
    flows: np.ndarray  # [routes]
    own: np.ndarray  # [routes] the period to which the drivers belong


class Wardrop:
    """What these journeys cost, beside the best choices that exist.

    Arrays are [periods, groups], by the drivers' own period. Under a logit, a cost includes spread ·
    ln(share), so the excess over the best is the spread times the divergence from the logit's shares.
    """

    def __init__(self, choices: Choices, journeys: list[Journeys]) -> None:
        self.choices, self.day, day = choices, choices.day, choices.day
        own = np.concatenate([driven.own for driven in journeys])
        group = np.concatenate([driven.routes.group for driven in journeys])
        flows = np.concatenate([driven.flows for driven in journeys])
        period = np.repeat(np.arange(day.periods), [driven.routes.size for driven in journeys])
        shift = day.shift_cost[own, group] * np.abs(period - own)

        def add_up(values: np.ndarray) -> np.ndarray:
            sums = np.zeros(day.demand.shape)
            np.add.at(sums, (own, group), flows * values)
            return sums

        def costs(unsigned: bool) -> np.ndarray:
            return shift + np.concatenate(
                [
                    j.routes.weight * j.routes.costs(s.waits, np.abs(s.prices) if unsigned else s.prices)
                    for j, s in zip(journeys, choices.searches, strict=True)
                ]
            )

        self.carried, self.paid = add_up(np.ones(len(flows))), add_up(costs(False))  # $1,000
        # Negative prices can cancel a cost. Its parts still give it a size.
        self.size = np.abs(add_up(costs(True)))
        self.shifting = float(flows @ shift)  # $1,000
        self.entropy = 0.0  # $1,000: the spreads' part of the potential
        self.mixing = np.zeros(day.demand.shape)  # $1,000: Σ flow · spread · ln(share)
        self._shares: list[Finding] = []
        station = np.concatenate([driven.routes.station for driven in journeys])
        for s in range(day.periods) if day.spread.any() else ():
            here, (near, menu) = own == s, choices.menu(s)
            taken = np.zeros(menu.shape)
            np.add.at(taken, (group[here], period[here] - near[0], station[here]), flows[here])
            self._weigh_logit(s, near, menu, taken)

    def _weigh_logit(self, s: int, near: np.ndarray, menu: np.ndarray, taken: np.ndarray) -> None:
        """A share may miss the logit's by a little, or by what a little change in its cost would cause."""
        day, traffic = self.day, self.day.traffics[s]
        groups = np.flatnonzero((day.spread > 0) & (self.carried[s] > 0))
        spread, carried, taken = day.spread[groups, None, None], self.carried[s, groups], taken[groups]
        shares = taken / carried[:, None, None]
        self.entropy += float((spread * (xlogy(taken, VEHICLES * taken) - taken)).sum())
        self.mixing[s, groups] = (spread * xlogy(taken, shares)).sum(axis=(1, 2))
        above = menu[groups] - self.choices.least[s, groups, None, None]
        logit, size = np.exp(-above / spread), np.maximum(self.size[s, groups] / carried, 1e-9)
        in_cost = np.abs(above + spread * np.log(np.maximum(shares, _LEAST_SHARE))) / size[:, None, None]

        def describe(k: int) -> str:
            g, t, c = place = np.unravel_index(k, shares.shape)
            when = f" in the period `{day.labels[near[t]]}`" * bool(near[t] != s)
            return (
                f"{traffic.group_name(groups[g])} choose {traffic.choice_name(int(c))}{when} with a share of "
                f"{shares[place]:.6g}, where the logit gives {logit[place]:.6g}"
            )

        missed = np.minimum(np.abs(shares - logit), in_cost)
        self._shares.append(worst("choice_shares", missed.ravel(), describe))

    @property
    def gaps(self) -> np.ndarray:
        """[periods] (Σ flow · cost − Σ demand · least cost) / Σ flow · cost."""
        paid = np.abs(self.paid.sum(axis=1))
        excess = (self.paid + self.mixing - self.day.demand * self.choices.least).sum(axis=1)
        return np.divide(
            excess, paid, out=np.zeros(len(paid)), where=(paid > 0) & self.day.demand.any(axis=1)
        )

    @property
    def relative_gap(self) -> float:
        """The worst period's."""
        return float(self.gaps[np.argmax(np.abs(self.gaps))])

    def findings(self) -> list[Finding]:
        """Demand is met, and no group pays more than it must."""
        shares = [self.day.worst([[finding] for finding in self._shares])[0]] if self._shares else []
        return self.day.worst([self._findings(s, gap) for s, gap in enumerate(self.gaps)]) + shares

    def _findings(self, s: int, gap: float) -> list[Finding]:
        traffic, carried = self.day.traffics[s], self.carried[s]
        name, demand = traffic.group_name, traffic.demand
        unit = np.where(demand > 0, demand, _NOBODY * traffic.flow_scale)
        excess = (self.paid[s] + self.mixing[s] - carried * self.choices.least[s]) * (demand > 0)
        each, missing = excess / np.maximum(carried, 1e-9 * unit), carried - demand
        return [
            worst(
                "demand",
                missing / unit,
                lambda g: f"{name(g)} miss their demand by {abs(missing[g]) * VEHICLES:.3g} veh/h",
            ),
            Finding("wardrop_gap", abs(gap), f"the relative gap over the whole network is {gap:.3g}"),
            worst(
                "driver_regret",
                excess / np.maximum(self.size[s], 1e-9 * unit),
                lambda g: f"{name(g)} could save ${each[g]:.3g} each",
            ),
        ]


def station_findings(traffic: Traffic, flows: np.ndarray, queues: np.ndarray) -> list[Finding]:
    """No station exceeds its capacity, and only a full one has a queue. `flows` is [elements]."""
    first = traffic.links
    spare = traffic.station_capacity - flows[first:]
    share = spare / traffic.delay.capacity[first:]
    relative = queues / np.maximum(traffic.delay.at(flows)[first:], traffic.per_minute)
    return [
        worst(
            "station_capacity",
            np.minimum(share, 0.0),
            lambda c: f"{traffic.element_name(first + c)} has {spare[c] * VEHICLES:.3g} veh/h to spare",
        ),
        worst(
            "station_queues",
            np.minimum(relative, np.maximum(share, 0.0)),
            lambda c: (
                f"{traffic.element_name(first + c)} has a queue of {queues[c] / traffic.per_minute:.3g} min "
                f"and {spare[c] * VEHICLES:.3g} veh/h to spare"
            ),
        ),
    ]
