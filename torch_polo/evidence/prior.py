"""What is known of a candidate before any path is seen."""

import torch
from torch import Tensor

from torch_polo.evidence.base import Evidence
from torch_polo.evidence.batch import Batch
from torch_polo.evidence.pair import Pair
from torch_polo.graph.statistics import commonest_answers
from torch_polo.ops.lookup import all_edges, visible_degrees, visible_total_degrees
from torch_polo.results import Term


class Prior(Evidence):
    """The candidate's degrees, and whether it is the source or adjacent to it.

    Path counts grow with degree, so these weights often come out negative: they take back what a
    hub gains from its many paths.
    """

    name = "prior"
    columns = (
        "log_answers",  # log(1 + the queries of this relation that the candidate answers)
        "answers_one",
        "answers_two",
        "log_degree",
        "is_source",
        "is_adjacent",
    )
    counts_when_pruned = True
    has_seen_training_edges = standardised = False

    def propose(self, batch: Batch, size: int) -> Tensor:
        agent = batch.agent
        relations, most = tuple(agent.relations.tolist()), agent.options.num_candidates
        common = commonest_answers(batch.graph.csr, relations, most)
        node = common[agent.row(batch.relation)]
        if (batch.hidden[:, 0] >= 0).any():
            # A node that is listed only for a hidden edge would give that edge away.
            csr, node = batch.graph.csr, node.sort(dim=1).values
            role, hidden = csr.inverse[batch.relation, None], batch.hidden[:, None]
            answers = visible_degrees(csr, node, role, hidden)
            answers, order = answers.sort(dim=1, descending=True, stable=True)
            node = node.gather(1, order).masked_fill(answers == 0, -1)
        return node[:, : size // 4]

    def compute(self, batch: Batch) -> Tensor:
        csr, node, hidden = batch.graph.csr, batch.candidates.clamp(min=0), batch.hidden[:, None]
        answers = visible_degrees(csr, node, csr.inverse[batch.relation, None], hidden)
        degree = visible_total_degrees(csr, node, hidden)
        columns = (
            answers.log1p(),
            answers > 0,
            answers > 1,
            degree.log1p(),
            node == batch.source[:, None],
            _is_adjacent(batch, node),
        )
        return torch.stack([column.float() for column in columns], dim=2)

    def explain(self, pair: Pair, shares: Tensor) -> list[Term]:
        """The description says which way the weights run, since the name alone would mislead."""
        csr, node, hidden = pair.graph.csr, pair.batch.candidates[0], pair.batch.hidden
        answers = int(visible_degrees(csr, node, csr.inverse[pair.query.relation], hidden))
        degree = int(visible_total_degrees(csr, node, hidden))
        weight = dict(zip(self.columns, pair.weights[self.name].tolist()))
        # The derivative of the share when all of the node's degrees grow by one factor.
        slope = weight["log_answers"] * answers / (1 + answers) + weight["log_degree"]
        effect = "hub correction, which falls" if slope < 0 else "popularity, which rises"
        schema = pair.graph.schema
        words = (
            f"{effect} with the edges of {pair.graph.node_name(pair.target)}: {answers:,} of "
            f"'{schema.name(pair.relation % schema.num_relations)}', {degree:,} in all"
        )
        return [Term("prior", self.name, float(shares.sum()), description=words)]


def _is_adjacent(batch: Batch, node: Tensor) -> Tensor:
    """``[n, k]``: whether an edge of any relation joins each node to its query's source."""
    csr = batch.graph.csr
    query, _, edge = all_edges(csr, batch.source, batch.hidden)
    adjacent = (query * csr.num_nodes + csr.col[edge]).sort().values
    wanted = torch.arange(len(node), device=node.device)[:, None] * csr.num_nodes + node
    return torch.searchsorted(adjacent, wanted, right=True) > torch.searchsorted(adjacent, wanted)
