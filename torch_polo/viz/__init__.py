"""Pictures, GraphML and the HTML report. Only the ``plot_`` functions need matplotlib."""

from torch_polo.viz.drawing import Drawing, draw_paths
from torch_polo.viz.graphml import write_graphml
from torch_polo.viz.pair_plots import plot_precision_recall, plot_reliability
from torch_polo.viz.plots import plot_history, plot_metapaths, plot_paths
from torch_polo.viz.report import write_report

__all__ = [
    "Drawing",
    "draw_paths",
    "plot_history",
    "plot_metapaths",
    "plot_paths",
    "plot_precision_recall",
    "plot_reliability",
    "write_graphml",
    "write_report",
]
