"""Puts the terms that the kinds of evidence gave for a pair together into its explanation."""

from collections import defaultdict
from dataclasses import replace

import torch

from torch_polo.evidence.pair import Pair
from torch_polo.ops import node_flow
from torch_polo.results import Node, Term
from torch_polo.rules.constants import pad_bodies

_ORDER = {"metapath": 0, "constant": 1}  # the terms with paths come first


def tidy_terms(pair: Pair, terms: list[Term]) -> list[Term]:
    """Add up the shares of each metapath, order the terms, and list the first ``k``'s paths.

    A metapath or rule whose share is zero plays no part, and is left out unless it was given.
    """
    merged: dict[object, Term] = {}
    for place, term in enumerate(terms):
        key = term.label if term.kind == "metapath" else place
        first = merged.get(key)
        merged[key] = term if first is None else replace(first, share=first.share + term.share)
    with_paths = [t for t in merged.values() if t.kind in _ORDER and (t.share != 0 or t.is_rule)]
    with_paths.sort(key=lambda term: (_ORDER[term.kind], -term.share))
    for place, term in enumerate(with_paths[: pair.k]):
        if term.label in pair.metapaths:
            with_paths[place] = replace(term, paths=pair.best_paths(pair.metapaths[term.label]))
    return with_paths + [term for term in merged.values() if term.kind not in _ORDER]


def node_shares(pair: Pair, terms: list[Term], all_paths: bool) -> tuple[tuple[Node, float], ...]:
    """How much of the score flows through each node between the pair's ends, largest first.

    A term's share is split over its paths by their weights, and each path credits its part to the
    nodes on its way. With ``all_paths``, that is done for every path of a metapath, listed or not.
    """
    flow: dict[Node, float] = defaultdict(float)
    whole = [term for term in terms if all_paths and term.label in pair.metapaths]
    if whole:
        device = pair.graph.device
        bodies = pad_bodies([pair.metapaths[term.label] for term in whole]).to(device)
        shares = torch.tensor([term.share for term in whole], device=device)
        found = node_flow(pair.graph.csr, pair.source, pair.target, pair.hidden, bodies, shares)
        flow.update(zip(pair.nodes(found.node.tolist()), found.flow.tolist()))
    for term in terms:
        if term in whole or not term.share:
            continue
        # A given rule may have the label of a mined one, but not its supporters.
        paths = term.paths if term.is_rule else pair.all_paths.get(term.label, term.paths)
        total = sum(abs(path.weight) for path in paths) or 1.0
        for path in paths:
            for node in path.nodes[1 : None if term.kind == "constant" else -1]:
                flow[node] += term.share * abs(path.weight) / total
    for end in pair.nodes([pair.source, pair.target]):
        flow.pop(end, None)
    return tuple(sorted(flow.items(), key=lambda item: -item[1]))
