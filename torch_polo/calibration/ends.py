"""What is known of a pair when it is asked for from one of its ends."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo.graph import Graph
from torch_polo.ops import CSR
from torch_polo.ops.csr import per_graph
from torch_polo.ops.lookup import degrees

_COUNTED = 3  # for a degree `d` of this or more, the estimate is simply `d`
_SMOOTHING = 5  # below it, a pseudo-count of so many nodes pulls the estimate towards `d`


class End(NamedTuple):
    """The query ``relation(source, ?)`` and one candidate. The tensors broadcast."""

    score: Tensor  # the candidate's; -inf if it has none
    log_norm: Tensor  # the log-sum-exp of the scores on the query's shortlist
    degree: Tensor  # the source's edges of the relation
    expected: Tensor  # proportional to how many such edges it lacks; see `expected_edges`
    rivals: Tensor  # the nodes of the candidate's type

    @classmethod
    def of(
        cls,
        graph: Graph,
        source: Tensor,
        relation: Tensor,
        score: Tensor,
        log_norm: Tensor,
        hidden: Tensor | None = None,
    ) -> "End":
        """Look up the source. ``hidden`` marks the pairs whose own edge does not count."""
        degree = degrees(graph.csr, source, relation)
        degree = degree if hidden is None else degree - hidden.long()
        low, high = graph.answer_range(relation)
        return cls(score, log_norm, degree, expected_edges(graph, relation, degree), high - low)

    def log_share(self, floor: float) -> Tensor:
        """``log(softmax + floor / rivals)``: finite, even for a candidate without a score."""
        share = (self.score.float() - self.log_norm).nan_to_num(-torch.inf, 0, -torch.inf)
        return share.clamp(max=0).logaddexp((floor / self.rivals.clamp(min=1)).log())


def expected_edges(graph: Graph, relation: Tensor, degree: Tensor) -> Tensor:
    """Good and Turing's estimate ``(d + 1) · n[d + 1] / n[d]``, where ``n[d]`` nodes have degree d.

    It is near 0 for a person who has a birthplace already, and near ``d`` for a hub.
    """
    low, high = graph.answer_range(graph.csr.inverse)
    nodes = _nodes_by_degree(graph.csr).to(degree.device, torch.float32, copy=True)
    nodes[:, 0] = high - low - nodes.sum(1)
    own = torch.arange(_COUNTED, device=degree.device)
    prior = (_SMOOTHING * own).clamp(min=0.5)
    table = ((own + 1) * nodes[:, 1:-1] + prior) / (nodes[:, :_COUNTED] + _SMOOTHING)
    return table[relation, degree.clamp(max=_COUNTED - 1)].where(degree < _COUNTED, degree)


@per_graph
def _nodes_by_degree(csr: CSR) -> Tensor:
    """``[relations, _COUNTED + 2]``. The first column is empty, and the last holds the rest."""
    width = _COUNTED + 2
    place = csr.rel.long() * width + csr.segptr.diff().clamp(max=width - 1)
    return place.bincount(minlength=len(csr.inverse) * width).view(-1, width)
