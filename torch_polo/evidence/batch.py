"""The queries and candidates that the kinds of evidence are asked about."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_polo.graph import Graph
from torch_polo.nn.agent import Agent
from torch_polo.nn.queries import Queries
from torch_polo.ops.describe_candidates import Description, describe_candidates


@dataclass
class Batch:
    """``n`` queries ``relation(source, ?)``, with ``k`` candidates each.

    Node ids are the graph's global ones; ``graph.local`` gives indices within their types. A head
    query asks for the inverse relation, so :meth:`triples` is the easy way to read a batch.
    """

    agent: Agent
    queries: Queries
    hidden: Tensor
    """``[n, 3]``: an edge that each query must not see, or -1. If its last entry is ``ops.ALL``,
    it stands for every edge of that relation at that node."""
    candidates: Tensor
    """``[n, k]`` nodes, padded with -1."""
    exclude_known: bool = True
    """Whether the graph's own answers will be dropped, and so are not worth proposing."""
    pruned: bool = False
    """Whether only the user's rules count."""
    quick: bool = False
    """Whether the search may be rough, since only the nodes that it finds will count."""
    notes: dict[str, Any] = field(default_factory=dict)
    """What each kind keeps between its calls, under its name."""
    has_path: Tensor = field(init=False)
    """``[n, k]``: whether a path or a rule backs the candidate, by the kinds computed so far."""
    has_rule: Tensor = field(init=False)
    """``[n, k]``: whether one of the user's rules does."""

    def __post_init__(self) -> None:
        self.has_path = torch.zeros_like(self.candidates, dtype=torch.bool)
        self.has_rule = torch.zeros_like(self.has_path)
        self._described: tuple[Tensor, Description] | None = None

    @property
    def graph(self) -> Graph:
        """The graph."""
        return self.agent.graph

    @property
    def source(self) -> Tensor:
        """``[n]`` nodes."""
        return self.queries.source

    @property
    def relation(self) -> Tensor:
        """``[n]`` relations. Of ``R`` relations, ``r + R`` is the inverse of ``r``."""
        return self.queries.relation

    @property
    def description(self) -> Description:
        """The candidates' degrees, and their edges to the source, as the queries see them."""
        if self._described is None or self._described[0] is not self.candidates:
            self._described = self.candidates, self.describe(self.candidates)
        return self._described[1]

    @property
    def edgeless(self) -> Tensor:
        """``[n, k]``: the candidates that have features and no edges."""
        return (self.description.degree == 0) & self.graph.featured[self.candidates]

    def describe(self, node: Tensor) -> Description:
        """The same for other ``[n, m]`` nodes."""
        return describe_candidates(self.graph.csr, self.source, self.relation, node, self.hidden)

    def rankable(self, without_path: bool) -> Tensor:
        """``[n, k]``: the candidates that get a score.

        Even ``without_path``, a node with neither edges nor features gets none: nothing is known
        of it.
        """
        node, ranked = self.candidates, self.has_path
        if without_path:
            ranked = ranked | (self.description.degree > 0) | self.graph.featured[node]
        return ranked & (node >= 0)

    def triples(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each candidate's edge as PyG numbers it, whichever direction was asked for.

        Returns:
            ``head_index``, ``rel_type`` and ``tail_index``, each ``[n, k]``, with indices within
            the node types. Padding has the index 0, and its values are ignored.
        """
        graph, count = self.graph, self.graph.schema.num_relations
        source, candidate, relation = torch.broadcast_tensors(
            graph.local(self.source)[:, None],
            graph.local(self.candidates).clamp(min=0),
            self.relation[:, None],
        )
        forward = relation < count
        return source.where(forward, candidate), relation % count, candidate.where(forward, source)
