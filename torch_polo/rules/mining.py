"""Rules found in the graph itself."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_polo import ops
from torch_polo.graph import Graph
from torch_polo.graph.pyg import relation_specs
from torch_polo.graph.schema import Schema
from torch_polo.limits import MAX_HOPS
from torch_polo.ops.mine_constants import mine_constants
from torch_polo.ops.mine_metapaths import mine_metapaths
from torch_polo.ops.segments import rank_in_group
from torch_polo.options import checked_count
from torch_polo.progress import progress_bar
from torch_polo.rules.clause import Relation, invert
from torch_polo.rules.confidence import metapath_confidence
from torch_polo.rules.constants import UNSEEN_CASES
from torch_polo.rules.resolver import Resolver, Unusable
from torch_polo.rules.rule import Rule
from torch_polo.rules.rule_set import RuleSet

_SHORTLIST = 10  # metapaths that get a rough confidence, for each rule that is kept
_ROUGH_SAMPLES = 200
_BODIES_PER_CONSTANT = 200


def mine_rules(
    data: Any,
    target: Any = None,
    *,
    max_hops: int = 3,
    constants: bool = False,
    min_support: int = 2,
    min_coverage: float = 0.01,
    min_confidence: float = 0.0,
    max_rules: int = 100,
    max_constant_rules: int = 100_000,
    max_edges: int | None = 1000,
    samples: int | None = 5000,
    symmetric: Iterable[Any] = (),
    seed: int | None = None,
    progress: bool = False,
) -> RuleSet:
    """Find the rules that explain a graph's edges. No edge counts as its own evidence.

    Metapaths come first, by target, then rules with constants. Each group is ordered by its
    confidence, marked down where the support is small so that a few lucky edges do not lead it.

    Args:
        data: A ``HeteroData``, or a ``Data`` with ``edge_type``.
        target: One relation or several. None is all of them.
        max_hops: The longest metapath. 0 mines only rules with constants.
        constants: Whether to add rules such as ``speaks(X,French) <= lives_in(X,Paris)``.
        min_support: The fewest edges that a rule must explain.
        min_coverage: The least share of its target's edges that a metapath must explain.
        min_confidence: The lowest confidence.
        max_rules: The most metapaths for each target.
        max_constant_rules: The most rules with constants, over all targets.
        max_edges: The number of each target's edges to search from. Support is scaled up from
            them. None takes all.
        samples: The number of paths drawn for a metapath's confidence. None counts them all.
        symmetric: The relations that are undirected.
        seed: Fixes the result. By default it follows torch's generator.
        progress: Whether to show a progress bar.

    Example:
        >>> from torch_geometric.data import Data
        >>> edges = torch.tensor([[0, 2, 1, 3], [1, 3, 0, 2]])
        >>> types, names = torch.tensor([0, 0, 1, 1]), ["parent", "child"]
        >>> data = Data(edge_index=edges, edge_type=types, relation_names=names)
        >>> mine_rules(data, "child", max_hops=1)
        RuleSet of 1 rule
        confidence  support  coverage  rule
             1.000        2     1.000  child(X,Y) <= parent(Y,X)
    """
    checked_count("max_hops", max_hops, MAX_HOPS, least=0 if constants else 1)
    checked_count("min_support", min_support)
    checked_count("max_rules", max_rules)
    checked_count("max_constant_rules", max_constant_rules)
    for name, count in ("max_edges", max_edges), ("samples", samples):
        if count is not None:
            checked_count(name, count)
    for name, share in ("min_coverage", min_coverage), ("min_confidence", min_confidence):
        if not 0 <= share <= 1:
            raise ValueError(f"{name} must lie between 0 and 1, not {share!r}")

    graph = Graph.from_data(data, symmetric)
    targets = _targets(graph.schema, target)
    generator = None if seed is None else torch.Generator().manual_seed(seed)
    miner = _Miner(graph, _spellings(graph.schema), min_support, min_confidence, generator)
    rules = []
    if max_hops:
        for head in progress_bar(
            iterable=targets, desc="mining", unit="relation", disable=not progress
        ):
            body, support, count = miner.search(head, max_hops, max_edges, min_coverage)
            rules += miner.select(head, body, support, count, max_rules, samples)
        rules = _with_bare_names(rules, graph)
    if constants:
        rules += miner.with_constants(targets, max_constant_rules)
    return RuleSet(rules)


@dataclass(frozen=True)
class _Miner:
    graph: Graph
    names: list[Relation]  # by relation id
    min_support: int
    min_confidence: float
    generator: torch.Generator | None

    def search(
        self, head: int, max_hops: int, max_edges: int | None, min_coverage: float
    ) -> tuple[Tensor, Tensor, int]:
        """Return the metapaths that are common enough, their support, and the head's edge count."""
        csr = self.graph.csr
        nodes = torch.arange(csr.num_nodes, device=csr.col.device)
        source, target = ops.neighbours(csr, nodes, torch.full_like(nodes, head))
        edges = torch.stack([source, torch.full_like(source, head), target], 1)
        count = len(edges)
        edges = edges[torch.randperm(count, generator=self.generator)[:max_edges]]
        body, found = mine_metapaths(csr, edges, max_hops, generator=self.generator)
        coverage = found.double() / max(1, len(edges))
        support = (coverage * count).round().long()
        # A metapath that links one sampled edge may link no other, however it is scaled up.
        keep = (found >= min(2, self.min_support)) & (support >= self.min_support)
        keep &= coverage >= min_coverage
        return body[keep], support[keep], count

    def select(
        self, head: int, body: Tensor, support: Tensor, count: int, limit: int, samples: int | None
    ) -> list[Rule]:
        """Narrow the metapaths down by support, by a rough confidence, and by the final one."""
        trust = support / (support + UNSEEN_CASES)
        # Short bodies go first, since long ones outnumber them and would crowd them out.
        is_short = (body[:, 1:] < 0).all(1)
        order = _best(support + is_short * count)
        if samples is not None and len(order) > 2 * limit:
            order = order[: _SHORTLIST * limit]
            rough = self._confidence(head, body[order], min(samples, _ROUGH_SAMPLES))
            order = order[_best(rough * trust[order])[: 2 * limit]]
        confidence = self._confidence(head, body[order], samples)
        best = _best(confidence * trust[order])
        best = best[confidence[best] >= self.min_confidence][:limit]
        rows = body[order[best]].tolist(), confidence[best].tolist(), support[order[best]].tolist()
        return [
            Rule(
                self.names[head],
                [self.names[relation] for relation in steps if relation >= 0],
                _short(value),
                support=edges,
                coverage=edges / count,
            )
            for steps, value, edges in zip(*rows)
        ]

    def _confidence(self, head: int, body: Tensor, samples: int | None) -> Tensor:
        heads = body.new_full((len(body),), head)
        return metapath_confidence(
            self.graph.csr, heads, body, samples=samples, own_edge=False, generator=self.generator
        )

    def with_constants(self, targets: list[int], limit: int) -> list[Rule]:
        """Return the best rules about either end of the targets' edges."""
        csr = self.graph.csr
        heads = csr.inverse.new_tensor(targets)
        relation, size = csr.rel.long(), csr.segptr.diff()
        wanted = torch.isin(relation, torch.cat([heads, csr.inverse[heads]]))
        segment = (wanted & (size >= self.min_support)).nonzero()[:, 0]
        constant = torch.searchsorted(csr.rowptr, segment, right=True) - 1
        head = csr.inverse[relation[segment]]
        # Each constant gets rules in proportion to its edges. Taking the most confident rules
        # overall would leave most answers with none. Some fall short of their quota, hence the 2.
        members = size[segment].double()
        quota = (2 * limit * members / members.sum()).ceil().clamp(max=_BODIES_PER_CONSTANT)
        found = mine_constants(
            csr,
            head,
            constant,
            min_support=self.min_support,
            unseen=UNSEEN_CASES,
            limit=quota.long(),
        )
        confidence = found.support.double() / found.body_count
        best = _best(members[found.query] / (rank_in_group(found.query) + 1))
        best = best[confidence[best] >= self.min_confidence][:limit]
        best = best[_best(found.support[best] / (found.body_count[best] + UNSEEN_CASES))]
        query, end, support = found.query[best], found.end[best], found.support[best]
        edge_count = torch.zeros_like(csr.inverse).index_add(0, relation, size)
        ends = self.graph.node_ids(end.clamp(min=0))
        rows = zip(
            head[query].tolist(),
            self.graph.node_ids(constant[query]),
            found.relation[best].tolist(),
            [name if named else None for name, named in zip(ends, (end >= 0).tolist())],
            confidence[best].tolist(),
            support.tolist(),
            (support.double() / edge_count[head[query]]).tolist(),
        )
        return [
            Rule(
                self.names[h],
                [self.names[step]],
                value,
                head_constant=first,
                body_constant=last,
                support=edges,
                coverage=coverage,
            )
            for h, first, step, last, value, edges, coverage in rows
        ]


