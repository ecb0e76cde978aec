"""The walker's probability of ending at a candidate."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, islice

import torch
from torch import Tensor

from torch_polo.evidence.base import Evidence
from torch_polo.evidence.batch import Batch
from torch_polo.evidence.pair import Metapath, Pair, unpadded
from torch_polo.evidence.scales import LOG_PROB_COLUMNS, log_prob_basis
from torch_polo.ops import build_trie, count_paths
from torch_polo.ops.find_in_rows import find_in_rows
from torch_polo.results import Term
from torch_polo.rules.constants import pad_bodies
from torch_polo.walk.guided import walk_towards
from torch_polo.walk.merged_beam import merged_search

_EXPLAINING_WIDTH = 256  # states of the guided walk that finds the walker's metapaths
_MAX_CARRIERS = 32
_LEAST_PART = 0.15  # of the walker's probability, for which a metapath gets a term of its own


class Walker(Evidence):
    """``log Σ π(p)`` over the paths to the candidate. Its best end nodes are the shortlist."""

    name = "walker"
    columns = LOG_PROB_COLUMNS
    is_search = follows_the_graph = True
    standardised = False

    def initial_weights(self) -> Sequence[float]:
        return 1.0, 0.0, 0.0

    def propose(self, batch: Batch, size: int) -> Tensor:
        given = batch.candidates
        node, log_prob = merged_search(
            batch.agent,
            batch.queries,
            given,
            size,
            exclude_known=batch.exclude_known,
            quick=batch.quick,
        )
        batch.notes[self.name] = node, log_prob  # of the given nodes too: one search serves both
        return node[:, given.size(1) :]

    def compute(self, batch: Batch) -> Tensor:
        if self.name in batch.notes:
            node, log_prob = batch.notes[self.name]
            place = find_in_rows(node, batch.candidates, batch.graph.num_nodes)
            log_prob = log_prob.gather(1, place.clamp(min=0)).masked_fill_(place < 0, -torch.inf)
        else:
            _, log_prob = merged_search(
                batch.agent, batch.queries, batch.candidates, 0, quick=batch.quick
            )
        batch.has_path |= log_prob > -torch.inf
        return log_prob_basis(log_prob)

    def explain(self, pair: Pair, shares: Tensor) -> list[Term]:
        """The probability is a sum over paths, so a positive share goes to their metapaths.

        Each gets the part of the probability that it carries. What is spread thinly over metapaths
        that the explanation would not otherwise list stays with the walker.
        """
        share, listed = float(shares.sum()), set(pair.metapaths.values())
        metapaths, parts = _carriers(pair)
        if share <= 0:
            # With nothing to hand out, its best paths may still be all that joins the pair.
            every = () if listed else chain.from_iterable(map(pair.best_paths, metapaths))
            paths, words = tuple(islice(every, pair.k)), "the walker's chance of getting there"
            return [Term("walker", self.name, share, paths=paths, description=words)]
        terms: list[Term] = []
        for metapath, part, count in zip(metapaths, parts, _count(pair, metapaths)):
            if count and (metapath in listed or part >= _LEAST_PART or not (listed or terms)):
                terms.append(replace(pair.metapath_term(metapath), share=share * part, count=count))
        rest = share - sum(term.share for term in terms)
        return [*terms, Term("walker", self.name, rest, description="the walker's other paths")]


def _carriers(pair: Pair) -> tuple[list[Metapath], list[float]]:
    """The metapaths that bring the walker to the target, each with its part of the probability."""
    goal, seed = torch.full_like(pair.query.source, pair.target), torch.Generator().manual_seed(0)
    arrivals = walk_towards(pair.agent, pair.query, goal, _EXPLAINING_WIDTH, seed)
    part, order = arrivals.log_mass.softmax(0).sort(descending=True, stable=True)
    return unpadded(arrivals.steps[order[:_MAX_CARRIERS]]), part[:_MAX_CARRIERS].tolist()


def _count(pair: Pair, metapaths: list[Metapath]) -> list[int]:
    """How many paths of each join the pair. Unlike walks, they never return to the source."""
    if not metapaths:
        return []
    query, bodies = pair.query, pad_bodies(metapaths).to(pair.graph.device)
    trie = build_trie(query.relation.expand(len(bodies)), bodies)
    goal = torch.full_like(query.source, pair.target)[:, None]
    found = count_paths(pair.graph.csr, trie, query.source, query.relation, goal, pair.hidden[None])
    counts = dict(zip(found.metapath.tolist(), found.paths.tolist()))
    return [int(counts.get(place, 0)) for place in range(len(metapaths))]
