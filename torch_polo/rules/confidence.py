"""How often a rule holds in a graph."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torch_polo import ops
from torch_polo.graph import Graph
from torch_polo.ops.count_rule_paths import count_rule_paths
from torch_polo.rules.constants import pad_bodies
from torch_polo.rules.reading import as_rule_set
from torch_polo.rules.resolver import Resolver, Unusable
from torch_polo.rules.rule_set import RuleSet


def metapath_confidence(
    csr: ops.CSR,
    head: Tensor,
    body: Tensor,
    *,
    samples: int | None = None,
    weighting: str = "paths",
    own_edge: bool = True,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Return the share of each body's paths whose ends the head links, or 0 if it has no paths.

    Args:
        csr: The graph.
        head: ``[num_rules]`` relations.
        body: ``[num_rules, length]`` metapaths, padded with -1.
        samples: The number of paths to draw for each rule, or None to count them all.
        weighting: ``"paths"`` counts every path once. ``"walks"`` weighs it by the chance that a
            random walk along the body takes it, which is how the PoLo paper's scores arise.
        own_edge: Whether to count the paths that walk the very edge that they predict.
        generator: The source of the samples' seed.

    Example:
        >>> edges = torch.tensor([[0, 0, 0], [1, 2, 1]])
        >>> csr = ops.build_csr(edges, torch.tensor([0, 0, 1]), 3, torch.tensor([2, 3, 0, 1]))
        >>> metapath_confidence(csr, torch.tensor([1]), torch.tensor([[0]]))
        tensor([0.5000])
    """
    if weighting not in ("paths", "walks"):
        raise ValueError(f"weighting must be 'paths' or 'walks', not {weighting!r}")
    total, linked, independent = count_rule_paths(
        csr,
        head,
        body,
        samples=samples,
        walks=weighting == "walks",
        separate=not own_edge,
        generator=generator,
    )
    share = independent / (independent + (total - linked).clamp(min=0))
    return share.nan_to_num(0).float()


def score_rules(
    data: Any,
    rules: Any,
    *,
    samples: int | None = None,
    weighting: str = "paths",
    own_edge: bool = True,
    symmetric: Iterable[Any] = (),
    seed: int | None = None,
) -> RuleSet:
    """Return metapath rules, in their order, with the confidence that they have in a graph.

    Args:
        data: A ``HeteroData``, or a ``Data`` with ``edge_type``.
        rules: A rule set, a list of rules or a path. Each must fit the graph.
        samples: See :func:`metapath_confidence`.
        weighting: Likewise.
        own_edge: Likewise.
        symmetric: The relations that are undirected.
        seed: Fixes the samples. By default they follow torch's generator.

    Example:
        >>> from torch_geometric.data import Data
        >>> edges, types = torch.tensor([[0, 0, 0], [1, 2, 1]]), torch.tensor([0, 0, 1])
        >>> data = Data(edge_index=edges, edge_type=types, relation_names=["knows", "likes"])
        >>> score_rules(data, ["likes(X,Y) <= knows(X,Y)"])[0]
        Rule('likes', ['knows'], 0.5)
    """
    graph, rules = Graph.from_data(data, symmetric), as_rule_set(rules)
    if rules.unreported:
        raise ValueError(f"the file has rules that cannot be scored: {rules.unreported}")
    resolver, every = Resolver(rules, graph), range(graph.csr.num_relations)
    heads, bodies = [], []
    for rule in rules:
        if rule.has_constants:
            raise ValueError(f"{rule} has constants; pass rules.filter(constants=False)")
        try:
            found = resolver.resolve(rule, every)
        except Unusable as error:
            raise ValueError(f"cannot score {rule}: {': '.join(error.args)}") from None
        assert found is not None
        heads.append(found.head)
        bodies.append(found.body)
    device = graph.csr.col.device
    confidence = metapath_confidence(
        graph.csr,
        torch.tensor(heads, dtype=torch.int64, device=device),
        pad_bodies(bodies).to(device),
        samples=samples,
        weighting=weighting,
        own_edge=own_edge,
        generator=None if seed is None else torch.Generator().manual_seed(seed),
    )
    rules[:] = [rule.replace(confidence=c) for rule, c in zip(rules, confidence.tolist())]
    return rules
