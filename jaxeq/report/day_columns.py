"""A day's two digests: the whole system in each period, and each item over all periods."""

from jaxeq.report import fleets
from jaxeq.report.columns import bus_columns, line_columns, prosumer_columns, with_market
from jaxeq.report.labels import Columns, as_text
from jaxeq.report.view import View

_MEANS = {"price_usd_per_kwh": "mean_price_usd_per_kwh", "markup_usd_per_kwh": "mean_markup_usd_per_kwh"}
_PEAKS = ("volume_over_capacity", "queue_min", "stored_mwh", "toll_usd")
_LEFT_OUT = ("capacity_veh_per_h", "time_min", "reactive_mvar", "max_mw", "simultaneous_mw", "bid_mw")


def period_columns(view: View) -> Columns:
    """[periods] Imports and the other sources equal the loads and losses."""
    columns = {"period": as_text(view.periods)}
    if view.market:
        columns |= _market_columns(view)
    if view.case and (traffic := view.traffic):
        columns["at_stations_veh_per_h"] = traffic.station_flows.sum(axis=1)
        if any(given.elsewhere_price is not None for given in view.case.classes):
            columns["elsewhere_veh_per_h"] = fleets.elsewhere_flows(view).sum(axis=1)
        columns["on_the_road_veh"] = (traffic.link_flows * traffic.link_times).sum(axis=1) / 60
    return columns


def _market_columns(view: View) -> Columns:
    case, market = with_market(view)
    sums = {name: v.sum(axis=1) for name, v in prosumer_columns(view).items() if name.endswith("_mw")}
    prices = market.prices if case.prosumers else market.bus_prices
    shunts = market.voltages**2 @ case.grid.network.shunt_mw
    return {
        "min_price_usd_per_kwh": prices.min(axis=1),
        "max_price_usd_per_kwh": prices.max(axis=1),
        "import_mw": market.import_mw,
        **{name: sums[name] for name in ("renewable_mw", "curtailed_mw")},
        **{name: sums[name] for name in ("generated_mw", "battery_mw") if name in sums},
        "fixed_mw": sums["fixed_mw"] + bus_columns(view)["load_mw"].sum(axis=1),
        **{name: sums[name] for name in ("elastic_mw", "charging_mw")},
        "loss_mw": line_columns(view)["loss_mw"].sum(axis=1) + shunts,
        "min_voltage_pu": market.voltages.min(axis=1),
    }


def over_the_day(view: View, columns: Columns) -> Columns:
    """[items] Power as energy, flows as vehicles, money summed, mean prices and peak loads."""
    found = {}
    for name, values in columns.items():
        if values.ndim == 1:
            found[name] = values
        elif name in _MEANS:
            found[_MEANS[name]] = values.mean(axis=0)
        elif name in _PEAKS:
            found[f"peak_{name}"] = values.max(axis=0)
        elif name == "capacity_mwh":
            found[name] = values[0]
        elif name == "battery_mw" and "battery" in columns:
            for way, mw in (("charged_mwh", -values), ("discharged_mwh", values)):
                found[way] = view.hours * (mw.clip(min=0) + columns["simultaneous_mw"]).sum(axis=0)
        elif name.endswith("_usd"):
            found[name] = values.sum(axis=0)
        elif name not in _LEFT_OUT:
            total = name.replace("_mw", "_mwh").removesuffix("_per_h")
            found[total] = view.hours * values.sum(axis=0)
    return found
