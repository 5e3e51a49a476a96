"""Long days, and a city's day and classes. Their profiles, units and classes are invented."""

from dataclasses import replace

import numpy as np

import jaxeq
from benches.city_cases import city_roads
from tests import public_data


def many_days(days, per_hour=1):
    """`ieee33-day` again and again. Each day has its own sun, wind, load and traffic, within ±10%."""
    case, rng = jaxeq.load("ieee33-day"), np.random.default_rng(0)
    hours = np.arange(days * 24 * per_hour) / per_hour
    levels = {
        name: rng.uniform(0.9, 1.1, 31)[(hours // 24).astype(int) % 31] for name in case.periods.profiles
    }
    profiles = {
        name: np.interp(hours, np.arange(24), column, period=24) * levels[name]
        for name, column in case.periods.profiles.items()
    }
    return replace(case, periods=jaxeq.Periods(profiles=profiles, hours=1 / per_hour))


def city_day():
    """`anaheim-533` under the profiles of `ieee33-day`, with two batteries and a ramping generator."""
    case, day = jaxeq.load(public_data.city_case("anaheim-533")), jaxeq.load("ieee33-day")
    columns, names = day.periods.profiles, [prosumer.name for prosumer in case.prosumers]
    profiles = {name: columns[name] for name in ("demand_scale_factor", "load_scale", "import_price")}
    profiles |= {
        f"renewable_mw_factor.{p}": columns[f"renewable_mw_factor.P{k % 4 + 1}"] for k, p in enumerate(names)
    }
    return replace(
        case,
        periods=replace(day.periods, profiles=profiles),
        batteries=day.batteries,
        generators=day.generators,
    )


def city_classes():
    """`anaheim-533` with three classes of EV: one follows a logit, one is thrifty, one is short of range."""
    case = jaxeq.load(public_data.city_case("anaheim-533"))
    reach = 20 * float(np.median(case.roads.network.length))
    classes = [
        jaxeq.DriverClass(name="commuters", electric=True, share=0.5, elsewhere_price=0.7, choice_spread=0.8),
        jaxeq.DriverClass(name="thrifty", electric=True, share=0.3, value_of_time=7.0, charge_kwh=30.0),
        jaxeq.DriverClass(name="low", electric=True, share=0.2, reach=reach, elsewhere_price=0.9),
    ]
    return replace(case, classes=classes)


def tolled_classes(name):
    """A public network with tolls of up to $1 on a fifth of its links, and three gasoline classes."""
    roads, rng, base = city_roads(name), np.random.default_rng(0), jaxeq.load("ieee33-4")
    links = len(roads.network.tail)
    tolls = np.round(rng.uniform(0, 1, links), 2) * (rng.random(links) < 0.2)
    classes = [
        jaxeq.DriverClass(name=f"at {value:g}", electric=False, share=share, value_of_time=value)
        for value, share in ((6.0, 0.25), (12.0, 0.5), (30.0, 0.25))
    ]
    drivers = replace(base.drivers, ev_share=0.0)
    idle = replace(base.stations[0], link=None, node=int(roads.network.tail[links // 2]))
    return replace(
        base,
        name=name,
        drivers=drivers,
        roads=replace(roads, link_toll=tolls),
        stations=[idle],
        classes=classes,
    )
