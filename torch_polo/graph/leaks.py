"""Finds the relations that give a target's edges away."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo.graph.graph import Graph
from torch_polo.ops import find_edges
from torch_polo.ops.segments import expand_ranges

_SAMPLE = 1000  # edges of each target, which fixes a share to within 3 points (95%)
_CHUNK = 1 << 14  # edges at a time; each is looked up under every relation of its head
_FEWEST_SHARED = 5
# Of the two relations, at least half of one and a tenth of the other must be in their overlap.
_MOST, _SOME = 0.5, 0.1
_MAX_NAMED = 3


class Giveaway(NamedTuple):
    """A relation that joins the same pairs of nodes as a target."""

    target: int
    step: int  # the relation id, in [0, 2R), that leads from the target's heads to its tails
    share: float  # of the target's edges


def find_giveaways(graph: Graph, targets: Sequence[int]) -> list[Giveaway]:
    """Returns the relations that mirror or copy a target, by falling share of its edges.

    A directed target that mostly mirrors itself is among them. Large targets are sampled evenly.
    """
    csr, count = graph.csr, graph.csr.num_relations
    sizes = csr.segptr.new_zeros(count).index_add_(0, csr.rel.long(), csr.segptr.diff()).tolist()
    head, rel, tail = _sample(graph, targets)
    found = [rel[:0]]
    for start, own, end in zip(*(column.split(_CHUNK) for column in (head, rel, tail))):
        edge, segment = expand_ranges(csr.rowptr[start], csr.rowptr[start + 1])
        step = csr.rel[segment].long()
        joins = (find_edges(csr, start[edge], step, end[edge]) >= 0) & (step != own[edge])
        found.append((own[edge] * count + step)[joins])
    pairs, shared = torch.cat(found).unique(return_counts=True)
    sampled, giveaways = rel.bincount().tolist(), []
    for pair, number in zip(pairs.tolist(), shared.tolist()):
        target, step = divmod(pair, count)
        share = number / sampled[target]
        less, more = sorted((share, share * sizes[target] / sizes[step]))
        ends = graph.schema.source_type(step), graph.schema.target_type(step)
        chance = sizes[step] / (graph.names[ends[0]].count * graph.names[ends[1]].count)
        if number >= _FEWEST_SHARED and more >= _MOST and less >= _SOME and share >= 2 * chance:
            giveaways.append(Giveaway(target, step, share))
    return sorted(giveaways, key=lambda giveaway: (-giveaway.share, -sizes[giveaway.target]))


def warn_about_giveaways(graph: Graph, targets: Sequence[int]) -> None:
    """Gives one warning that names the relations which mirror or copy a target's edges."""
    schema, parts = graph.schema, []
    if giveaways := find_giveaways(graph, targets):
        parts.append(
            f"{_some([_describe(graph, giveaway) for giveaway in giveaways])}. Such edges give "
            "held-out answers away, so the scores may overstate how well new links are found. If "
            "they state the same facts, leave the other relation out, or name one that mirrors "
            "itself as symmetric"
        )
    # A pair of namesakes is plain to see, but a pair under two names is our own inference.
    if renamed := [
        f"{schema.name(other)!r} mirrors 100% of the edges of {schema.name(target)!r}"
        for pair in schema.mirrors
        for target, other in [pair if pair[0] in targets else pair[::-1]]
        if target in targets and schema.edge_type(target)[1] != schema.edge_type(other)[1]
    ]:
        parts.append(
            f"{_some(renamed)}. A full mirror is taken as the inverse, so an edge that is hidden "
            "or held out leaves both relations"
        )
    if parts:
        warnings.warn(". ".join(parts), stacklevel=3)


def _sample(graph: Graph, targets: Sequence[int]) -> tuple[Tensor, Tensor, Tensor]:
    """Returns about `_SAMPLE` edges of each target, evenly spaced and with no self-loop."""
    head, rel, tail = graph.edges(targets)
    order = rel.argsort(stable=True)
    order = order[(head != tail)[order]]
    sizes = rel[order].bincount()
    place = torch.arange(len(order), device=rel.device) - (sizes.cumsum(0) - sizes)[rel[order]]
    order = order[place * _SAMPLE % sizes[rel[order]] < _SAMPLE]
    return head[order], rel[order], tail[order]


def _describe(graph: Graph, giveaway: Giveaway) -> str:
    schema, (target, step, share) = graph.schema, giveaway
    backwards, other = divmod(step, schema.num_relations)
    if other == target:
        return f"{schema.name(target)!r} mirrors {share:.0%} of its own edges"
    verb = "mirrors" if backwards else "copies"
    return f"{schema.name(other)!r} {verb} {share:.0%} of the edges of {schema.name(target)!r}"


def _some(findings: list[str]) -> str:
    rest = len(findings) - _MAX_NAMED
    return "; ".join(findings[:_MAX_NAMED]) + (f"; and {rest:,} more like these" * (rest > 0))
