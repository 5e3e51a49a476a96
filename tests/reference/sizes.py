"""A case in another size, written apart from the package's own resizing."""

from dataclasses import replace

POWERS = "renewable_mw fixed_mw min_elastic_mw max_elastic_mw reactive_mvar max_buy_mw max_sell_mw"


def _times(part, factor, names):
    return replace(part, **{name: getattr(part, name) * factor for name in names.split()})


def scaled(case, size, keep_base=False):
    """Every power, flow and capacity times `size`. Prices stay as they are, and the potential follows."""
    feeder = _times(case.grid.network, size, "load_mw load_mvar shunt_mw shunt_mvar rating_mva")
    if keep_base:
        feeder = _times(_times(feeder, 1 / size, "resistance reactance"), size, "charging")
    else:
        feeder = _times(feeder, size, "base_mva")
    roads = replace(
        case.roads,
        network=_times(case.roads.network, size, "capacity"),
        trips=_times(case.roads.trips, size, "flow"),
    )
    return replace(
        case,
        grid=replace(case.grid, network=feeder),
        roads=roads,
        substation=_times(case.substation, size, "max_import_mw max_export_mw"),
        prosumers=[_times(_times(p, size, POWERS), 1 / size, "utility_slope") for p in case.prosumers],
        batteries=[_times(battery, size, "energy_mwh power_mw") for battery in case.batteries],
        generators=[
            _times(_times(g, size, "min_mw max_mw ramp_mw_per_h"), 1 / size, "cost_slope")
            for g in case.generators
        ],
        stations=[_times(station, size, "capacity") for station in case.stations],
    )
