"""The user's own rules with constants."""

from torch import Tensor

from torch_polo.evidence.base import Evidence
from torch_polo.evidence.batch import Batch
from torch_polo.evidence.pair import Pair
from torch_polo.evidence.scales import confidence_basis
from torch_polo.results import Term
from torch_polo.rules.constants import constant_evidence


class ImportedConstants(Evidence):
    """The confidence of the best given rule with a constant that predicts the pair."""

    name = "imported"
    columns = non_negative = needs_no_edges = ("linear", "log")
    counts_when_pruned = True
    has_seen_training_edges = centred = standardised = False

    def compute(self, batch: Batch) -> Tensor:
        rules, node = batch.agent.rules.constants, batch.candidates
        if not len(rules):
            return node.new_zeros(*node.shape, 2)
        confidence, batch.notes[self.name] = constant_evidence(
            rules, batch.graph.csr, batch.source, batch.relation, node, batch.hidden
        )
        batch.has_path |= confidence > 0
        batch.has_rule |= confidence > 0
        return confidence_basis(confidence)

    def explain(self, pair: Pair, shares: Tensor) -> list[Term]:
        rules, index = pair.agent.rules.constants, int(pair.batch.notes.get(self.name, -1))
        if index < 0:
            return []
        nodes, steps = rules.ground(index, pair.graph.csr, pair.source, pair.target)
        term = Term(
            "constant",
            rules.describe(index, pair.graph),
            float(shares.sum()),
            float(rules.confidence[index]),
            paths=(pair.path(nodes, steps),) if steps else (),
            is_rule=True,
        )
        return [term]
