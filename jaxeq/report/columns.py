"""The tables of the feeder's and the roads' items, with the user's names and a unit in each heading.

Over a day, a column that changes is [periods, items].
"""

from collections.abc import Sequence

import numpy as np

from jaxeq.case import Case, owners
from jaxeq.equilibrium import Equilibrium, Sharing
from jaxeq.report.fleets import station_mw
from jaxeq.report.labels import Columns, as_text, bus_labels, bus_positions, names_of, node_labels, ratio
from jaxeq.report.view import View


def prosumer_columns(view: View) -> Columns:
    case, market = with_market(view)
    columns = {
        "prosumer": names_of(case.prosumers),
        "bus": bus_labels(case.grid.network, [p.bus for p in case.prosumers]),
        "price_usd_per_kwh": market.prices,
        "shared_mw": market.shared_mw,
        "renewable_mw": view.given("renewable_mw"),
        "curtailed_mw": market.curtailed_mw,
    }
    for name, units in (("generated_mw", case.generators), ("battery_mw", case.batteries)):
        if units:
            owned = owners(case.prosumers, units)[:, None] == np.arange(len(case.prosumers))
            columns[name] = getattr(market, name) @ owned
    columns |= {
        "fixed_mw": view.given("fixed_mw"),
        "elastic_mw": market.elastic_mw,
        "charging_mw": market.charging_mw,
        "reactive_mvar": market.reactive_mvar,
    }
    return columns if market.bids is None else columns | {"bid_mw": market.bids}


def generator_columns(view: View) -> Columns:
    case, market = with_market(view)
    output = np.asarray(market.generated_mw)
    price = market.prices[..., owners(case.prosumers, case.generators)]
    mean_cost = view.given("generator_cost") + output * [g.cost_slope / 2 for g in case.generators]
    return {
        "generator": names_of(case.generators),
        "prosumer": names_of(case.generators, "prosumer"),
        "generated_mw": output,
        "max_mw": view.given("generator_max_mw"),
        "price_usd_per_kwh": price,
        "revenue_usd": 1e3 * view.hours * price * output,
        "cost_usd": 1e3 * view.hours * mean_cost * output,
    }


def battery_columns(view: View) -> Columns:
    case, market = with_market(view)
    output, price = np.asarray(market.battery_mw), market.prices[..., owners(case.prosumers, case.batteries)]
    discharge = output.clip(min=0) + market.simultaneous_mw
    return {
        "battery": names_of(case.batteries),
        "prosumer": names_of(case.batteries, "prosumer"),
        "battery_mw": output,
        "stored_mwh": np.asarray(market.stored_mwh),
        "capacity_mwh": view.given("battery_energy_mwh"),
        "simultaneous_mw": np.asarray(market.simultaneous_mw),
        "price_usd_per_kwh": price,
        "revenue_usd": 1e3 * view.hours * price * output,
        "wear_usd": 1e3 * view.hours * discharge * [b.wear_cost for b in case.batteries],
    }


def station_columns(view: View) -> Columns:
    case, traffic = view.case, view.traffic
    assert case is not None
    assert traffic is not None
    service, wait = np.array([(s.service_min, s.max_wait_min) for s in case.stations]).T
    capacity, power, markup = view.given("station_capacity"), station_mw(view), station_markups(view)
    loading = ratio(traffic.station_flows, capacity)
    sites = [node_labels(case.roads.network, s.link or [s.node]) for s in case.stations]
    columns = {
        "station": names_of(case.stations),
        "prosumer": names_of(case.stations, "prosumer"),
        "site": as_text([" > ".join(map(str, site)) for site in sites]),
        "flow_veh_per_h": traffic.station_flows,
        "capacity_veh_per_h": capacity,
        "volume_over_capacity": loading,
        "time_min": service + wait * np.nan_to_num(loading) ** 3,
        "queue_min": traffic.queue_min,
        "charging_mw": power,
    }
    if isinstance(traffic, Equilibrium):
        columns["price_usd_per_kwh"] = price = traffic.prices[..., case.station_owners()]
        if markup.any():
            columns["markup_usd_per_kwh"] = markup
        columns["revenue_usd"] = 1e3 * view.hours * power * (price + markup)
    if markup.any():
        columns["margin_usd"] = 1e3 * view.hours * power * markup
    return columns | _optimal_tolls(view, "station_toll")


def station_markups(view: View) -> np.ndarray:
    """$/kWh. At the system optimum, its tolls replace them."""
    return view.given("station_markup") * (not view.optimum)


def link_columns(view: View) -> Columns:
    network, traffic = view.roads.network, view.traffic
    assert traffic is not None
    capacity = view.given("link_capacity") if view.case else network.capacity
    free_flow = network.free_flow_time * view.roads.minutes_per_unit
    columns = {
        "from_node": node_labels(network, network.tail),
        "to_node": node_labels(network, network.head),
        "flow_veh_per_h": traffic.link_flows,
        "capacity_veh_per_h": capacity,
        "volume_over_capacity": ratio(traffic.link_flows, capacity),
        "time_min": traffic.link_times,
        "time_over_free_flow": ratio(traffic.link_times, free_flow),
    }
    return _named("link", network.link_names) | columns | _optimal_tolls(view, "link_toll")


def congestion_measure(links: Columns) -> str:
    """The column that ranks links. Some networks fold capacity into `b` and set every capacity to 1."""
    return "time_over_free_flow" if (links["capacity_veh_per_h"] == 1).all() else "volume_over_capacity"


def bus_columns(view: View) -> Columns:
    case, market = with_market(view)
    feeder, (lower, upper), scale = case.grid.network, case.voltage_limits(), view.given("load_scale")
    return {
        "bus": feeder.bus,
        **_named("name", feeder.bus_names),
        "voltage_pu": market.voltages,
        "min_voltage_pu": lower,
        "max_voltage_pu": upper,
        "price_usd_per_kwh": market.bus_prices,
        "reactive_price_usd_per_kvarh": market.bus_reactive_prices,
        "load_mw": scale * feeder.load_mw,
        "load_mvar": scale * feeder.load_mvar,
    }


def line_columns(view: View) -> Columns:
    case, market = with_market(view)
    feeder = case.grid.network
    base, current = feeder.base_mva, market.squared_currents
    sending = (market.voltages[..., bus_positions(feeder, feeder.from_bus)] / feeder.tap) ** 2
    needed = ratio((market.line_mw**2 + market.line_mvar**2) / base**2, sending)
    rating = np.where(np.isfinite(feeder.rating_mva), feeder.rating_mva, np.nan)
    return _named("line", feeder.line_names) | {
        "from_bus": bus_labels(feeder, feeder.from_bus),
        "to_bus": bus_labels(feeder, feeder.to_bus),
        "in_service": feeder.in_service,
        "flow_mw": market.line_mw,
        "flow_mvar": market.line_mvar,
        "loss_mw": base * feeder.resistance * current,
        "rating_mva": rating,
        "current_over_rating": ratio(base * np.sqrt(np.maximum(current, 0)), rating),
        "cone_slack_mva": base * np.hypot(feeder.resistance, feeder.reactance) * (current - needed),
    }


def with_market(view: View) -> tuple[Case, Sharing]:
    """The parts of a view that is known to have a market."""
    assert view.case is not None
    assert view.market is not None
    return view.case, view.market


def _optimal_tolls(view: View, name: str) -> Columns:
    return {"toll_usd": view.optimum[name]} if view.optimum else {}


def _named(heading: str, names: Sequence[str] | None) -> Columns:
    return {heading: as_text(names)} if names else {}
