"""Puts node features of any width and scale on the unit sphere, where a cosine compares them."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from torch_polo.graph import Graph
from torch_polo.graph.features import has_features
from torch_polo.nn.agent import Agent

MAX_CHANNELS = 1024  # wider features are folded; that adds noise of about 1 / 32 to a cosine
_SPREAD_RATIO = 3.0  # a column's spread is brought within this factor of the median column's
_OFFSET = 2.0  # the constant channel, in typical spreads
_CHUNK_ENTRIES = 2**22
_PRIME = 2**31 - 1


class FeatureSpace(nn.Module):
    """Centres and scales the features of :func:`featured_types`, as measured on the first graph.

    Channel 0 is a constant, so that the direction still tells a row's length, which matters for
    narrow features. A row of zeros means that the node has no features, and stays zero. So do all
    rows of a type whose features do not vary.

    Attributes:
        widths: By type index, the width of ``x``.
        channels: By type index, the width of the unit vectors.
    """

    mean: Tensor  # [sum of widths]
    scale: Tensor  # [sum of widths]

    def __init__(self, agent: Agent) -> None:
        super().__init__()
        self.widths = {kind: agent.graph.x[kind].size(1) for kind in featured_types(agent)}
        self.channels = {kind: 1 + min(width, MAX_CHANNELS) for kind, width in self.widths.items()}
        self.register_buffer("mean", torch.zeros(sum(self.widths.values())))
        self.register_buffer("scale", torch.zeros_like(self.mean))

    def adapt(self, graph: Graph) -> None:
        """Measure each column over the nodes that have features."""
        for kind in self.widths.keys() & graph.x.keys():
            x = graph.x[kind]
            total, squares, used = _moments(x)
            count = has_features(x).sum().clamp(min=1)
            mean = total / count
            variance = (squares / count - mean.square()).clamp(min=0)
            varies = variance > 1e-12 * mean.square()
            # Over the entries in use, so that a rare bit has the spread of a common one.
            spread = (variance * count / used.clamp(min=1)).sqrt()
            scale = torch.zeros_like(mean)
            if varies.any():
                usual = spread[varies].median()
                wanted = spread.clamp(usual / _SPREAD_RATIO, usual * _SPREAD_RATIO)
                scale = (wanted / spread).where(varies, 0)
                scale /= (variance * scale.square())[varies].mean().sqrt()
            for own, value in zip(self._statistics(kind), (mean, scale)):
                own.copy_(value.clamp(-3e38, 3e38))

    def forward(self, graph: Graph, kind: int) -> Tensor:
        """``[nodes of the type, channels]`` float32 vectors of length 1, or 0 for no features."""
        mean, scale = (part.float() for part in self._statistics(kind))
        vectors = mean.new_zeros(graph.names[kind].count, self.channels[kind])
        if not len(vectors) or not scale.any():
            return vectors
        x, width = graph.x[kind], self.channels[kind] - 1
        channel, sign = _folding(len(mean), width, mean.device)
        scale, folded = scale * sign, vectors[:, 1:]
        if x.is_sparse:
            row, column = x.indices()
            folded.index_put_((row, channel[column]), x.values() * scale[column], accumulate=True)
            folded -= mean.new_zeros(width).index_add_(0, channel, mean * scale)
        else:
            rows = _chunk_rows(x)
            for own, part in zip(folded.split(rows), x.split(rows)):
                if width < len(mean):
                    own.index_add_(1, channel, (part - mean) * scale)
                else:
                    own.copy_((part - mean) * scale)
        vectors[:, 0] = _OFFSET
        vectors.nan_to_num_().clamp_(-1e15, 1e15)  # a later graph's values may be far off
        return normalize(vectors, out=vectors).mul_(has_features(x)[:, None])

    def _statistics(self, kind: int) -> tuple[Tensor, Tensor]:
        start = sum(width for other, width in self.widths.items() if other < kind)
        own = slice(start, start + self.widths[kind])
        return self.mean[own], self.scale[own]


def featured_types(agent: Agent) -> list[int]:
    """The node types that have features and are at an end of a target relation."""
    graph = agent.graph
    return sorted(graph.x.keys() & map(graph.schema.target_type, agent.relations.tolist()))


def _moments(x: Tensor) -> Tensor:
    """``[3, width]`` float64: each column's sum, sum of squares, and count of non-zero entries."""
    sums = torch.zeros(3, x.size(1), dtype=torch.float64, device=x.device)
    if x.is_sparse:
        values = x.values().double()
        return sums.index_add_(1, x.indices()[1], torch.stack([values, values**2, values != 0]))
    for part in x.split(_chunk_rows(x)):
        part = part.double()
        sums += torch.stack([part.sum(0), part.square().sum(0), part.count_nonzero(0)])
    return sums


def _chunk_rows(x: Tensor) -> int:
    return math.ceil(_CHUNK_ENTRIES / x.size(1))


def _folding(width: int, channels: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Each column's channel and sign in a count sketch (Charikar et al. 2002).

    They come from a fixed hash, since stored models must not depend on a random generator.
    """
    column = torch.arange(width, device=device)
    if width == channels:
        return column, torch.ones_like(column)
    mixed = column
    for factor in 1_103_515_245, 1_664_525, 22_695_477:
        mixed = (mixed * factor + 12_345) % _PRIME
        mixed = mixed ^ (mixed >> 15)
    # Each run of `channels` columns is turned as a whole, so the channels fill up evenly.
    return (column + mixed[column // channels]) % channels, 1 - 2 * (mixed >> 7 & 1)
