"""Where and when EVs can charge, as a flow from pools of them to the stations."""

import numpy as np

from jaxeq.exact.conditions.day import Day
from jaxeq.exact.programs.clock import Clock
from jaxeq.exact.programs.lp import solve_lp
from jaxeq.exact.programs.program import Program, gather


class Charging:
    """The EVs of a stretch of periods. Those of one class and period that have the same choices are one pool.

    `open_to` is [groups, stations + 1], as `Search.by_choice`. Whoever may charge elsewhere, or may shift out
    of the stretch, needs no station.
    """

    def __init__(self, day: Day, open_to: np.ndarray, stretch: range) -> None:
        self.traffics, traffic = [day.traffics[t] for t in stretch], day.traffics[0]
        stops, stations = traffic.stops, traffic.stations
        keys = np.column_stack([traffic.kind, day.window, open_to])[stops]
        keys, member = np.unique(keys, axis=0, return_inverse=True)
        demand = day.demand[stretch][:, stops] @ gather(member.ravel(), len(keys)).T
        self.demand, arcs, free = demand[demand > 0], [], []
        for pool, (s, k) in enumerate(np.argwhere(demand > 0).tolist()):
            kind, window, *choices, elsewhere = keys[k].tolist()
            near = range(max(stretch[s] - window, 0), min(stretch[s] + window + 1, day.periods))
            inside = [t - stretch[0] for t in near if t in stretch]
            free.append(elsewhere or len(inside) < len(near))
            arcs += [(pool, t * stations + c, kind) for t in inside for c in np.flatnonzero(choices)]
        self.free = np.array(free, dtype=bool)  # [pools]
        self.pool, self.station, self.kind = np.array(arcs, dtype=int).reshape(-1, 3).T  # [arcs]
        self.capacity = np.array([each.station_capacity for each in self.traffics])  # [periods, stations]

    def add_stations(self, program: Program, period: int, unit: float) -> None:
        """One period's station flows, over `unit`."""
        traffic = self.traffics[period]
        capacity = np.where(np.isfinite(traffic.limit[traffic.links :]), self.capacity[period] / unit, np.inf)
        program.variables("station_flow", len(capacity), 0.0, capacity)

    def add_pools(self, program: Program, unit: float) -> np.ndarray:
        """Share the pools among the stations of all periods, and return the columns of what each is sent."""
        sent = program.variables("pool_flow", len(self.pool), lower=0.0)
        served = program.columns["station_flow"]
        wanted = self.demand / unit
        program.constrain("demand", [(gather(self.pool, len(wanted)), sent)], wanted * ~self.free, wanted)
        program.equate("station_flow", [(gather(self.station, len(served)), sent), (-1.0, served)])
        return sent

    def add_loads(self, program: Program, unit: float) -> None:
        """The pools, and the charging loads that they make."""
        loads, first = program.columns["charging_mw"], self.traffics[0]
        period, station = np.divmod(self.station, max(first.stations, 1))
        kwh = np.array([traffic.class_kwh for traffic in self.traffics])[period, self.kind]
        drawn = gather(period * len(first.case.prosumers) + first.owner[station], len(loads), kwh)
        program.equate("charging_load", [(drawn, self.add_pools(program, unit)), (-1.0, loads)])

    def least_overflow(self) -> tuple[np.ndarray, np.ndarray]:
        """[periods, stations] The flow of EVs that finds no room, and the stations that it is confined to."""
        program, unit = Program(), float(self.demand.sum()) / len(self.traffics)
        for period in range(len(self.traffics)):
            self.add_stations(own := Program(), period, unit)
            program.include(own)
        columns = self.add_pools(program, unit)
        extra = program.variables("overflow", self.capacity.size, lower=0.0, cost=1.0)
        program.extend(program.rows["station_flow"], [(-1.0, extra)])
        solution = solve_lp(program, Clock())
        assert solution is not None  # every pool has a choice, and every capacity gives way
        over = np.maximum(solution.values[extra], 0.0)
        sent, crowded = solution.values[columns] > 1e-12, over > 1e-12
        for _ in crowded:  # add the alternatives of everyone at a crowded station: they are full too
            others = self.station[np.isin(self.pool, self.pool[sent & crowded[self.station]])]
            if crowded[others].all():
                break
            crowded[others] = True
        return unit * over.reshape(self.capacity.shape), crowded.reshape(self.capacity.shape)
