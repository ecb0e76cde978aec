"""Rules with constants, mined from the graph for each pair as it is scored."""

import torch
from torch import Tensor

from torch_polo.evidence.base import Evidence
from torch_polo.evidence.batch import Batch
from torch_polo.evidence.pair import Pair
from torch_polo.evidence.scales import confidence_basis
from torch_polo.ops.best_constant_rules import best_constant_rules
from torch_polo.results import Term
from torch_polo.rules.clause import INVERSE, format_clause

TOP = 3  # rules that count on each side of a pair; chosen on validation edges
SMOOTHING = 5.0  # failures added to each rule's body count, as in AnyBURL (Meilicke et al. 2019)


class MinedConstants(Evidence):
    """The confidences of the best one-step rules that name a node.

    For ``r(s, c)``, a rule on the source's side is ``r(X, c) <= b(X, d)`` for an edge ``b(s, d)``:
    nodes that share that edge with ``s`` tend to have the answer ``c``. The candidate's side is the
    same with the two ends exchanged.
    """

    name = "constants"
    columns = tuple(
        f"{side}_{place + 1}_{scale}"
        for side in ("source", "candidate")
        for place in range(TOP)
        for scale in ("linear", "log")
    )
    non_negative = columns
    has_seen_training_edges = centred = standardised = False

    def compute(self, batch: Batch) -> Tensor:
        csr, hidden = batch.graph.csr, batch.hidden
        confidence, edges = best_constant_rules(  # both [n, k, 2, TOP]
            csr, batch.source, batch.relation, batch.candidates, hidden, TOP, SMOOTHING
        )
        batch.notes[self.name] = confidence, edges
        batch.has_path |= confidence.flatten(2).any(2)
        return confidence_basis(confidence).flatten(2)

    def explain(self, pair: Pair, shares: Tensor) -> list[Term]:
        csr, schema, name = pair.graph.csr, pair.graph.schema, pair.graph.node_name
        confidence, edges = (part[0, 0] for part in pair.batch.notes[self.name])
        shares, terms = shares.view(2, TOP, 2).sum(2), []
        for side, place in (edges >= 0).nonzero().tolist():
            edge = edges[side, place]
            body = int(csr.rel[torch.searchsorted(csr.segptr, edge, right=True) - 1])
            start, constant = (pair.source, pair.target)[:: -1 if side else 1]
            head, end = schema.invert(pair.relation) if side else pair.relation, int(csr.col[edge])
            words = [
                schema.edge_type(r)[1] + INVERSE * (r >= schema.num_relations) for r in (head, body)
            ]
            label = format_clause(words[0], words[1:], name(constant), name(end))
            share, sure = float(shares[side, place]), float(confidence[side, place])
            terms.append(
                Term("constant", label, share, sure, paths=(pair.path([start, end], [body]),))
            )
        return terms
