"""Results for people: text, tables, plots and saved folders. Importing this loads no pandas or Matplotlib."""

from jaxeq.report.cone import loose_cone_message
from jaxeq.report.plots import plot, plot_sensitivity
from jaxeq.report.saving import check_destination, save
from jaxeq.report.tabulate import tables
from jaxeq.report.terminal import summary

__all__ = ["check_destination", "loose_cone_message", "plot", "plot_sensitivity", "save", "summary", "tables"]
