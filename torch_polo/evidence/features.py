"""A learned score of how well a candidate's features ``x`` answer the source's."""

import math
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, embedding, gelu, pad

from torch_polo.evaluation.ranks import rank_answers
from torch_polo.evidence.base import Evidence
from torch_polo.evidence.batch import Batch
from torch_polo.evidence.pair import Pair
from torch_polo.evidence.scales import CONFIDENCE_UNIT, LOG_PROB_COLUMNS, log_prob_basis
from torch_polo.graph import Graph
from torch_polo.nn.agent import Agent
from torch_polo.nn.feature_space import FeatureSpace
from torch_polo.nn.inner_product import Found, search
from torch_polo.nn.queries import Queries
from torch_polo.ops import CSR, find_edges
from torch_polo.ops.linear import linear
from torch_polo.ops.lookup import neighbours
from torch_polo.results import Term
from torch_polo.training.run import Run
from torch_polo.training.split import Split
from torch_polo.training.stage import Loss, Stage, Validation, clamp

# These are usual values for contrastive training, and were not searched over.
_SHARPNESS = 20.0  # turns a cosine into a logit, as SimKGC's temperature does (Wang et al. 2022)
_HIDDEN = 512
_DROPOUT = 0.1
_NEGATIVES = 2048  # random nodes that a step ranks each answer against
_LEARNING_RATE = 3e-3
_RELATION_RATE = 3.0  # how much faster a relation's own gains and shifts are learned
_EPOCHS = 4

_DEPTH = 128  # the best nodes, over which the softmax is taken
_VALIDATION_QUERIES = 1000
_VALIDATION_BATCH = 256
_CHUNK_ENTRIES = 2**18  # of node vectors that are gathered at once; they stay in the cache


