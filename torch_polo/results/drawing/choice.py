"""Which paths a small drawing shows, and how much each edge carries."""

import math
from collections import defaultdict
from dataclasses import replace

from torch_polo.results.paths import Edge, Node, Term

FEW_NODES = 12  # about as many as can be taken in at a glance
_EDGES_PER_NODE = 1.5  # paths that add no node would otherwise fill the picture with lines


def strongest_paths(terms: list[Term], ends: set[Node], max_nodes: int) -> list[Term]:
    """Return the same terms with only those paths that fit; the best path always does.

    A term's n-th path has the priority ``share / n``, so strong terms show several paths, and
    weaker ones still their best. Terms against the pair are drawn only if none is for it.
    """
    in_favour = any(term.paths and _positive(term.share) for term in terms)
    queue = [
        (-_positive(term.share) / (order + 1), order, place)
        for place, term in enumerate(terms)
        for order in range(len(term.paths))
        if _positive(term.share) or not in_favour
    ]
    nodes, edges = set(ends), set[Edge]()
    kept: set[tuple[int, int]] = set()
    for _, order, place in sorted(queue):
        path = terms[place].paths[order]
        more_nodes, more_edges = nodes.union(path.nodes), edges.union(path.edges())
        fits = len(more_nodes) <= max_nodes and len(more_edges) <= _EDGES_PER_NODE * max_nodes
        if fits or not kept:
            nodes, edges = more_nodes, more_edges
            kept.add((place, order))
    return [
        replace(
            term, paths=tuple(p for order, p in enumerate(term.paths) if (place, order) in kept)
        )
        for place, term in enumerate(terms)
    ]


def edge_shares(terms: list[Term]) -> dict[Edge, float]:
    """Split each positive share over the term's paths by their weights, and sum it on the edges."""
    shares: dict[Edge, float] = defaultdict(float)
    for term in terms:
        weights = [_positive(abs(path.weight)) or 1.0 for path in term.paths]
        for path, weight in zip(term.paths, weights):
            for edge in set(path.edges()):
                shares[edge] += _positive(term.share) * weight / sum(weights)
    return shares


def _positive(value: float) -> float:
    return value if 0 < value < math.inf else 0.0
