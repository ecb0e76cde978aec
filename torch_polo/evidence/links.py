"""What the edges that already join the source to a candidate say of a further one."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_polo.evidence.base import Evidence
from torch_polo.evidence.batch import Batch
from torch_polo.evidence.constants import SMOOTHING
from torch_polo.evidence.pair import Pair
from torch_polo.evidence.scales import confidence_basis
from torch_polo.graph.links import link_counts
from torch_polo.ops.find_links import find_links
from torch_polo.results import Term

_NEVER_UNIT = 3.0  # brings the log of a number of edges to the scale of the other columns


class Links(Evidence):
    """One-step rules ``r(X, Y) <= b(X, Y)``, counted over the whole graph.

    Some relations imply each other, as *born in* and *lived in* do. Others exclude each other: a
    child is no spouse. A metapath's weight must learn that from the ranker's queries, which hold
    few cases of a rare relation, whereas these counts rest on all of its edges.
    """

    name = "links"
    columns = (
        "linear",  # these two: the best confidence among the edges that join the pair
        "log",
        "never",  # log(1 + edges) of the commonest of their relations that never goes with r
    )
    non_negative = columns[:2]
    has_seen_training_edges = centred = standardised = False

    def compute(self, batch: Batch) -> Tensor:
        csr, node = batch.graph.csr, batch.candidates
        slot, body = find_links(csr, batch.source, node, batch.hidden)
        query = slot // node.size(1)
        slot, body, query = (t[body != batch.relation[query]] for t in (slot, body, query))
        both, joined = (t[query, body] for t in link_counts(csr, batch.relation, batch.hidden))
        confidence = both / (joined + SMOOTHING)
        never = (joined * (both == 0)).log1p() / _NEVER_UNIT
        batch.notes[self.name] = body, confidence, never
        batch.has_path.view(-1)[slot[both > 0]] = True
        each = torch.cat([confidence_basis(confidence), never[:, None]], dim=1).float()
        values = each.new_zeros(node.numel(), len(self.columns))
        values.scatter_reduce_(0, slot[:, None].expand_as(each), each, "amax")
        return values.view(*node.shape, -1)

    def explain(self, pair: Pair, shares: Tensor) -> list[Term]:
        """Each share goes to the one-step metapath of the edge that it rests on."""
        body, *values = pair.batch.notes[self.name]
        return [
            replace(pair.metapath_term((int(body[value.argmax()]),)), share=float(share), count=1)
            for value, share in zip(values, (shares[:2].sum(), shares[2]))
            if share != 0
        ]
