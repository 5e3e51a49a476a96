"""Seeded random days, and random classes of drivers, on the networks of `random_case`.

The seed decides which features a case has: each alone, some at random, or all. The case's name lists them.
"""

from dataclasses import replace

import numpy as np

from jaxeq import Battery, DriverClass, Generator, Periods
from tests.reference.fleet import station_distances
from tests.reference.random_cases import random_case

DAY_FEATURES = ("profiles", "cyclic", "charged", "generator", "ramp", "markup")
CLASS_FEATURES = ("time", "charge", "reach", "elsewhere", "logit", "shift", "markup", "gasoline", "full")
PERIODS = (8, 6, 5, 4)  # by `seed % 4`, as the networks' sizes are


def random_day(seed, periods=None, size=None):
    """A few periods with batteries, generators and markups. `seed % 9` chooses among `DAY_FEATURES`."""
    rng = np.random.default_rng([seed, 1])
    features = _features(rng, DAY_FEATURES, seed % 9)
    case = _with_units(rng, random_case(seed, size), features, periods or PERIODS[seed % 4])
    return _named(_with_markups(rng, case, features), "day", features)


def random_classes(seed, periods=None, size=None):
    """Classes of drivers. `seed % 13` chooses among `CLASS_FEATURES`.

    Those with a shift, and every other run of 13 seeds, have periods. Half of the mixed ones have units too.
    """
    rng = np.random.default_rng([seed, 2])
    features, case = _features(rng, CLASS_FEATURES, seed % 13), random_case(seed, size)
    daily = bool(periods) or "shift" in features or seed // 13 % 2 == 1
    if len(features) > 1 and rng.random() < 0.5:
        features += ("cyclic", "ramp") if daily else ("generator",)
    if not case.drivers.ev_share:
        share = 0.6 * sum(s.capacity for s in case.stations) / case.roads.trips.flow.sum()
        case = replace(case, drivers=replace(case.drivers, ev_share=share / case.roads.demand_scale))
    case = _with_units(rng, case, features, daily and (periods or PERIODS[seed % 4]))
    case = replace(case, classes=_classes(rng, case, features))
    return _named(_with_markups(rng, case, features), "classes", features)


def _features(rng, names, choice):
    if choice < len(names):
        return (names[choice],)
    chance = 1.0 if choice == len(names) else 0.5
    return tuple(name for name in names if rng.random() < chance) or names[:2]


def _named(case, kind, features):
    return replace(case, name=f"{case.name.replace('random', kind)} ({', '.join(features)})")


def _with_units(rng, case, features, periods):
    def owner():
        return str(rng.choice([prosumer.name for prosumer in case.prosumers]))

    generators = [
        _generator(rng, f"G{g + 1}", owner(), ramps)
        for g, ramps in enumerate([False] * ("generator" in features) + [True, True] * ("ramp" in features))
    ]
    case = replace(case, generators=generators)
    if not periods:
        return case
    batteries = [
        _battery(rng, f"B{b + 1}", owner(), cyclic)
        for b, cyclic in enumerate([True] * ("cyclic" in features) + [False] * ("charged" in features))
    ]
    table = Periods(profiles=_profiles(rng, case, periods), hours=float(rng.choice([1.0, 1.0, 0.25, 2.0])))
    return replace(case, periods=table, batteries=batteries)


def _generator(rng, name, prosumer, ramps):
    most = rng.uniform(0.2, 1)
    return Generator(
        name=name,
        prosumer=prosumer,
        max_mw=most,
        min_mw=most * rng.uniform(0.05, 0.2) * (rng.random() < 0.3),
        cost=rng.uniform(0.2, 0.42),
        cost_slope=rng.uniform(0.03, 0.3) * (rng.random() < 0.7),
        ramp_mw_per_h=most * rng.uniform(0.05, 0.4) if ramps else np.inf,
    )


def _battery(rng, name, prosumer, cyclic):
    power = rng.uniform(0.1, 0.6)
    return Battery(
        name=name,
        prosumer=prosumer,
        energy_mwh=power * rng.uniform(0.4, 3),
        power_mw=power,
        efficiency=1.0 if rng.random() < 0.2 else rng.uniform(0.92, 0.99),
        initial_share=None if cyclic else float(rng.choice([0.0, 1.0, *rng.uniform(0.1, 0.9, 4)])),
        wear_cost=rng.uniform(0.002, 0.02) * (rng.random() < 0.5),
    )


