"""What the plots share."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

INK, GREY, RED, BLUE = "#1f2933", "#9aa5b1", "#c81e1e", "#1d5fa8"
POWER = {
    "renewable": "#4c9f70",
    "generated": "#a0522d",
    "battery": "#8e6bbf",
    "bought": "#a9d3b9",
    "fixed load": "#52606d",
    "losses": GREY,
    "elastic load": "#f2c14e",
    "charging": BLUE,
    "sold": "#e4855e",
    "curtailed": "#cbd2d9",
}
"""The colour of each source and use."""

_LABEL_LENGTH = 28


def new_figure(height: float, width: float = 9.0) -> Figure:
    """A figure that pyplot does not know of. Sizes are in inches."""
    return Figure(figsize=(width, height), layout=ConstrainedLayoutEngine(h_pad=0.08, w_pad=0.08))


def label(name: object) -> str:
    """A user's name on one short line."""
    text = " ".join(str(name).split())
    short = text if len(text) <= _LABEL_LENGTH else text[: _LABEL_LENGTH - 1] + "…"
    return plain(short)


def plain(text: str) -> str:
    """With `$` kept from starting a formula."""
    return text.replace("$", r"\$")


def entitle(axes: Axes, title: str) -> None:
    axes.set_title(title, loc="left", fontsize=11, color=INK, pad=10)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
