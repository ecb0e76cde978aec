"""Places a node that has features and no edges among the candidates that have edges."""

import torch
from torch import Tensor

from torch_polo.evidence.base import Evidence
from torch_polo.evidence.batch import Batch
from torch_polo.evidence.pair import Pair
from torch_polo.graph import Graph
from torch_polo.ops.lookup import total_degrees
from torch_polo.results import Term

# Such a node lacks all of its edges, and another node about a tenth, which is what `fit` holds out.
_MAX_ODDS = 10.0


class Edgeless(Evidence):
    """Paths say nothing of such a node, so the ranker scores it with weights of its own.

    ``level`` brings those scores to the scale of the usual ones. ``log_odds`` is a prior, since the
    graph's edges cannot tell how often such a node is an answer: it is up to ten times as likely as
    one with edges, but all of them together are no likelier than the rest of their type. So a large
    library of new compounds does not crowd out the known drugs.
    """

    name = "edgeless"
    columns = ("level", "log_odds")
    centred = standardised = False
    follows_the_graph = True

    log_odds: Tensor  # [types]

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("log_odds", torch.zeros(0), persistent=False)

    def attach(self, graph: Graph) -> None:
        node = torch.arange(graph.num_nodes, device=graph.device)
        kind, linked = graph.node_type(node), total_degrees(graph.csr, node) > 0
        old, new = (
            kind[own].bincount(minlength=len(graph.names)).clamp(min=1)
            for own in (linked, graph.featured & ~linked)
        )
        self.log_odds = (old / new).clamp(max=_MAX_ODDS).log()

    def compute(self, batch: Batch) -> Tensor:
        log_odds = self.log_odds[batch.graph.node_type(batch.candidates.clamp(min=0))]
        return torch.stack([torch.ones_like(log_odds), log_odds], 2) * batch.edgeless[..., None]

    def explain(self, pair: Pair, shares: Tensor) -> list[Term]:
        if not pair.batch.edgeless:
            return []
        name = pair.graph.node_name(pair.target)
        words = f"the starting score of a node such as {name}, which has features but no edges"
        return [Term("other", self.name, float(shares.sum()), description=words)]