def _best(score: Tensor) -> Tensor:
    return score.argsort(descending=True, stable=True)


def _short(value: float) -> float:
    """A float32 without the digits that widening it made up."""
    return float(f"{value:.6g}")


def _spellings(schema: Schema) -> list[Relation]:
    """Each relation id as a bare name where that is unambiguous, and else as an edge type."""
    forward: list[Relation] = [
        edge[1] if schema.matches(edge[1]) == [r] else edge
        for r, edge in enumerate(schema.edge_types)
    ]
    return forward + [invert(relation) for relation in forward]


def _with_bare_names(rules: list[Rule], graph: Graph) -> list[Rule]:
    """Shorten edge types to names in the rules whose node types leave no doubt."""
    resolver, every = Resolver(RuleSet(), graph), range(graph.csr.num_relations)

    def shorten(rule: Rule) -> Rule:
        head, *body = (r if isinstance(r, str) else r[1] for r in (rule.head, *rule.body))
        if (head, tuple(body)) == (rule.head, rule.body):
            return rule
        bare = rule.replace(head=head, body=body)
        try:
            return bare if resolver.resolve(bare, every) == resolver.resolve(rule, every) else rule
        except Unusable:
            return rule

    return list(map(shorten, rules))


def _targets(schema: Schema, target: Any) -> list[int]:
    if target is None:
        return list(range(schema.num_relations))
    ids = [schema.relation(spec) for spec in relation_specs(target, list(schema.edge_types))]
    if not ids:
        raise ValueError("target is empty; name a relation, or pass None for all of them")
    return list(dict.fromkeys(ids))
