"""How many paths of each metapath lead from the source to a candidate."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo import distributed
from torch_polo.evidence.base import CountEvidence, Counts, Sharing
from torch_polo.evidence.batch import Batch
from torch_polo.evidence.pair import Pair, unpadded
from torch_polo.graph import Graph
from torch_polo.nn.agent import Agent
from torch_polo.nn.queries import Queries
from torch_polo.ops import Trie, build_trie, count_paths
from torch_polo.ops.segments import group_rows, lexsort, rank_in_group
from torch_polo.results import Term
from torch_polo.training.run import Run
from torch_polo.walk.batches import batches
from torch_polo.walk.guided import guided_walks

# These were chosen on the validation edges of Hetionet, FB15k-237 and WN18RR.
_REVERSE_USE = 0.25  # what a metapath's use counts for the inverse relation, read backwards
_EITHER_WAY_PENALTY = 100.0  # on the part of a weight that is shared with that reversed metapath
_ANY_RELATION_PENALTY = 300.0  # ... with the same metapath for other relations
_SAME_LENGTH_PENALTY = 1.0  # ... with all metapaths of its length

_CHOICE_TIME = 0.08  # the share of what is left of `max_time`
_CHOICE_BATCH = 512
_CHOICE_WALKS = 20, 48  # a query's walks, if there are many queries and if there are few
_FEW_QUERIES = 2048
_TOO_FEW_TO_REPEAT = 64  # queries, among which even a good metapath may help only once
# So many queries choose, or so many for each place to fill, if that is more.
_CHOICE_QUERIES, _QUERIES_PER_PLACE = 8000, 0.625


class _Uses(NamedTuple):
    """How much some metapaths have helped the walker."""

    relation: Tensor  # [m]: that of the queries
    body: Tensor  # [m, hops]
    use: Tensor  # [m]
    first_pair: Tensor  # [m]: the least and the greatest id of the pairs that it has joined
    last_pair: Tensor

    def merged(self) -> "_Uses":
        """With one row for each relation and body."""
        group, first = group_rows(self.relation, *self.body.unbind(1))
        return _Uses(
            self.relation[first],
            self.body[first],
            self.use.new_zeros(len(first)).index_add(0, group, self.use),
            self.first_pair[first].scatter_reduce(0, group, self.first_pair, "amin"),
            self.last_pair[first].scatter_reduce(0, group, self.last_pair, "amax"),
        )


class Metapaths(CountEvidence):
    """Exact and degree-damped path counts (Lao and Cohen 2010; Himmelstein and Baranzini 2015).

    Each query relation counts its rules, and the metapaths that brought the walker to the most
    answers.
    """

    name = "metapaths"
    has_seen_training_edges = False
    counts_when_pruned = True

    body: Tensor  # [rows, width, hops]: the rules first; unused ones are all -1
    is_rule: Tensor  # [rows, width]

    def __init__(self, agent: Agent, count: int) -> None:
        super().__init__()
        rows, rules = len(agent.relations), agent.rules
        self.count = count
        self.width = count + (int(rules.head.bincount().max()) if len(rules) else 0)
        self.register_buffer("body", torch.full((rows, self.width, agent.hops), -1))
        self.register_buffer("is_rule", torch.zeros(rows, self.width, dtype=torch.bool))
        self._tries: dict[tuple[bool, torch.device], Trie] = {}

    def reset(self, agent: Agent, generator: torch.Generator | None) -> None:
        order, place = _rule_places(agent)
        self.body.fill_(-1)[(*place, slice(agent.rules.body.size(1)))] = agent.rules.body[order]
        self.is_rule.fill_(False)[place] = True
        self._tries.clear()

    def attach(self, graph: Graph) -> None:
        if ((self.body < -1) | (self.body >= graph.csr.num_relations)).any():
            raise ValueError("a metapath holds a relation that the graph lacks")
        if ((self.body[..., :-1] < 0) & (self.body[..., 1:] >= 0)).any():
            raise ValueError("a metapath has a gap")
        self._tries.clear()

    def initial_weights(self, agent: Agent, pruned: bool) -> Tensor:
        """Until it is fitted, the pruned ranking weighs each rule by its confidence."""
        weight = super().initial_weights(agent, pruned)
        if pruned:
            order, place = _rule_places(agent)
            weight[place] = agent.rules.confidence[order].to(weight)
        return weight

    def in_use(self, pruned: bool) -> Tensor:
        return self.is_rule if pruned else self.body[..., 0] >= 0

    def sharing(self, agent: Agent) -> list[Sharing]:
        inverse, body = agent.graph.csr.inverse, self.body.flatten(0, 1)
        head = agent.relations.repeat_interleave(self.width)
        forward = reverse(body, inverse).where((inverse[head] < head)[:, None], body)
        either_way, _ = group_rows(head.minimum(inverse[head]), *forward.unbind(1))
        any_relation, _ = group_rows(*body.unbind(1))
        same_length = 2 * (body >= 0).sum(1) + self.is_rule.flatten()
        return [
            Sharing(either_way.view_as(self.is_rule), _EITHER_WAY_PENALTY),
            Sharing(any_relation.view_as(self.is_rule), _ANY_RELATION_PENALTY),
            Sharing(same_length.view_as(self.is_rule), _SAME_LENGTH_PENALTY),
        ]

    @torch.no_grad()
    def prepare(self, agent: Agent, queries: Queries, run: Run) -> None:
        """Choose the metapaths that bring the walker to the answers, read in either direction."""
        self.reset(agent, None)
        inverse, found, time = agent.graph.csr.inverse, [], run.allowance(_CHOICE_TIME)
        most = max(_CHOICE_QUERIES, int(_QUERIES_PER_PLACE * self.count * len(agent.relations)))
        queries = queries.select(slice(most))
        parts = batches(queries.size, _CHOICE_BATCH, inverse.device, grow=run.max_time is not None)
        for number, batch in enumerate(parts):
            if number and time.used() >= 1:
                break
            part = queries.select(distributed.own_share(batch))
            width = max(agent.options.num_walks, _CHOICE_WALKS[queries.size <= _FEW_QUERIES])
            arrivals = guided_walks(agent, part, width, run.generator("metapaths", number))
            share = (arrivals.log_mass - arrivals.log_total(part.size)[arrivals.query]).exp()
            ends = part.source.minimum(part.answer), part.source.maximum(part.answer)
            pair = (ends[0] * agent.graph.num_nodes + ends[1])[arrivals.query]
            # The root favours a metapath that often helps a little over one that once did it all.
            uses = _Uses(part.relation[arrivals.query], arrivals.steps, share.sqrt(), pair, pair)
            found.append(uses.merged())
        own = _Uses(*(torch.cat(distributed.gather_rows(torch.cat(p))) for p in zip(*found)))
        turned = own._replace(
            relation=inverse[own.relation],
            body=reverse(own.body, inverse),
            use=_REVERSE_USE * own.use,
        )
        uses = _Uses(*map(torch.cat, zip(own, turned))).merged()
        # A metapath that joins one pair alone was chosen by that pair's own query. The ranker would
        # see it find the answer there, and trust rare metapaths too much.
        shared = (uses.first_pair != uses.last_pair) | (queries.size < _TOO_FEW_TO_REPEAT)
        self._add(agent.row(uses.relation[shared]), uses.body[shared], uses.use[shared])
        distributed.copy_from_first([self.body])  # rounding may break ties differently

    def compute(self, batch: Batch) -> Counts:
        trie = self._trie(batch.agent, batch.pruned)
        found = count_paths(
            batch.graph.csr, trie, batch.source, batch.relation, batch.candidates, batch.hidden
        )
        batch.notes[self.name] = found
        batch.has_path.view(-1)[found.slot] = True
        if len(batch.agent.rules):
            batch.has_rule.view(-1)[found.slot[self.is_rule.view(-1)[found.metapath]]] = True
        value = torch.stack([found.paths.float(), found.damped], dim=1).clamp_(max=1e30)
        return Counts(found.slot, found.metapath, value)

    def explain(self, pair: Pair, shares: Tensor) -> list[Term]:
        found = pair.batch.notes[self.name]
        metapaths = unpadded(self.body.flatten(0, 1)[found.metapath])
        rows = zip(metapaths, shares[found.metapath % self.width].tolist(), found.paths.tolist())
        ruled = self.is_rule.flatten()[found.metapath].tolist()
        return [
            replace(pair.metapath_term(metapath), share=share, count=int(count))
            for (metapath, share, count), is_rule in zip(rows, ruled)
            if share or is_rule
        ]

    def keep(self, used: Tensor) -> None:
        self.body[~used & ~self.is_rule] = -1
        self._tries.clear()

    def _add(self, row: Tensor, body: Tensor, use: Tensor) -> None:
        """Keep each row's most used metapaths after its rules, without repeating a rule."""
        ruled = self.is_rule.nonzero()[:, 0]
        row, body = torch.cat([ruled, row]), torch.cat([self.body[self.is_rule], body])
        group, first = group_rows(row, *body.unbind(1))
        use = use.new_zeros(len(first)).index_add(0, group[len(ruled) :], use)
        first = first[lexsort(row[first], -use)]
        first = first[first >= len(ruled)]
        rank = rank_in_group(row[first])
        first, rank = first[rank < self.count], rank[rank < self.count]
        self.body[row[first], self.is_rule.sum(1)[row[first]] + rank] = body[first]
        self._tries.clear()

    def _trie(self, agent: Agent, pruned: bool) -> Trie:
        key = pruned, self.body.device
        if key not in self._tries:
            body = self.body.masked_fill(~self.in_use(pruned)[..., None], -1).flatten(0, 1)
            self._tries[key] = build_trie(agent.relations.repeat_interleave(self.width), body)
        return self._tries[key]


def reverse(body: Tensor, inverse: Tensor) -> Tensor:
    """``[m, hops]`` metapaths, walked from their ends."""
    place = (body >= 0).sum(1, keepdim=True) - 1 - torch.arange(body.size(1), device=body.device)
    return inverse[body.gather(1, place.clamp(min=0))].masked_fill(place < 0, -1)


def _rule_places(agent: Agent) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    """An order of the rules, and the row and column of each in that order."""
    order = lexsort(agent.rules.head)
    head = agent.rules.head[order]
    return order, (agent.row(head), rank_in_group(head))
