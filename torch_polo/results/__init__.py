"""What a model returns: objects that print well, display in a notebook and convert."""

from torch_polo.results.comparison import Comparison
from torch_polo.results.explanation import Explanation
from torch_polo.results.history import History, MetapathStats
from torch_polo.results.metrics import Metrics
from torch_polo.results.pair_metrics import PairMetrics
from torch_polo.results.paths import Node, Path, Step, Term
from torch_polo.results.predictions import Predictions
from torch_polo.results.screen import Screen

__all__ = [
    "Comparison",
    "Explanation",
    "History",
    "MetapathStats",
    "Metrics",
    "Node",
    "PairMetrics",
    "Path",
    "Predictions",
    "Screen",
    "Step",
    "Term",
]
