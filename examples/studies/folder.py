"""Where a study puts its tables and figures."""

from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure


class Folder:
    """One study's output. Tables are also printed, the long ones in part."""

    def __init__(self, path: Path) -> None:
        path.mkdir(parents=True, exist_ok=True)
        self.path = path

    def table(self, name: str, content: Any) -> None:
        """Write a data frame, a list of rows or a dictionary of columns as CSV."""
        frame = pd.DataFrame(content)
        frame.to_csv(self.path / f"{name}.csv", index=False)
        text = frame.to_string(index=False, float_format="{:.6g}".format, max_rows=16, min_rows=8)
        print(f"\n{name}.csv\n{text}", flush=True)

    def figure(self, name: str, figure: Figure) -> None:
        """Write a figure as PNG."""
        figure.savefig(self.path / f"{name}.png", dpi=120)


def panels(rows: int, columns: int) -> tuple[Figure, Any]:
    """A figure with a grid of axes."""
    figure = Figure(figsize=(max(4.8 * columns, 7), 3.2 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)
