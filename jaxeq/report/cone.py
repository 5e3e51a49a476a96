"""Why a cone relaxation is loose, and what to change."""

import numpy as np

from jaxeq.case import Case
from jaxeq.checks import listing
from jaxeq.equilibrium import Sharing
from jaxeq.errors import InputError
from jaxeq.report.columns import line_columns, with_market
from jaxeq.report.labels import bus_labels, bus_positions
from jaxeq.report.view import View, view_of

_FREE = 1e-6  # $/kWh or $/kvarh, up to which power is worth nothing
_NAMED = 1e-3  # of the largest slack, above which a line is named
_AT_LIMIT = 1e-5  # p.u.


def loose_cone_message(case: Case, result: Sharing) -> str:
    """Name the lines whose cone (2d) is loose, and the likely remedy. Empty if the relaxation is tight."""
    view = view_of(case, result)
    if view.market is None:
        raise InputError("An assignment has no power flow. Pass the result of `solve` or `share`.")
    if view.market.relaxation_tight:
        return ""
    if view.periods:
        view = view.at(int(np.nan_to_num(line_columns(view)["cone_slack_mva"]).max(axis=1).argmax()))
    lines = line_columns(view)
    slack = lines["cone_slack_mva"]
    loose = np.argsort(-slack)[: max(1, np.count_nonzero(slack > _NAMED * slack.max()))]
    names = [f"{lines['from_bus'][k]} > {lines['to_bus'][k]}" for k in loose]
    if "line" in lines:
        names = [f"{lines['line'][k]} ({ends})".lstrip() for k, ends in zip(loose, names, strict=True)]
    return (
        f"The cone relaxation is loose by up to {result.cone_slack_mva:.2g} MVA{view.when()}, on "
        f"{'line' if len(names) == 1 else 'lines'} {listing(names)}, so the flows and prices describe "
        f"no real power flow. {_remedy(view, loose)}"
        + (' Or set `power_flow = "ac"` in [grid].' if case.grid.power_flow == "cone" else "")
    )


def _remedy(view: View, loose: np.ndarray) -> str:
    """A line carries more current than it needs only where the extra loss costs nothing or helps."""
    case, market = with_market(view)
    feeder, upper = case.grid.network, case.voltage_limits()[1]
    ends = bus_positions(feeder, np.r_[feeder.from_bus[loose], feeder.to_bus[loose]])
    causes = []
    if (high := ~feeder.slack & (market.voltages > upper - _AT_LIMIT)).any():
        buses = listing(bus_labels(feeder, feeder.bus[high]).tolist())
        causes.append(
            f"The upper voltage limit binds at bus {buses}: raise `max_voltage`, lower the substation's "
            "`voltage`, or give nearby prosumers `reactive_mvar` or `curtailable = true`."
        )
    paid = view.given("import_price")
    if case.substation.import_price is not None and paid <= 0 and market.import_mw > 0:
        effect = "pays for false losses" if paid else "makes false losses free"
        causes.append(f"The import price of {paid:g} $/kWh {effect}.")
    elif market.bus_prices[ends].min() <= _FREE:
        stuck = any(p.renewable_mw > 0 and not p.curtailable for p in case.prosumers)
        curtail = "allow curtailment (`curtailable = true`), " if stuck else ""
        causes.append(
            f"Surplus power is burnt as false losses: {curtail}allow more export (`export_price`, "
            "`max_export_mw`, line ratings), add elastic load, or lower `renewable_mw`."
        )
    if not causes and (feeder.resistance[loose] == 0).any():
        causes.append("Extra current is free on a line with no resistance: give such lines their real one.")
    if not causes and market.bus_reactive_prices[ends].min() < -_FREE:
        causes.append("Surplus reactive power is burnt: widen `reactive_mvar`, or take capacitors out.")
    return " ".join(causes) or "No limit explains it: solve with `newton`, or to a tighter tolerance."