def _profiles(rng, case, periods):
    """Columns of both kinds. Loads stay near the case's own, which its limits were placed round."""

    def wave(low, high):
        shape = np.sin(2 * np.pi * (np.arange(periods) / periods + rng.random()))
        return low + (high - low) * (0.5 + 0.35 * shape + rng.uniform(-0.15, 0.15, periods))

    terms, first = case.substation, case.prosumers[0]
    dimmest = 0.9 if terms.import_price is None else 0.7
    columns = {"demand_scale_factor": wave(0.4, 1.05), "load_scale": wave(0.6, 1.05)}
    columns |= {f"renewable_mw_factor.{p.name}": wave(dimmest, 1.15) for p in case.prosumers[1:]}
    columns[f"renewable_mw.{first.name}"] = first.renewable_mw * wave(0.95, 1.15)
    if terms.import_price is not None:
        factor = wave(0.55, 1.45)
        columns["import_price"] = terms.import_price * factor
        columns |= {} if terms.export_price is None else {"export_price_factor": factor}
    sometimes = {
        "utility_factor": wave(0.7, 1.3),
        "fixed_mw_factor": wave(0.7, 1.1),
        "link_capacity_factor": wave(0.8, 1.1),
        f"station_capacity_factor.{case.stations[0].name}": wave(0.9, 1.3),
    }
    if case.generators:
        sometimes |= {"generator_cost_factor": wave(0.8, 1.2), "generator_max_mw_factor.G1": wave(0.7, 1.2)}
    return columns | {name: values for name, values in sometimes.items() if rng.random() < 0.3}


def _with_markups(rng, case, features):
    if "markup" not in features:
        return case
    return case.with_overrides(station_markup=rng.uniform(-0.02, 0.08, len(case.stations)))


def _classes(rng, case, features):
    """Three classes of EV, of which the first has every feature and the last but few."""
    drivers, hours = case.drivers, case.periods.hours if case.periods else 0.0

    def options(electric, chance):
        distances, found = station_distances(case), {}
        drawn = {
            "time": {"value_of_time": drivers.value_of_time * rng.uniform(0.6, 1.6)},
            "logit": {"choice_spread": rng.uniform(0.1, 2)},
            "shift": {"max_shift_hours": hours * rng.uniform(1, 2.9), "shift_cost": rng.uniform(0.05, 1)},
        }
        if electric:
            drawn["charge"] = {"charge_kwh": drivers.charge_kwh * rng.uniform(0.5, 1.3)}
            drawn["elsewhere"] = {"elsewhere_price": _rival_price(rng, drivers)}
            drawn["reach"] = {"reach": float(distances.min(axis=1).max() * rng.uniform(1, 1.3))}
        elif rng.random() < 0.8:
            found |= drawn["time"]
        for feature, values in drawn.items():
            found |= values if feature in features and rng.random() < chance else {}
        if "reach" in found and "elsewhere_price" in found:  # Then some pairs may reach no station.
            found["reach"] *= rng.uniform(0.3, 1)
        return found

    shares = rng.uniform(0.5, 1.5, 3) * [1, 1, 2]
    each = [options(True, 1.0), options(True, 0.5), options(True, 0.15)]
    if "full" in features:
        each[1] = {name: value for name, value in each[1].items() if name not in ("reach", "elsewhere_price")}
        each[1]["charge_kwh"] = 0.0
    classes = [
        DriverClass(name=f"E{k + 1}", electric=True, share=share / shares.sum(), **own)
        for k, (share, own) in enumerate(zip(shares, each, strict=True))
    ]
    if "gasoline" not in features:
        return classes
    share = rng.uniform(0.2, 0.6)
    first = DriverClass(name="F1", electric=False, share=share, **options(False, 1.0))
    return [first, *classes, DriverClass(name="F2", electric=False, share=1 - share, **options(False, 0.0))]


def _rival_price(rng, drivers):
    """$/kWh near what a charge here costs, with the time that it takes."""
    return rng.uniform(0.3, 0.5) + drivers.value_of_time * rng.uniform(20, 35) / 60 / drivers.charge_kwh
