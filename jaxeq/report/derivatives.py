"""A `Sensitivity` as columns and as text."""

from typing import Any

import numpy as np

from jaxeq.case import OVERRIDES, Case
from jaxeq.overrides import item_keys
from jaxeq.profiles import profile_columns
from jaxeq.report.labels import as_text, names_of, numbered, period_labels
from jaxeq.report.terminal import printable

_ROWS, _DAY_ROWS = 120, 40


def derivative_columns(sensitivity: Any) -> dict[str, np.ndarray]:
    """A row for each parameter and price. Parameters are named as the columns of a scenario table are."""
    case = sensitivity.case
    parameters = [label for name in sensitivity.derivatives for label in numbered(_parameters(case, name))]
    prices = np.asarray(sensitivity.prices)

    def stacked(by_name: dict[str, np.ndarray]) -> np.ndarray:
        return np.concatenate(
            [np.zeros(0), *(v.reshape(prices.size, -1).T.ravel() for v in by_name.values())]
        )

    columns = {name: np.tile(values, len(parameters)) for name, values in _whose(case).items()}
    return columns | {
        "parameter": np.repeat(np.array(parameters, object), prices.size),
        "price": np.tile(prices.ravel(), len(parameters)),
        "derivative": stacked(sensitivity.derivatives),
        "elasticity": stacked(sensitivity.elasticities),
        "pinned": np.tile(np.ravel(sensitivity.pinned), len(parameters)),
        "kink": np.full(prices.size * len(parameters), sensitivity.kink),
    }


def _whose(case: Case) -> dict[str, np.ndarray]:
    """[prices] The prosumer of each, and over a day its period."""
    names = names_of(case.prosumers)
    if case.periods is None:
        return {"prosumer": names}
    labels = as_text(period_labels(case))
    return {"period": np.repeat(labels, len(names)), "prosumer": np.tile(names, len(labels))}


def _parameters(case: Case, name: str) -> list[str]:
    if name == "profiles" and case.periods:
        return [
            f"{column.title}@{label}" for column in profile_columns(case) for label in period_labels(case)
        ]
    kind = OVERRIDES[name]
    return [name] if kind is None else [f"{name}.{key}" for key in item_keys(case, kind)]


def sensitivity_text(sensitivity: Any) -> str:
    """The derivatives, what limits their meaning, and the parts of each price."""
    columns, whose = derivative_columns(sensitivity), _whose(sensitivity.case)
    most = _DAY_ROWS if sensitivity.case.periods else _ROWS
    shown = np.sort(np.argsort(-np.abs(columns["derivative"]), kind="stable")[:most])
    rows = [
        [
            columns["parameter"][i],
            *(columns[name][i] for name in whose),
            *(f"{columns[name][i] + 0.0:.4g}" for name in ("derivative", "elasticity")),
            "pinned" * int(columns["pinned"][i]),
        ]
        for i in shown
    ]
    lines = [f"{sensitivity.case.name}: derivatives of the prices, in $/kWh per unit of each parameter", ""]
    lines += _aligned([["parameter", *whose, "derivative", "elasticity", ""], *rows], words=1 + len(whose))
    if len(shown) < len(columns["derivative"]):
        lines.append(f"  These are the {most} largest of {len(columns['derivative']):,}; --json gives all.")
    if sensitivity.pinned.any():
        lines += [
            "",
            "A pinned price is held at a linear utility or cost, at the substation's price, or at 0 by",
        ]
        lines += ["curtailment, so its zeros are exact. For learning, `smoothing` gives it a slope."]
    if sensitivity.kink:
        lines += [
            "",
            "The point is at a kink, so the derivatives may hold on one side only. Just at its limit:",
        ]
        lines += [f"  {kink}" for kink in sensitivity.kinks[:most]]
        lines += [f"  and {len(sensitivity.kinks) - most:,} more"] * (len(sensitivity.kinks) > most)

    parts = sensitivity.price_parts
    means = (np.atleast_2d(values).mean(axis=0) for values in (sensitivity.prices, *parts))
    figures = zip(sensitivity.case.prosumers, *means, strict=True)
    rows = [
        [prosumer.name, *(f"{round(value, 6) + 0.0:.6f}" for value in values)]
        for prosumer, *values in figures
    ]
    lines += [
        "",
        "Parts of each price, $/kWh" + ", as means over the periods" * bool(sensitivity.case.periods),
        *_aligned([["prosumer", "price", *parts._fields], *rows], words=1),
    ]
    return "\n".join(map(printable, lines))


def _aligned(rows: list[list[str]], words: int) -> list[str]:
    """The first `words` columns flush left, and the rest flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.ljust] * words + [str.rjust] * (len(widths) - words)
    return [
        (
            "  " + "  ".join(pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]
