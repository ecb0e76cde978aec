"""Rules that name a node, as evidence for a query's candidates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_polo import ops
from torch_polo.ops.constant_evidence import constant_evidence as match_constants
from torch_polo.rules.clause import INVERSE, format_clause
from torch_polo.rules.resolver import Resolved
from torch_polo.rules.rule import Rule

if TYPE_CHECKING:
    from torch_polo.graph import Graph

# Two cases out of two are weak evidence, so each body counts this many more cases that fail.
UNSEEN_CASES = 5
# Miners keep no rule that rests on a single edge.
MIN_SUPPORT = 2


@dataclass(frozen=True, eq=False)
class ConstantRules:
    """Rules ``head(X, constant) <= body(X, ..., body_constant)`` in a graph's ids.

    They are sorted by constant, head, body and body constant. :func:`bind_rules` makes them.

    Example:
        >>> len(ConstantRules.from_resolved({}))
        0
    """

    head: Tensor
    """int64 ``[num_rules]``: the relation from the variable to the constant."""
    constant: Tensor
    """int64 ``[num_rules]``."""
    body: Tensor
    """int64 ``[num_rules, length]``: the metapath from the variable, padded with -1."""
    body_constant: Tensor
    """int64 ``[num_rules]``: where the body ends, or -1 for anywhere."""
    confidence: Tensor
    """float32 ``[num_rules]``: ``support / (body count + 5)`` where the support is known."""
    held_out: Tensor
    """float32 ``[num_rules]``: the confidence with one supporting edge taken away."""

    @classmethod
    def from_resolved(cls, rules: Mapping[Resolved, Rule]) -> ConstantRules:
        """Sort rules, given by their ids, into tensors."""
        ids = sorted(rules, key=lambda r: (r.head_constant, r.head, r.body, r.body_constant))
        raw = torch.tensor([rules[r].confidence for r in ids], dtype=torch.float64)
        support = torch.tensor([rules[r].support or 0 for r in ids], dtype=torch.float64)
        confidence = (raw * support / (support + UNSEEN_CASES * raw)).where(support > 0, raw)
        held_out = confidence * (support - 1) / support * (support > MIN_SUPPORT)
        return cls(
            torch.tensor([r.head for r in ids], dtype=torch.int64),
            torch.tensor([r.head_constant for r in ids], dtype=torch.int64),
            pad_bodies([r.body for r in ids]),
            torch.tensor([r.body_constant for r in ids], dtype=torch.int64),
            confidence.float(),
            held_out.where(support > 0, raw).float(),
        )

    def __len__(self) -> int:
        return len(self.head)

    def tensors(self) -> list[Tensor]:
        """Return the fields in order."""
        return [getattr(self, field.name) for field in fields(self)]

    def to(self, device: torch.device | str) -> ConstantRules:
        """Return the same rules on a device."""
        return ConstantRules(*(tensor.to(device) for tensor in self.tensors()))

    def describe(self, index: int, graph: Graph) -> str:
        """Write a rule with names, as in ``speaks(X,French) <= lives_in(X,Paris)``."""
        schema = graph.schema

        def name(relation: int) -> str:
            return schema.edge_type(relation)[1] + INVERSE * (relation >= schema.num_relations)

        end = int(self.body_constant[index])
        return format_clause(
            name(int(self.head[index])),
            [name(relation) for relation in self.body[index].tolist() if relation >= 0],
            graph.node_name(int(self.constant[index])),
            graph.node_name(end) if end >= 0 else None,
        )

    def ground(
        self, index: int, csr: ops.CSR, source: int, candidate: int
    ) -> tuple[list[int], list[int]]:
        """Find one real path that makes a rule fire for a pair.

        Args:
            index: The rule, as :func:`constant_evidence` returns it.
            csr: The graph.
            source: The query's source.
            candidate: The candidate. One of the two is the rule's constant.

        Returns:
            The path's nodes, starting at the one of the pair that is not the constant, and its
            relations. An empty body gives one node and no relation.
        """
        constant, head = int(self.constant[index]), int(self.head[index])
        if constant not in (source, candidate):
            raise ValueError(f"rule {index} is about neither node {source} nor node {candidate}")
        start = int(source) if candidate == constant else int(candidate)
        relations = [step for step in self.body[index].tolist() if step >= 0]
        own_edges = (start, head, constant), (constant, int(csr.inverse[head]), start)

        levels = [torch.tensor([start], device=csr.col.device)]
        parents = []
        for step in relations:
            at = levels[-1]
            owner, node = ops.neighbours(csr, at, torch.full_like(at, step))
            for tail, own, far in own_edges:
                keep = (at[owner] != tail) | (node != far) | (own != step)
                owner, node = owner[keep], node[keep]
            node, group = node.unique(return_inverse=True)
            levels.append(node)
            parents.append(torch.zeros_like(node).scatter_reduce(0, group, owner, "amax"))

        end = int(self.body_constant[index])
        ends = ((levels[-1] == end) | (end < 0)).nonzero()
        if not len(ends):
            raise ValueError(f"rule {index} does not fire for nodes {source} and {candidate}")
        position, nodes = int(ends[0]), []
        for level, parent in zip(levels[:0:-1], parents[::-1]):
            nodes.append(int(level[position]))
            position = int(parent[position])
        return [start, *nodes[::-1]], relations


def constant_evidence(
    constants: ConstantRules,
    csr: ops.CSR,
    source: Tensor,
    relation: Tensor,
    candidates: Tensor,
    hidden: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Find the best rule with constants that fires for each candidate.

    The rule's constant may be the candidate or the query's source. A candidate's own edge is never
    evidence for it.

    Args:
        constants: The rules.
        csr: The graph.
        source: ``[num_queries]`` nodes.
        relation: ``[num_queries]`` query relations.
        candidates: ``[num_queries, k]`` nodes, padded with -1.
        hidden: ``[num_queries, 3]`` triples that are hidden in both directions, or
            ``[num_queries]`` answers of the queries themselves, or -1. A rule that a hidden edge
            supports counts with its ``held_out`` confidence, so that a training query does not
            vouch for itself. ``ops.ALL`` as a target hides all of a node's edges of the relation,
            which leaves no support to a measured rule that predicts them.

    Returns:
        The float32 confidence, or 0, and the index of the rule, or -1. Both are
        ``[num_queries, k]``.

    Example:
        >>> zero = torch.tensor([0])
        >>> csr = ops.build_csr(torch.tensor([[0], [1]]), zero, 3, torch.tensor([1, 0]))
        >>> rule = Rule("likes", ["likes"], 0.5, head_constant="2", body_constant="1")
        >>> rules = ConstantRules.from_resolved({Resolved(0, (0,), 2, 1): rule})
        >>> constant_evidence(rules, csr, zero, zero, torch.tensor([[1, 2]]))
        (tensor([[0.0000, 0.5000]]), tensor([[-1,  0]]))
    """
    return match_constants(csr, constants.tensors(), source, relation, candidates, hidden)


def pad_bodies(bodies: Sequence[tuple[int, ...]]) -> Tensor:
    """Stack metapaths into ``[n, length]``, padded with -1 and at least one column wide."""
    length = max([1, *map(len, bodies)])
    padded = [body + (-1,) * (length - len(body)) for body in bodies]
    return torch.tensor(padded, dtype=torch.int64).view(-1, length)
