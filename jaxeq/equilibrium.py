"""What solvers return. Every result is an immutable pytree whose arrays keep the input's order.

Over a day, each field by item and `import_mw` have a period axis in front. Sums of money, and `objective`,
are over all periods, and the evidence is the worst period's. A field of what the case lacks is None.
"""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

from jaxeq.pytrees import catch_up, register

Array = Any  # NumPy from eager solves and sweeps, JAX from `Model.solve`


class Status(IntEnum):
    """How a solve ended. Only `CONVERGED` is an answer. In JSON a status is its name in lower case."""

    CONVERGED = 0
    INFEASIBLE = 1
    ROUTES_MISSING = 2
    ITERATION_LIMIT = 3
    STALLED = 4
    INVALID_INPUT = 5
    CYCLE = 6
    TIME_LIMIT = 7
    INTERRUPTED = 8

    @classmethod
    def _missing_(cls, value: Any) -> "Status | None":
        """`Status(result.status)` takes the scalar arrays that results hold."""
        return cls(int(value)) if getattr(value, "shape", None) == () else None

    @property
    def word(self) -> str:
        """The status as JSON and CSV files spell it."""
        return self.name.lower()

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The solve converged.",
    Status.INFEASIBLE: "No flows meet all the limits. Widen a limit, or lower the load.",
    Status.ROUTES_MISSING: (
        "Drivers would take a route that the model lacks. Add it with `model.cover(...)`, "
        "or use `jaxeq.solve` or `model.sweep`, which do so themselves."
    ),
    Status.ITERATION_LIMIT: "The solver ran out of steps. Raise `max_steps`, or try another method.",
    Status.STALLED: "The solver stopped making progress. Loosen the tolerance, or try another method.",
    Status.INVALID_INPUT: "A parameter is not finite or is out of its range. Check the scenario's values.",
    Status.CYCLE: "The players' responses repeat without settling. Use `splitting` or `newton`.",
    Status.TIME_LIMIT: "Time ran out before the accuracy was reached. Raise `time_limit`, or use `newton`.",
    Status.INTERRUPTED: "The solve was interrupted.",
}


@register
@dataclass(frozen=True, eq=False, kw_only=True)
class Routes:
    """Routes in use, with their flows. Link flows are unique; their split into routes is not."""

    pair: Array  # [routes] position in the trip table
    station: Array  # [routes] position of the station used; -1 for drivers who do not stop
    flow: Array  # [routes] veh/h
    starts: Array  # [routes + 1] route k drives links[starts[k] : starts[k + 1]], in that order
    links: Array  # positions in the network's list of links
    period: Array | None = None  # [routes] in which it is driven, over a day
    driver_class: Array | None = None  # [routes] position among the case's classes; -1 for a fuel with none
    own_period: Array | None = None  # [routes] from which its drivers have shifted, over a day with classes


@register
@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """What every result carries."""

    status: Array  # a `Status`, as an integer
    converged: Array
    iterations: Array
    history: dict[str, Array] | None = None  # a row a round, from methods that record one
    details: dict[str, Array] | None = None  # figures that only one method has
    _state: Any = field(default=None, repr=False)  # the solver's own variables, for warm starts; not saved

    def __post_init__(self) -> None:
        catch_up()


@register
@dataclass(frozen=True, eq=False, kw_only=True)
class Assignment(Result):
    """The drivers' equilibrium at given charging prices (Proposition 2)."""

    link_flows: Array  # [links] veh/h
    link_times: Array  # [links] min, without the weighted toll and length
    station_flows: Array  # [stations] veh/h
    queue_min: Array  # [stations] the extra wait that rations a full station
    charging_mw: Array  # [prosumers]
    objective: Array  # Beckmann's, with the weighted toll and length, in veh/h · the network's time unit
    relative_gap: Array  # Wardrop gap against the whole network's shortest routes
    routes: Routes | None = None  # from eager solves
    class_station_flows: Array | None = None  # [classes, stations] veh/h, for the case's own classes
    elsewhere_flows: Array | None = None  # [classes] veh/h that charge off this feeder


@register
@dataclass(frozen=True, eq=False, kw_only=True)
class Sharing(Result):
    """The market's equilibrium at given charging loads (Proposition 1)."""

    prices: Array  # [prosumers] λ, $/kWh
    elastic_mw: Array  # [prosumers] d
    shared_mw: Array  # [prosumers] q, positive when buying
    charging_mw: Array  # [prosumers] D
    curtailed_mw: Array  # [prosumers]
    reactive_mvar: Array  # [prosumers] injected
    voltages: Array  # [buses] p.u.
    bus_prices: Array  # [buses] $/kWh
    bus_reactive_prices: Array  # [buses] $/kvarh
    line_mw: Array  # [lines] into the series impedance at the from end; 0 on an open line
    line_mvar: Array  # [lines] likewise
    squared_currents: Array  # [lines] ℓ, p.u.
    import_mw: Array  # net, over all slack buses
    utility: Array  # $
    residual: Array  # worst scaled violation of the market's conditions
    cone_slack_mva: Array  # the largest |z| · (ℓ − (P² + Q²) / v)
    relaxation_tight: Array  # whether the flows are a real AC power flow
    relaxation_gap: Array | None = None  # $ by which the potential lies above the cone model's
    bids: Array | None = None  # [prosumers] b, MW, from `bidding`
    generated_mw: Array | None = None  # [generators]
    battery_mw: Array | None = None  # [batteries] positive when discharging
    stored_mwh: Array | None = None  # [batteries] at the period's end
    simultaneous_mw: Array | None = None  # [batteries] charged and discharged at once, to waste energy


@register
@dataclass(frozen=True, eq=False, kw_only=True)
class Equilibrium(Sharing):
    """The coupled equilibrium: the market's fields, and the drivers'."""

    link_flows: Array  # [links] veh/h
    link_times: Array  # [links] min, without the weighted toll and length
    station_flows: Array  # [stations] veh/h
    queue_min: Array  # [stations] the extra wait that rations a full station
    travel_cost: Array  # $: time at ω (queueing included, time weights not), tolls and charging
    potential: Array  # $: ω Σ ∫t + tolls − utility + the substation's trade
    relative_gap: Array  # Wardrop gap against the whole network's shortest routes
    routes: Routes | None = None  # from eager solves
    class_station_flows: Array | None = None  # [classes, stations] veh/h, for the case's own classes
    elsewhere_flows: Array | None = None  # [classes] veh/h that charge off this feeder


TIGHT_SHARE = 1e-6
"""The cone slack up to which the relaxation counts as tight, as a share of all load and renewable output."""

IDLE_DROP = 1e-7
"""The drop in squared voltage, in p.u., up to which waste on a line without resistance is harmless."""