class Features(Evidence):
    """The candidate's log probability under the logits ``20 · q(x_s, r) · x_c``.

    ``x_s`` and ``x_c`` are unit vectors (see :class:`FeatureSpace`), and the query's vector is::

        q = d_r ∘ x_s + b_r + V gelu((1 + g_r) ∘ U x_s + c_r)

    ``U`` belongs to the source's type and ``V`` to the answer's, so their features may differ. The
    first term needs both to have one type. Nothing belongs to a node, so new ones are scored too.
    Nodes without features share a vector, whose logit is learned like any other.
    """

    name = "features"
    columns = (*LOG_PROB_COLUMNS, "cosine", "missing")
    standardised = False
    needs_no_path = follows_the_graph = True

    vectors: Tensor  # [1 + nodes of types with features, channels]; channel 0 says "no features"
    row: Tensor  # [nodes]: each node's row of `vectors`

    def __init__(self, agent: Agent) -> None:
        super().__init__()
        self.space, schema = FeatureSpace(agent), agent.graph.schema
        relations, rows = agent.relations.tolist(), len(agent.relations)
        self.ends = [(schema.source_type(r), schema.target_type(r)) for r in relations]
        # The relations include their inverses, so every type of a source is one of an answer.
        self.widths = {kind: 1 + self.space.channels.get(kind, 0) for kind, _ in sorted(self.ends)}
        self.channels = max(self.widths.values())
        hidden = clamp(4 * self.channels, 128, _HIDDEN)

        def weights(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.empty(shape))

        self.read = nn.ParameterDict({str(t): weights(hidden, w) for t, w in self.widths.items()})
        self.write = nn.ParameterDict({str(t): weights(w, hidden) for t, w in self.widths.items()})
        self.gain, self.shift = weights(rows, hidden), weights(rows, hidden)
        self.keep, self.bias = weights(rows, self.channels), weights(rows, self.channels)
        self.register_buffer("vectors", torch.zeros(0, self.channels), persistent=False)
        self.register_buffer("row", torch.zeros(0, dtype=torch.int64), persistent=False)

    @torch.no_grad()
    def reset(self, agent: Agent, generator: torch.Generator | None) -> None:
        """Start from the plain cosine."""
        self.space.adapt(agent.graph)
        for weight in self.parameters():
            weight.zero_()
        for weight in self.read.values():
            weight.copy_(torch.randn(weight.shape, generator=generator))
        self.keep.fill_(1)

    def attach(self, graph: Graph) -> None:
        kinds = list(self.space.widths)
        size = 1 + sum(graph.names[kind].count for kind in kinds)
        self.vectors = self.bias.new_zeros(size, self.channels)
        self.row, first = self.row.new_zeros(graph.num_nodes), 1
        for kind in kinds:
            start, stop = graph.type_ptr[kind : kind + 2].tolist()
            self.row[start:stop] = torch.arange(first, first + stop - start)
            own = self.vectors[first : first + stop - start]
            own[:, 1 : self.widths[kind]] = self.space(graph, kind)
            first += stop - start
        self.vectors[:, 0] = ~self.vectors.any(1)

    def propose(self, batch: Batch, size: int) -> Tensor:
        found = batch.notes[self.name] = self.search(batch.agent, batch.queries, size // 2)
        return found.best[:, : max(1, size // 2)]

    def compute(self, batch: Batch) -> Tensor:
        found = batch.notes.get(self.name) or self.search(batch.agent, batch.queries, 1)
        graph, node = batch.graph, batch.candidates.clamp(min=0)
        both = torch.stack([found.vector, self._nodes(batch.source)], dim=1)
        logit, cosine = self._products(both, node).unbind(1)
        missing = self.vectors[self.row[node], 0].float()
        is_source = node == batch.source[:, None]
        comparable = graph.node_type(node) == graph.node_type(batch.source)[:, None]
        cosine = CONFIDENCE_UNIT * cosine * (comparable & ~is_source) * (1 - missing)
        log_prob = (logit - found.log_total[:, None]).clamp(max=0).masked_fill(is_source, -1e4)
        values = torch.cat([log_prob_basis(log_prob), torch.stack([cosine, missing], 2)], dim=2)
        return values * self._can_answer(batch.agent, batch.relation)[:, None, None]

    def explain(self, pair: Pair, shares: Tensor) -> list[Term]:
        words = "how well the two nodes' features fit the relation; no path shows why"
        return [Term("other", self.name, float(shares.sum()), description=words)]

    def search(self, agent: Agent, queries: Queries, k: int) -> Found:
        """Find each query's best nodes, at least ``k``, but for the known answers."""
        graph, vector = agent.graph, self._query(agent, queries)
        best = queries.source.new_full((queries.size, max(k, _DEPTH)), -1)
        total, row = vector.new_zeros(queries.size), agent.row(queries.relation)
        kinds = row.new_tensor(self.ends)[row, 1]
        for kind in self.space.widths:
            own = (kinds == kind).nonzero()[:, 0]
            if not len(own) or not graph.names[kind].count:
                continue
            part = queries.select(own)
            node = search(graph, part, vector[own], self._nodes, best.size(1)).best
            # The source is nearest to itself, and would take most of the probability.
            best[own] = node = node.masked_fill(node == part.source[:, None], -1)
            top = node[:, :_DEPTH]
            logit = self._products(vector[own, None], top.clamp(min=0))[:, 0]
            total[own] = logit.masked_fill(top < 0, -1e4).logsumexp(1)
        return Found(vector, best, total)

    def stage(self, agent: Agent, split: Split, run: Run) -> Stage | None:
        train, val = (
            queries.select(self._can_answer(agent, queries.relation))
            for queries in (split.train, split.val)
        )
        if not train.size or not val.size or not self.space.scale.any():
            return None

        def scorer(queries: Queries) -> tuple[Tensor, Tensor]:
            return self.search(agent, queries, _DEPTH).ranking()

        def validate(queries: Queries) -> Validation:
            ranks, _ = rank_answers(agent.graph, queries, split.known, scorer, _VALIDATION_BATCH)
            # The loss is a steadier guide than the MRR. Each validation draws the same rivals.
            loss, _ = self.loss(agent, None, queries, run.generator(self.name, "val"))
            return -float(loss), {"val_mrr": float(ranks.reciprocal().mean())}

        batch_size = clamp(train.size // 40, 64, 512)
        steps = clamp(_EPOCHS * train.size // batch_size, 300, 2000)
        return Stage(
            name=self.name,
            module=self,
            queries=train,
            val=val.select(slice(_VALIDATION_QUERIES)),
            loss=partial(self.loss, agent, split.known),
            validate=validate,
            batch_size=batch_size,
            learning_rate=_LEARNING_RATE,
            steps=steps,
            validate_every=steps // 10,
            patience=min(3, agent.options.patience),
            max_grad_norm=agent.options.max_grad_norm,
            time_share=0.35,
        )

    def loss(
        self,
        agent: Agent,
        held_out: CSR | None,
        queries: Queries,
        generator: torch.Generator | None,
    ) -> Loss:
        """A softmax over each answer and random nodes of its type, without the true answers.

        Training uses dropout and passes the ``held_out`` edges; validation passes ``None``. Those
        edges may be in the graph, but their answers stay rivals, as a missing edge's do. If they
        alone were never pushed down, the network would learn which they are.
        """
        graph, row = agent.graph, agent.row(queries.relation)
        vector = self._query(agent, queries, held_out is not None, generator)
        kinds, total = row.new_tensor(self.ends)[row, 1], vector.new_zeros(())
        for kind in kinds.unique().tolist():
            own = (kinds == kind).nonzero()[:, 0]
            part, count = queries.select(own), graph.names[kind].count
            if count <= _NEGATIVES:
                local = torch.arange(count)
            else:
                local = torch.randint(count, (_NEGATIVES,), generator=generator).unique()
            node = local.to(graph.device) + graph.type_ptr[kind]
            # Each rival stands for those like it that were not drawn.
            rivals = linear(vector[own], self._nodes(node)) + math.log(count / len(node))
            query, true = neighbours(graph.csr, part.source, part.relation)
            if held_out is not None:
                taught = find_edges(held_out, part.source[query], part.relation[query], true) < 0
                query, true = query[taught], true[taught]
            every = torch.arange(len(own), device=own.device)
            query = torch.cat([query, every, every])
            true = torch.cat([true, part.answer, part.source])
            place = torch.searchsorted(node, true).clamp(max=len(node) - 1)
            drawn = node[place] == true
            rivals[query[drawn], place[drawn]] = -1e4
            answer = (vector[own] * self._nodes(part.answer)).sum(1, keepdim=True)
            logits = torch.cat([answer, rivals], dim=1)
            total = total + cross_entropy(logits, torch.zeros_like(own), reduction="sum")
        return total / queries.size, {}

    def _nodes(self, node: Tensor) -> Tensor:
        return embedding(self.row[node], self.vectors).float()

    def _products(self, vectors: Tensor, node: Tensor) -> Tensor:
        """``[n, m, k]``: each query's ``m`` vectors times those of its ``k`` nodes."""
        rows = max(1, _CHUNK_ENTRIES // (node.size(1) * self.channels))
        parts = zip(vectors.split(rows), node.split(rows))
        return torch.cat([(self._nodes(n)[:, None] * v[:, :, None]).sum(3) for v, n in parts])

    def _can_answer(self, agent: Agent, relation: Tensor) -> Tensor:
        """``[n]``: whether the type of each query's answers has features."""
        able = [kind in self.space.widths for _, kind in self.ends]
        return torch.tensor(able, device=relation.device)[agent.row(relation)]

    def _query(
        self,
        agent: Agent,
        queries: Queries,
        noisy: bool = False,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """``[n, channels]``: each query's vector, with dropout if it is ``noisy``."""
        x, row = self._nodes(queries.source), agent.row(queries.relation)
        start, end = row.new_tensor(self.ends)[row].unbind(1)
        gain, shift, keep, bias = (
            embedding(row, table).float() for table in (self.gain, self.shift, self.keep, self.bias)
        )
        hidden = _by_type(self.read, start, x, gain.size(1))
        hidden = gelu(hidden * (1 + _RELATION_RATE * gain) + _RELATION_RATE * shift)
        if noisy:
            kept = torch.rand(hidden.shape, generator=generator).to(x.device) >= _DROPOUT
            hidden = hidden * kept / (1 - _DROPOUT)
        change = _by_type(self.write, end, hidden, self.channels) / math.sqrt(hidden.size(1))
        return _SHARPNESS * (keep * x * (start == end)[:, None] + bias + change)


def _by_type(weights: nn.ParameterDict, kinds: Tensor, x: Tensor, channels: int) -> Tensor:
    """``[n, channels]``: each row through the linear map of its node type, padded with zeros."""
    result = x.new_zeros(len(x), channels)
    for kind in kinds.unique().tolist():
        own, weight = (kinds == kind).nonzero()[:, 0], weights[str(kind)].float()
        mapped = linear(x[own, : weight.size(1)], weight).float()
        result = result.index_copy(0, own, pad(mapped, (0, channels - len(weight))))
    return result
