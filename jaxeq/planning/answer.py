"""What a search for the hosting capacity comes to: as numbers, text, a table and files."""

import io
import json
import os
import textwrap
from collections import Counter
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxeq.formats.results import strict_json
from jaxeq.formats.tables.scenarios import LABEL
from jaxeq.report.files import check_writable, csv_bytes, write_files
from jaxeq.report.terminal import printable

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FILES = ("hosting.csv", "hosting.png", "hosting.json")
_QUANTILES = {"min": 0, "p5": 5, "p25": 25, "p50": 50, "p75": 75, "p95": 95, "max": 100}
_NAMED = 8  # limits in the text
_MEANINGS = {
    "found": "Beyond the limit no flows meet the case's constraints.",
    "no_real_flow": "Beyond the limit no real power flow was found, though the cone model has an answer.",
    "no_limit": "Nothing stops it within the range.",
    "infeasible": "It is infeasible from the start: at its own value, at zero and across the range.",
    "undecided": "The solver found neither an answer nor a proof, so the true limit may be higher.",
    "invalid_input": "A parameter is not finite or is out of its range.",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Hosting:
    """What `jaxeq.hosting` returns. With scenarios, each has its own `limit`, `status` and `binding`."""

    case_name: str
    of: str  # the override, named as a column of a scenario table
    up_to: float  # the top of the range
    limit: Any  # the largest feasible value; NaN if there is none
    status: Any  # found, no_real_flow, no_limit, infeasible, undecided or invalid_input
    binding: Any  # the limits that bind there, such as `min_voltage.18` and `station_capacity.CS5`
    reasons: tuple[str, ...]  # what has to give way 1% beyond the limit; of the lowest, if there are several
    scenarios: dict[str, np.ndarray] | None = None  # their labels and inputs, by column

    @property
    def quantiles(self) -> dict[str, float]:
        """min, p5, p25, p50, p75, p95 and max, over the scenarios whose `limit` is finite."""
        limits = np.atleast_1d(self.limit)
        known = limits[np.isfinite(limits)]
        return {name: float(np.percentile(known, q)) for name, q in _QUANTILES.items() if len(known)}

    @property
    def table(self) -> "pd.DataFrame":
        """A row a scenario."""
        import pandas as pd

        return pd.DataFrame(self._columns())

    def plot(self) -> "Figure":
        """The share of the scenarios that can take each value, and what stops them."""
        from jaxeq.planning.hosting_plot import hosting_chart

        return hosting_chart(self.of, np.atleast_1d(self.limit), self._causes())

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        data = {"format": 1, "kind": "hosting", "of": self.of}
        data |= strict_json({"up_to": self.up_to, "limit": self.limit, "status": self.status})
        data |= {"binding": self.binding, "reasons": self.reasons}
        if self.scenarios is not None:
            data |= {LABEL: self.scenarios[LABEL].tolist(), "quantiles": self.quantiles}
        return data

    def save(self, directory: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write hosting.csv, hosting.png and hosting.json."""
        check_writable(directory, FILES, overwrite)
        image = io.BytesIO()
        self.plot().savefig(image, format="png", dpi=130)
        data = json.dumps(self.to_dict(), allow_nan=False).encode() + b"\n"
        write_files(
            directory, dict(zip(FILES, (csv_bytes(self._columns()), image.getvalue(), data), strict=True))
        )

    def __str__(self) -> str:
        lines = self._one() if self.scenarios is None else self._many()
        for reason in self.reasons:
            lines += textwrap.wrap(reason, 100, initial_indent="  - ", subsequent_indent="    ")
        return "\n".join(map(printable, lines))

    def _one(self) -> list[str]:
        extent = f" in the range from 0 to {self.up_to:g}" if np.isfinite(self.up_to) else ""
        if np.isnan(self.limit):
            head = f"{self.case_name}: no feasible {self.of} was found{extent}."
        elif self.status == "no_limit":
            head = f"{self.case_name}: there is no limit to {self.of}{extent}."
        else:
            head = f"{self.case_name} can take {self.of} up to {self.limit:.6g}."
        lines = [head] + [_MEANINGS[self.status]] * (self.status != "no_limit")
        if self.binding:
            rest = f"and {len(self.binding) - _NAMED} more"
            shown = [*self.binding[:_NAMED], *[rest] * (len(self.binding) > _NAMED)]
            lines += ["", "Limits that bind there", *(f"  {name}" for name in shown)]
        return lines + ["", "At 1% more" if self.binding else "At its own value"] * bool(self.reasons)

    def _many(self) -> list[str]:
        lines = [f"{self.case_name}: the largest feasible {self.of} in {len(self.limit):,} scenarios", ""]
        lines += [f"  {n:,} {word}: {_MEANINGS[word]}" for word, n in Counter(self.status).most_common()]
        if quantiles := self.quantiles:
            lines += ["", "".join(f"{name:>12}" for name in quantiles)]
            lines.append("".join(f"{value:12.5g}" for value in quantiles.values()))
        if causes := self._causes().most_common(_NAMED):
            width = len(f"{causes[0][1]:,}")
            lines += [
                "",
                "Limits that bind, and in how many",
                *(f"  {n:{width},}  {name}" for name, n in causes),
            ]
        return lines + ["", "At 1% more than the lowest limit"] * bool(self.reasons)

    def _causes(self) -> Counter[str]:
        rows = [self.binding] if self.scenarios is None else self.binding
        return Counter(name.partition(" at ")[0] for names in rows for name in names)

    def _columns(self) -> dict[str, Any]:
        rows = [self.binding] if self.scenarios is None else self.binding
        found = {"limit": np.atleast_1d(self.limit), "status": np.atleast_1d(self.status)}
        return (self.scenarios or {}) | found | {"binding": ["; ".join(names) for names in rows]}
