"""The ranker: a candidate's score is a sum of terms, so each term's share of it is exact."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from torch_polo.ops import Trie, build_trie
from torch_polo.ops.count_paths import PathCounts
from torch_polo.ops.segments import group_rows, lexsort, rank_in_group
from torch_polo.ops.sparse_product import sparse_product
from torch_polo.rules.binding import BoundRules

TOP_CONSTANTS = 3  # mined rules with constants that count on each side of a pair
CONFIDENCE_UNIT = 4.0  # brings confidences to the scale of the other evidence

# The columns of the evidence that every candidate has, by the term that they belong to.
_WIDTHS = {"walker": 3, "prior": 6, "mined": 4 * TOP_CONSTANTS, "imported": 2, "embedding": 3}
_STARTS = [sum(list(_WIDTHS.values())[:i]) for i in range(len(_WIDTHS))]
COLUMNS = {name: slice(at, at + _WIDTHS[name]) for name, at in zip(_WIDTHS, _STARTS)}
NUM_COLUMNS = sum(_WIDTHS.values())

_FLOORS = [math.log(1e-12), math.log(1e-5), math.log(1e-2)]


def log_scales(log_prob: Tensor) -> Tensor:
    """A log probability with a soft floor at each of three levels, so that its weight may bend."""
    scales = softplus(log_prob[..., None] - log_prob.new_tensor(_FLOORS))
    scales[..., 0] += _FLOORS[0]
    return scales


def confidence_scales(confidence: Tensor) -> Tensor:
    """A confidence on a linear and on a logarithmic scale."""
    return torch.stack([confidence, (50 * confidence).log1p() / 4], dim=-1) * CONFIDENCE_UNIT


class Evidence(NamedTuple):
    """What is known of ``k`` candidates for each of ``n`` queries."""

    row: Tensor  # [n]: the ranker's row for each query's relation
    candidates: Tensor  # [n, k]; -1 for padding
    supported: Tensor  # [n, k]: whether any path backs the candidate
    dense: Tensor  # [n, k, NUM_COLUMNS]
    counts: PathCounts  # `metapath` indexes the flattened `Ranker.metapaths`
    mined: Tensor | None  # [n, k, 2, TOP_CONSTANTS]: the body edges of mined constant rules
    imported: Tensor | None  # [n, k]: the best of the user's constant rules


class Ranker(nn.Module):
    """Weights for each query relation. Index 0 serves all evidence, and index 1 the rules alone.

    Until it is fitted, it ranks by the walker's probability, or by the rules' confidences.
    """

    relations: Tensor  # [rows], ascending
    metapaths: Tensor  # [rows, width, hops]: the rules first; unused ones are all -1
    is_rule: Tensor  # [rows, width]
    scale: Tensor  # [rows, width, 2]: the typical path count and damped count
    centre: Tensor  # [rows, NUM_COLUMNS]: the dense evidence that counts as nothing
    metapath_weight: Tensor  # [2, rows, width, 2]
    dense_weight: Tensor  # [2, rows, NUM_COLUMNS]

    def __init__(self, relations: Tensor, rules: BoundRules, count: int, hops: int) -> None:
        super().__init__()
        rows = len(relations)
        width = count + (int(rules.head.bincount().max()) if len(rules) else 0)
        self.count = count
        self.register_buffer("relations", relations, persistent=False)
        self.register_buffer("metapaths", torch.full((rows, width, hops), -1))
        self.register_buffer("is_rule", torch.zeros(rows, width, dtype=torch.bool))
        self.register_buffer("scale", torch.ones(rows, width, 2))
        self.register_buffer("centre", torch.zeros(rows, NUM_COLUMNS))
        self.register_buffer("metapath_weight", torch.zeros(2, rows, width, 2))
        self.register_buffer("dense_weight", torch.zeros(2, rows, NUM_COLUMNS))
        self._tries: dict[bool, tuple[Tensor, Trie]] = {}

    def reset(self, rules: BoundRules) -> None:
        """Forget what was fitted."""
        order = lexsort(rules.head)
        row, column = self.row(rules.head[order]), rank_in_group(rules.head[order])
        self.metapaths.fill_(-1)[row, column, : rules.body.size(1)] = rules.body[order]
        self.is_rule.fill_(False)[row, column] = True
        self.scale.fill_(1)
        self.centre.zero_()
        self.metapath_weight.zero_()[1, row, column, 0] = rules.confidence[order].to(self.scale)
        self.dense_weight.zero_()[0, :, COLUMNS["walker"].start] = 1

    def add_metapaths(self, relation: Tensor, body: Tensor, use: Tensor) -> None:
        """Count each relation's most used metapaths from now on, beside its rules."""
        ruled = self.is_rule.nonzero()[:, 0]
        row = torch.cat([ruled, self.row(relation)])
        body = torch.cat([self.metapaths[self.is_rule], body])
        group, first = group_rows(row, *body.unbind(1))
        use = use.new_zeros(len(first)).index_add(0, group[len(ruled) :], use)
        first = first[lexsort(row[first], -use)]
        first = first[first >= len(ruled)]
        rank = rank_in_group(row[first])
        first, rank = first[rank < self.count], rank[rank < self.count]
        self.metapaths[row[first], self.is_rule.sum(1)[row[first]] + rank] = body[first]

    def row(self, relation: Tensor) -> Tensor:
        """The row of each query relation."""
        return torch.searchsorted(self.relations, relation.contiguous())

    def trie(self, pruned: bool) -> Trie:
        """The metapaths that have a weight or may get one."""
        body = (
            self.metapaths.masked_fill(~self.is_rule[..., None], -1) if pruned else self.metapaths
        )
        cached = self._tries.get(pruned)
        if cached is None or cached[0].device != body.device or not torch.equal(cached[0], body):
            head = self.relations.repeat_interleave(body.size(1))
            cached = self._tries[pruned] = body.clone(), build_trie(head, body.flatten(0, 1))
        return cached[1]

    @staticmethod
    def raw_features(counts: PathCounts) -> Tensor:
        """``[entries, 2]``: path counts and damped counts."""
        return torch.stack([counts.paths.float(), counts.damped], dim=1).clamp_(max=1e30)

    def tame_(self, raw: Tensor, metapath: Tensor) -> Tensor:
        """Replace each count ``c`` by ``asinh(c / scale)``, so that hubs do not swamp the rest."""
        x = raw.div_(self.scale.flatten(0, 1).index_select(0, metapath)).clamp_(max=1e18)
        return x.add_(x.square().add_(1).sqrt_()).log_()  # torch's own asinh is not vectorised

    def features(self, counts: PathCounts) -> Tensor:
        """``[entries, 2]``: what a metapath's two weights multiply."""
        return self.tame_(self.raw_features(counts), counts.metapath)

    def forward(self, evidence: Evidence, pruned: bool) -> Tensor:
        """``[n, k]`` scores: -inf for a candidate that no path supports."""
        counts, weight = evidence.counts, self.metapath_weight[int(pruned)].flatten(0, 1).float()
        entries = counts.slot.int(), counts.metapath.int(), self.features(counts)
        paths = sparse_product(*entries, weight, evidence.candidates.numel())
        score = self.dense_shares(evidence, pruned).sum(2) + paths.view(evidence.candidates.shape)
        return score.masked_fill(~evidence.supported, -torch.inf)

    def dense_shares(self, evidence: Evidence, pruned: bool) -> Tensor:
        """``[n, k, NUM_COLUMNS]``: each column's share of the score."""
        row = evidence.row[:, None]
        return ((evidence.dense - self.centre[row]) * self.dense_weight[int(pruned), row]).float()

    def metapath_shares(self, counts: PathCounts, pruned: bool) -> Tensor:
        """``[entries]``: each count's share of its candidate's score."""
        weight = self.metapath_weight[int(pruned)].flatten(0, 1)[counts.metapath]
        return (self.features(counts) * weight.float()).sum(1)

    def walker_slope(self, row: Tensor, log_prob: Tensor) -> Tensor:
        """``[n]``: how fast the score grows with the walker's log probability."""
        slopes = (log_prob[:, None] - log_prob.new_tensor(_FLOORS)).sigmoid()
        return (slopes * self.dense_weight[0, row, COLUMNS["walker"]]).sum(1)
