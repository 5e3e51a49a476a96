"""Charts of the prosumers' balance, of convergence and of sensitivities."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jaxeq.report.columns import prosumer_columns
from jaxeq.report.style import INK, POWER, entitle, label, new_figure, plain
from jaxeq.report.view import View

if TYPE_CHECKING:
    import pandas as pd

_PROSUMERS = 40
_PARAMETERS = 12
_LEGEND = 10  # curves; colours repeat beyond this


def balance_chart(view: View) -> Figure:
    """Each prosumer's sources to the left and uses to the right. The two sides are equal."""
    columns = prosumer_columns(view)
    shared = columns["shared_mw"]
    generated, battery = (columns.get(name, 0 * shared) for name in ("generated_mw", "battery_mw"))
    parts = {
        "renewable": -columns["renewable_mw"],
        "generated": -generated,
        "battery": -battery,
        "bought": -shared.clip(min=0),
        "fixed load": columns["fixed_mw"],
        "elastic load": columns["elastic_mw"],
        "charging": columns["charging_mw"],
        "sold": -shared.clip(max=0),
        "curtailed": columns["curtailed_mw"],
    }
    rows = np.sort(np.argsort(-sum(np.abs(values) for values in parts.values()))[:_PROSUMERS])
    figure = new_figure(1.7 + 0.3 * len(rows))
    axes, ticks = figure.subplots(), np.arange(len(rows))
    entitle(axes, "Each prosumer's balance" + plain(view.when()) + _of(len(rows), len(shared), "prosumers"))
    left, right = np.zeros((2, len(rows)))
    for name, values in parts.items():
        widths = np.nan_to_num(values[rows])
        if (np.abs(widths) > 1e-4).any():
            axes.barh(ticks, widths, left=np.where(widths < 0, left, right), color=POWER[name], label=name)
            left, right = left + widths.clip(max=0), right + widths.clip(min=0)
    reach = 1.04 * max(right.max(), -left.min(), 1e-3)
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.set(xlim=(-reach, reach), ylim=(len(rows) - 0.4, -0.6), xlabel="← sources    MW    uses →       ")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{abs(value):g}"))
    axes.set_yticks(ticks, [label(name) for name in columns["prosumer"][rows]])
    prices = axes.secondary_yaxis("right")
    prices.set_yticks(
        ticks, [rf"{price:z.4f} \$/kWh" for price in columns["price_usd_per_kwh"][rows]], fontsize=9
    )
    prices.tick_params(length=0)
    prices.spines["right"].set_visible(False)
    if axes.containers:
        figure.legend(
            loc="outside lower center", ncols=len(parts), frameon=False, fontsize=9, columnspacing=1.2
        )
    return figure


def convergence_chart(errors: dict[str, np.ndarray], prices: np.ndarray | None, names: list[str]) -> Figure:
    """[rounds] Errors on a log axis, beside [rounds, prosumers] the prices."""
    figure = new_figure(3.6)
    panels = figure.subplots(1, bool(errors) + (prices is not None), squeeze=False)[0]
    for axes in panels:
        axes.set_xlabel("round")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.grid(alpha=0.25)
    if errors:
        entitle(panels[0], "Convergence")
        for name, values in errors.items():
            shown = np.where(values != 0, np.abs(values), np.nan)
            panels[0].semilogy(_rounds(values), shown, _line(values), label=label(name.replace("_", " ")))
        panels[0].legend(frameon=False, fontsize=9)
    if prices is not None:
        entitle(panels[-1], r"Prices, \$/kWh")
        curves = panels[-1].plot(_rounds(prices), prices, _line(prices), linewidth=1.2)
        if len(names) == len(curves) <= _LEGEND:
            labels = [label(name) for name in names]
            panels[-1].legend(
                curves, labels, frameon=False, fontsize=9, loc="upper left", bbox_to_anchor=(1, 1)
            )
    return figure


def sensitivity_chart(table: "pd.DataFrame") -> Figure:
    """Elasticities as a grid of prosumers by parameters, the largest of each where there are many."""
    strength = table["elasticity"].abs().fillna(0)

    def strongest(column: str, count: int) -> tuple[list[str], str]:
        peaks = strength.groupby(table[column], sort=False).max()
        kept = peaks.index[peaks.index.isin(peaks.nlargest(count).index)]
        return list(kept), _of(len(kept), len(peaks), "prices" if column == "prosumer" else "parameters")

    rows, row_note = strongest("prosumer", _PROSUMERS)
    columns, column_note = strongest("parameter", _PARAMETERS)

    def grid(name: str) -> np.ndarray:
        wide = table.pivot(index="prosumer", columns="parameter", values=name)
        return wide.loc[rows, columns].to_numpy(dtype=float)

    values, kinks, pinned = grid("elasticity"), grid("kink") > 0, grid("pinned").min(axis=1) > 0
    limit = max(strength[np.isfinite(strength)].max(), 1e-6)
    figure = new_figure(2.4 + 0.32 * len(rows), np.clip(3.5 + 0.8 * len(columns), 6.5, 12))
    axes = figure.subplots()
    entitle(axes, "Elasticity of prices" + row_note + column_note)
    image = axes.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    figure.colorbar(image, label="% change in price per 1%")
    for (i, j), value in np.ndenumerate(values):
        text = "n/a" if np.isnan(value) else "0" if abs(value) < 1e-6 * limit else f"{value:.2g}"
        colour = "white" if abs(value) > 0.6 * limit else INK
        axes.text(j, i, text + "*" * int(kinks[i, j]), ha="center", va="center", fontsize=8, color=colour)
    axes.set_yticks(
        range(len(rows)), [label(n) + " (pinned)" * int(p) for n, p in zip(rows, pinned, strict=True)]
    )
    axes.set_xticks(range(len(columns)), map(label, columns), rotation=30, ha="right", rotation_mode="anchor")
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    notes = ["Pinned: a linear utility sets this price."] * int(pinned.any())
    notes += ["* At a kink: the two directions differ."] * int(kinks.any())
    figure.supxlabel("   ".join(notes), fontsize=8, color=INK)
    return figure


def _of(shown: int, total: int, things: str) -> str:
    return f", top {shown} of {total:,} {things}" if shown < total else ""


def _rounds(values: np.ndarray) -> np.ndarray:
    return np.arange(1, len(values) + 1)


def _line(values: np.ndarray) -> str:
    return ".-" if len(values) <= 40 else "-"
