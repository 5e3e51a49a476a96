"""Results for people: text, tables, plots and saved folders. Importing this loads no pandas or Matplotlib."""

from jaxeq.report.columns import tables
from jaxeq.report.cone import loose_cone_message
from jaxeq.report.figures import plot, plot_sensitivity
from jaxeq.report.folder import check_destination, save
from jaxeq.report.text import summary

__all__ = ["check_destination", "loose_cone_message", "plot", "plot_sensitivity", "save", "summary", "tables"]
