"""pandapower's generators with their costs, and its storage."""

import math

from jaxeq.checks import FieldError
from jaxeq.formats.feeders.inventory import Assets, Inventory, Segment, Span, piecewise, polynomial
from jaxeq.formats.feeders.pandapower_branches import Element
from jaxeq.formats.feeders.pandapower_net import Tables, feeder_of

_REACTIVE_COSTS = ("cq1_eur_per_mvar", "cq2_eur_per_mvar2")


def assets_of(net: Element, tables: Tables, found: Inventory) -> Assets:
    """Units keep their names. One without is called as in `sgen 3`."""
    live = {bus.whole("index") for bus in tables.get("bus", []) if bus.in_service}
    costs: dict[tuple[str, int], list[Element]] = {}
    for cost in (*tables.get("poly_cost", []), *tables.get("pwl_cost", [])):
        costs.setdefault((str(cost.get("et")), cost.whole("element")), []).append(cost)
    kept = dict(tables)
    for table in ("ext_grid", "gen", "sgen", "storage", "load"):
        kept[table] = []
        for unit in tables.get(table, []):
            own = costs.get((table, unit.index), [])
            try:
                taken = unit.in_service and unit.whole("bus") in live and _take(found, unit, own, bool(costs))
            except FieldError as error:
                raise FieldError(f"{unit}: {str(error).removeprefix(f'{unit}: ')}") from None
            kept[table] += [unit] * (not taken)
    return found.assets(feeder_of(net, kept))


def _take(found: Inventory, unit: Element, costs: list[Element], priced: bool) -> bool:
    """Add a unit, and say whether it leaves the feeder. If any is `priced`, one without a cost is free."""
    name, bus = str(unit.get("name", f"{unit.table} {unit.index}")), unit.whole("bus")
    steered, scaling = bool(unit.get("controllable", unit.table == "gen")), unit.number("scaling", 1)
    if unit.table == "ext_grid" or unit.get("slack"):
        if found.trading:
            found.add_substation(name, _limits(unit, "p_mw"), _curve(costs) if costs else None)
        return False
    if unit.table == "load":
        found.note(name, "a controllable load stays at its stated power", steered)
        return False
    if unit.table == "storage" and not found.storing:
        found.note(name, "storage stays at its stated power, as the case has no periods")
        return False
    if unit.table == "storage" and unit.get("max_e_mwh") is None:
        found.note(name, "storage stays at its stated power, as it has no `max_e_mwh`")
        return False

    mw, mvar = scaling * unit.number("p_mw"), scaling * unit.number("q_mvar", 0)
    reactive = _limits(unit, "q_mvar", None if unit.table == "gen" else mvar)
    if unit.table == "storage":
        least, most = reactive if steered else (mvar, mvar)
        _add_storage(found, unit, name, (-most, -least))  # Its signs are a load's.
        found.note(name, "the costs of storage are left out", costs)
    elif unit.table == "sgen" and not steered:
        found.add_renewable(name, bus, mw, mvar)
    else:
        span = (unit.number("min_p_mw", 0), unit.number("max_p_mw", mw)) if steered and priced else (mw, mw)
        found.add_generator(name, bus, span, reactive, _curve(costs))
        found.note(name, "with no cost, it runs at its stated output", steered and not priced)
        found.note(name, "with no cost, its output is free", steered and priced and not costs)
        paid = any(c.get("power_type") == "q" or any(map(c.get, _REACTIVE_COSTS)) for c in costs)
        found.note(name, "the cost of reactive power is left out", paid)
        found.note(name, "the capability curve is left out", unit.get("reactive_capability_curve"))
        held = "the set point of the voltage is left out, as the market dispatches reactive power"
        found.note(name, held, unit.table == "gen")
    return True


def _limits(unit: Element, quantity: str, default: float | None = None) -> Span:
    least, most = (
        unit.number(key) if unit.get(key) not in (None, math.inf, -math.inf) else none
        for key, none in (
            (f"min_{quantity}", -math.inf if default is None else default),
            (f"max_{quantity}", math.inf if default is None else default),
        )
    )
    return least, most


def _curve(costs: list[Element]) -> list[Segment]:
    active = [cost for cost in costs if cost.get("power_type", "p") == "p"]
    if len(active) > 1:
        raise FieldError(f"it has {len(active)} costs. Keep one.")
    if not active or active[0].table == "poly_cost":
        keys = ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2")
        return polynomial([cost.number(key, 0) for cost in active for key in keys])
    try:
        _, ends, prices = zip(*(map(float, point) for point in active[0].row["points"]), strict=True)
    except (KeyError, TypeError, ValueError):
        raise FieldError("the `points` of its cost must be a list of [from, to, price].") from None
    return piecewise(ends, prices)


def _add_storage(found: Inventory, unit: Element, name: str, mvar: Span) -> None:
    rating = unit.number("sn_mva", 0) or abs(unit.number("p_mw"))
    least, most = _limits(unit, "p_mw", 0.0)
    powers = most or -least or rating, -least or most or rating
    if not min(powers) > 0:
        raise FieldError("it has no limit on its power. Give it `max_p_mw` and `min_p_mw`, or `sn_mva`.")
    top, floor = unit.number("max_e_mwh"), unit.number("min_e_mwh", 0)
    level = None if unit.get("soc_percent") is None else top * unit.number("soc_percent") / 100
    efficiency = unit.number("efficiency_percent", 1)  # SimBench gives a share under this name.
    found.add_battery(
        name,
        unit.whole("bus"),
        powers,
        mvar,
        energy_mwh=top - floor,
        efficiency=efficiency / 100 if efficiency > 1 else efficiency,
        initial_share=None if level is None or top <= floor else max(level - floor, 0) / (top - floor),
    )
    found.note(name, "with no `efficiency_percent`, it has no losses", unit.get("efficiency_percent") is None)
    found.note(name, "self-discharge is left out", unit.get("self-discharge_percent_per_day"))
