"""The one pair that is being explained, with what it takes to put paths into words."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torch_polo.evidence.batch import Batch
from torch_polo.graph import Graph, Triples
from torch_polo.nn.agent import Agent
from torch_polo.nn.queries import Queries
from torch_polo.ops import CSR
from torch_polo.ops.count_rule_paths import count_rule_paths
from torch_polo.ops.csr import per_graph
from torch_polo.results import Node, Path, Step, Term
from torch_polo.rules import metapath_confidence
from torch_polo.walk.best_paths import best_paths

_CONFIDENCE_SAMPLES = 5000  # as in the paper

Metapath = tuple[int, ...]


class Pair:
    """The candidate ``target`` of one query.

    Methods take nodes and metapaths as they run from the query's source. Results run from the
    triple's head, so they are turned round if the query starts ``from_tail``.

    Attributes:
        source: The query's source, as a global id.
        relation: The query's relation.
        target: The candidate.
        k: How many paths a term lists.
        batch: The batch of this one candidate, with the notes that each kind left on it.
        weights: By a kind's name, the ranker's weights for its columns.
        metapaths: By label, those for which :meth:`metapath_term` was called.
        all_paths: By label, every path of a term that lists only some, for the nodes' shares.
    """

    batch: Batch
    weights: dict[str, Tensor]

    def __init__(self, agent: Agent, query: Queries, target: int, from_tail: bool, k: int) -> None:
        self.agent, self.graph, self.query, self.k = agent, agent.graph, query, k
        self.source, self.relation, self.target = int(query.source), int(query.relation), target
        self.from_tail = from_tail
        self.hidden = query.hidden(self.graph.csr)[0]
        self.metapaths: dict[str, Metapath] = {}
        self.all_paths: dict[str, tuple[Path, ...]] = {}

    def nodes(self, ids: Sequence[int]) -> tuple[Node, ...]:
        """Some nodes with their types and names."""
        return describe_nodes(self.graph, self.query.source.new_tensor(ids))

    def path(self, nodes: Sequence[int], relations: Sequence[int], weight: float = 1.0) -> Path:
        """A path exactly as given."""
        schema = self.graph.schema
        steps = (
            Step(schema.edge_type(r), r >= schema.num_relations, schema.invert(r) == r)
            for r in relations
        )
        return Path(self.nodes(nodes), tuple(steps), weight)

    def joining_path(self, nodes: Sequence[int], metapath: Metapath, weight: float) -> Path:
        """A path from the source to the target, read from the triple's head."""
        return self.path(nodes[:: -1 if self.from_tail else 1], self._turned(metapath), weight)

    def best_paths(self, metapath: Metapath) -> tuple[Path, ...]:
        """The ``k`` paths of a metapath that add the most to its damped count."""
        found = best_paths(self.graph.csr, self.source, self.target, metapath, self.k, self.hidden)
        listed = zip(*(part.tolist() for part in found))
        return tuple(self.joining_path(nodes, metapath, weight) for nodes, weight in listed)

    def metapath_term(self, metapath: Metapath) -> Term:
        """A term with the metapath's name and confidence, and no share yet."""
        body = self.query.source.new_tensor([metapath])
        is_rule, given = self.agent.rule_score(self.query.relation, body)
        label = self.graph.schema.describe(self._turned(metapath))
        self.metapaths[label] = metapath
        if is_rule:
            return Term("metapath", label, 0.0, float(given), is_rule=True)
        confidence, cases = _confidence(self._visible, self.relation, metapath)
        return Term("metapath", label, 0.0, confidence, measured=True, cases=cases)

    @cached_property
    def _visible(self) -> CSR:
        """The graph without the hidden edge, which must not vouch for its own evidence."""
        source, relation, answer = self.hidden[:, None]
        if answer < 0:
            return self.graph.csr
        if relation >= self.graph.schema.num_relations:
            source, relation, answer = answer, self.graph.csr.inverse[relation], source
        return self.graph.without_edges(Triples(source, relation, answer)).csr

    def _turned(self, metapath: Metapath) -> Sequence[int]:
        return [*map(self.graph.schema.invert, metapath[::-1])] if self.from_tail else metapath


def unpadded(body: Tensor) -> list[Metapath]:
    """The rows of ``[m, hops]`` metapaths without their padding."""
    return [tuple(step for step in steps if step >= 0) for steps in body.tolist()]


def describe_nodes(graph: Graph, node: Tensor) -> tuple[Node, ...]:
    """Each node with its type, index, id and name."""
    kinds = [graph.schema.node_types[kind] for kind in graph.node_type(node).tolist()]
    fields = kinds, graph.local(node).tolist(), graph.node_ids(node), graph.node_names(node)
    return tuple(map(Node, *fields))


@per_graph
def _confidence(csr: CSR, relation: int, metapath: Metapath) -> tuple[float, int]:
    """The share of random walks along a metapath that end at a known answer, and their number.

    Walks repeat if the graph has few such paths, so no more count than there are paths.
    """
    rule = csr.inverse.new_tensor([relation]), csr.inverse.new_tensor([metapath])
    seed = torch.Generator().manual_seed(0)
    found = metapath_confidence(
        csr, *rule, samples=_CONFIDENCE_SAMPLES, weighting="walks", own_edge=False, generator=seed
    )
    paths = count_rule_paths(csr, *rule, samples=1, generator=seed).total
    return float(found), int(paths.clamp(max=_CONFIDENCE_SAMPLES))
