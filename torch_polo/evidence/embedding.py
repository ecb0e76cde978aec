"""A knowledge graph embedding's opinion of a candidate."""

from functools import partial

import torch
from torch import Tensor

from torch_polo.evaluation.ranks import rank_answers
from torch_polo.evidence.base import Evidence
from torch_polo.evidence.batch import Batch
from torch_polo.evidence.pair import Pair
from torch_polo.evidence.scales import LOG_PROB_COLUMNS, log_prob_basis
from torch_polo.graph import Graph
from torch_polo.nn.agent import Agent
from torch_polo.nn.complex import ComplEx, multiply
from torch_polo.nn.complex_loss import Task, complex_loss
from torch_polo.nn.inner_product import Found, search
from torch_polo.nn.queries import Queries
from torch_polo.ops.lookup import total_degrees
from torch_polo.results import Term
from torch_polo.training.run import Run
from torch_polo.training.split import Split
from torch_polo.training.stage import Loss, Stage, Validation, clamp

# These were chosen on the validation edges of FB15k-237, UMLS and Kinship.
_RIVALS = 256  # random nodes that a step ranks each answer against, and as many other answers
_N3_WEIGHT = 1.3  # over the mean degree: the more edges a node has, the less it needs
_N3_BOUNDS = 0.01, 0.1
_RELATION_LOSS = 0.25  # the weight of relation prediction (Chen et al. 2021)
_LEARNING_RATE = 2.5e-2
# Twice the training, with wider vectors, changed the ranker's validation MRR by .001.
_EPOCHS, _MAX_STEPS, _MAX_BATCH = 8, 4000, 1024

_VALIDATION_QUERIES = 1000
_VALIDATION_DEPTH = 200  # a lower rank adds less than .005 to the MRR
_VALIDATION_BATCH = 256


class Embedding(Evidence):
    """The candidate's log probability under ComplEx. It also proposes its best nodes."""

    name = "embedding"
    columns = LOG_PROB_COLUMNS
    standardised = False

    def __init__(self, graph: Graph, channels: int) -> None:
        super().__init__()
        self.model = ComplEx(graph.num_nodes, graph.csr.num_relations, channels)

    def reset(self, agent: Agent, generator: torch.Generator | None) -> None:
        self.model.reset_parameters(generator)

    def propose(self, batch: Batch, size: int) -> Tensor:
        found = batch.notes[self.name] = self.search(batch.graph, batch.queries, size + size // 2)
        return found.best

    def compute(self, batch: Batch) -> Tensor:
        found = batch.notes.get(self.name) or self.search(batch.graph, batch.queries, 1)
        return log_prob_basis(found.log_prob(self.model.nodes, batch.candidates))

    def explain(self, pair: Pair, shares: Tensor) -> list[Term]:
        words = "how well the two nodes' learned vectors fit the relation; no path shows why"
        return [Term("embedding", self.name, float(shares.sum()), description=words)]

    def search(self, graph: Graph, queries: Queries, k: int) -> Found:
        """Find each query's ``k`` best nodes."""
        vector = multiply(self.model.nodes(queries.source), self.model.relations(queries.relation))
        return search(graph, queries, vector, self.model.nodes, k)

    def stage(self, agent: Agent, split: Split, run: Run) -> Stage:
        def scorer(queries: Queries) -> tuple[Tensor, Tensor]:
            return self.search(agent.graph, queries, _VALIDATION_DEPTH).ranking()

        def validate(queries: Queries) -> Validation:
            ranks, _ = rank_answers(agent.graph, queries, split.known, scorer, _VALIDATION_BATCH)
            mrr = float(ranks.reciprocal().mean())
            return mrr, {"val_mrr": mrr}

        batch_size = clamp(split.train.size // 40, 128, _MAX_BATCH)
        steps = clamp(_EPOCHS * split.train.size // batch_size, 600, _MAX_STEPS)
        return Stage(
            name=self.name,
            module=self,
            queries=split.train,
            val=split.val.select(slice(_VALIDATION_QUERIES)),
            loss=partial(self.loss, agent),
            validate=validate,
            batch_size=batch_size,
            learning_rate=_LEARNING_RATE,
            steps=steps,
            validate_every=steps // 5,
            patience=agent.options.patience,
            max_grad_norm=agent.options.max_grad_norm,
            time_share=0.45,
        )

    def loss(self, agent: Agent, queries: Queries, generator: torch.Generator | None) -> Loss:
        """See :func:`complex_loss`. The rivals are random nodes, and some of the answers."""
        model, csr, device = self.model, agent.graph.csr, agent.graph.device
        size, count = csr.num_nodes, queries.size
        if size <= 2 * _RIVALS:
            node = torch.arange(size, device=device)
            log_chance = torch.zeros(size, device=device)
        else:
            drawn = torch.randint(size, (_RIVALS,), generator=generator).to(device)
            answers = queries.answer[:_RIVALS]
            node = torch.cat([answers, drawn]).unique()
            expected = _RIVALS / size + len(answers) * total_degrees(csr, node) / len(csr.col)
            log_chance = (-(-expected).expm1()).log()  # of being among the rivals at least once
        place = torch.searchsorted(node, queries.answer).clamp(max=len(node) - 1)
        vectors = model.nodes(torch.cat([queries.source, queries.answer, node]))
        source, answer, rivals = vectors.split([count, count, len(node)])
        asked = model.relations(torch.cat([queries.relation, agent.relations]))
        relation, relations = asked.split([count, len(agent.relations)])
        least, most = _N3_BOUNDS
        task = Task(
            log_chance=log_chance.to(vectors),
            repeat=place.where(node[place] == queries.answer, -1),
            label=agent.row(queries.relation[:_RIVALS]),
            relation_weight=_RELATION_LOSS,
            n3_weight=min(max(_N3_WEIGHT * size / max(len(csr.col), 1), least), most),
        )
        return complex_loss(source, relation, answer, rivals, relations, task), {}
