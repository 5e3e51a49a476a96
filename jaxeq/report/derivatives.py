"""A `Sensitivity` as columns and as text."""

from collections import Counter
from typing import Any

import numpy as np

from jaxeq.case import OVERRIDES
from jaxeq.overrides import item_keys
from jaxeq.report.terminal import printable

_ROWS = 120


def derivative_columns(sensitivity: Any) -> dict[str, np.ndarray]:
    """A row for each parameter and prosumer. Parameters are named as the columns of a scenario table are."""
    case, parameters = sensitivity.case, []
    for name in sensitivity.derivatives:
        kind, seen = OVERRIDES[name], Counter[str]()
        for label in [name] if kind is None else [f"{name}.{key}" for key in item_keys(case, kind)]:
            seen[label] += 1
            parameters.append(label if seen[label] == 1 else f"{label} ({seen[label]})")  # a parallel link

    def stacked(by_name: dict[str, np.ndarray]) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(values.T.ravel() for values in by_name.values())])

    names = np.array([prosumer.name for prosumer in case.prosumers], object)
    return {
        "prosumer": np.tile(names, len(parameters)),
        "parameter": np.repeat(np.array(parameters, object), len(names)),
        "price": np.tile(sensitivity.prices, len(parameters)),
        "derivative": stacked(sensitivity.derivatives),
        "elasticity": stacked(sensitivity.elasticities),
        "pinned": np.tile(sensitivity.pinned, len(parameters)),
        "kink": np.full(len(names) * len(parameters), sensitivity.kink),
    }


def sensitivity_text(sensitivity: Any) -> str:
    """The derivatives, what limits their meaning, and the parts of each price."""
    columns = derivative_columns(sensitivity)
    shown = np.sort(np.argsort(-np.abs(columns["derivative"]), kind="stable")[:_ROWS])
    rows = [
        [
            columns["parameter"][i],
            columns["prosumer"][i],
            *(f"{columns[name][i] + 0.0:.4g}" for name in ("derivative", "elasticity")),
            "pinned" * int(columns["pinned"][i]),
        ]
        for i in shown
    ]
    lines = [f"{sensitivity.case.name}: derivatives of the prices, in $/kWh per unit of each parameter", ""]
    lines += _aligned([["parameter", "prosumer", "derivative", "elasticity", ""], *rows], words=2)
    if len(shown) < len(columns["derivative"]):
        lines.append(f"  These are the {_ROWS} largest of {len(columns['derivative']):,}; --json gives all.")
    if sensitivity.pinned.any():
        lines += [
            "",
            "A pinned price is held at a linear utility, at the substation's price, or at 0 by curtailment,",
        ]
        lines += ["so its zeros are exact. For learning, `smoothing` gives it a slope."]
    if sensitivity.kink:
        lines += [
            "",
            "The point is at a kink, so the derivatives may hold on one side only. Just at its limit:",
        ]
        lines += [f"  {kink}" for kink in sensitivity.kinks]

    parts = sensitivity.price_parts
    figures = zip(sensitivity.case.prosumers, sensitivity.prices, *parts, strict=True)
    rows = [
        [prosumer.name, *(f"{round(value, 6) + 0.0:.6f}" for value in values)]
        for prosumer, *values in figures
    ]
    lines += [
        "",
        "Parts of each price, $/kWh",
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
