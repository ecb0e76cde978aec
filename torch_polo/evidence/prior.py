"""What is known of a candidate before any path is seen."""

from torch import Tensor

from torch_polo.evidence.base import Evidence
from torch_polo.evidence.batch import Batch
from torch_polo.evidence.pair import Pair
from torch_polo.evidence.scales import as_columns
from torch_polo.graph.statistics import commonest_answers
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
        node = common[agent.row(batch.relation), : size // 2]
        if (batch.hidden[:, 0] >= 0).any():
            # A node that is listed only for a hidden edge would give that edge away.
            node = node.sort(dim=1).values
            answers, order = batch.describe(node).answers.sort(dim=1, descending=True, stable=True)
            node = node.gather(1, order).masked_fill(answers == 0, -1)
        return node[:, : size // 4]

    def compute(self, batch: Batch) -> Tensor:
        answers, degree, adjacent = batch.description
        columns = (
            answers.log1p(),
            answers > 0,
            answers > 1,
            degree.log1p(),
            batch.candidates == batch.source[:, None],
            adjacent,
        )
        return as_columns([column.float() for column in columns])

    def explain(self, pair: Pair, shares: Tensor) -> list[Term]:
        """The description says which way the weights run, since the name alone would mislead."""
        answers, degree = int(pair.batch.description.answers), int(pair.batch.description.degree)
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
