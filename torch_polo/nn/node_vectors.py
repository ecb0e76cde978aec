"""The vector by which a policy knows a node: learned, or read from the node's degrees."""

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag

from torch_polo.graph import Graph
from torch_polo.nn.sparse_rows import RowGradients
from torch_polo.ops import CSR
from torch_polo.ops.lookup import degrees, total_degrees
from torch_polo.ops.segments import expand_ranges, to_ptr

_SAMPLED_NODES = 50_000  # principal components come from at most this many
_CHUNK_NODES = 2**18


class LearnedNodes(nn.Module):
    """An embedding for each node, as in the paper."""

    def __init__(self, graph: Graph, channels: int) -> None:
        super().__init__()
        self.channels = channels
        self.weight = nn.Parameter(torch.empty(graph.num_nodes, channels))
        self.rows = RowGradients(self.weight)

    @property
    def sparse(self) -> bool:
        """Whether the table's gradient is wanted by row."""
        return self.rows.collecting

    def table(self) -> Tensor:
        """``[num_nodes, channels]``."""
        return self.rows.table()

    def lookup(self, node: Tensor) -> Tensor:
        """The vectors of some nodes."""
        return self.rows.lookup(node)

    def shift(self, csr: CSR, hidden: Tensor) -> None:
        """Hiding an edge changes no embedding."""


class NodeProfiles(nn.Module):
    """Fixed vectors that need no training and so serve new nodes.

    A vector holds ``log(1 + degree)``, the same for each relation, and the node's features ``x``.
    The last two are cut down to their principal components where they do not fit.
    """

    sparse = False
    projection: Tensor
    x_projection: Tensor
    x_width: Tensor
    vectors: Tensor

    def __init__(self, graph: Graph, channels: int) -> None:
        super().__init__()
        widths = [graph.x[t].size(1) if t in graph.x else 0 for t in range(len(graph.names))]
        self.x_channels = min(max(widths), channels // 2)
        relations = graph.csr.num_relations
        # The kernels are fastest at a multiple of 16.
        self.channels = max(2, min(channels, -(-(1 + relations + self.x_channels) // 16) * 16))
        columns = self.channels - 1 - self.x_channels
        self.register_buffer("projection", torch.zeros(relations, columns))
        self.register_buffer("x_width", torch.tensor(widths))
        # For each type, a row for each feature and then the offset.
        rows = sum(widths) + len(widths)
        self.register_buffer("x_projection", torch.zeros(rows, self.x_channels))
        self.register_buffer("vectors", torch.zeros(0, self.channels), persistent=False)

    def adapt(self, graph: Graph) -> None:
        """Choose the projections that keep the most of this graph's variety."""
        csr, (relations, columns) = graph.csr, self.projection.shape
        if relations <= columns:
            self.projection.copy_(torch.eye(relations, columns))
        elif columns:
            node = _spread(graph.num_nodes).to(graph.device)
            owner, segment = expand_ranges(csr.rowptr[node], csr.rowptr[node + 1])
            index = torch.stack([owner, csr.rel[segment].long()])
            profile = torch.sparse_coo_tensor(
                index, _log_lengths(csr, segment), (len(node), relations), check_invariants=False
            )
            self.projection.copy_(_directions(profile, columns))
        for kind, block in enumerate(self._x_blocks()):
            if kind in graph.x and len(graph.x[kind]) and self.x_channels:
                x = graph.x[kind]
                rows = _spread(len(x)).to(x.device)
                if x.is_sparse:  # no more rows than fit in 64 MB once they are dense
                    rows = rows[:: len(rows) * x.size(1) // 2**24 + 1]
                x = x.index_select(0, rows).to_dense()
                mean, spread = x.mean(0), x.std(0, correction=0)
                scale = spread.reciprocal().where(spread > 1e-6 * (1 + mean.abs()), 0)
                weight = scale[:, None] * _directions((x - mean) * scale, self.x_channels)
                weight /= ((x - mean) @ weight).square().mean().sqrt().clamp(min=1)
                block.copy_(torch.cat([weight, -mean[None] @ weight]))

    def attach(self, graph: Graph) -> None:
        """Compute the vectors of a graph's nodes."""
        csr, columns = graph.csr, self.projection.size(1)
        self.vectors = self.projection.new_zeros(graph.num_nodes, self.channels)
        for start in range(0, graph.num_nodes, _CHUNK_NODES):
            ptr = csr.rowptr[start : start + _CHUNK_NODES + 1]
            block = self.vectors[start : start + _CHUNK_NODES]
            block[:, 0] = csr.segptr[ptr].diff().log1p()
            segment = torch.arange(int(ptr[0]), int(ptr[-1]), device=ptr.device)
            if columns:
                block[:, 1 : 1 + columns] = embedding_bag(
                    csr.rel[segment].long(),
                    self.projection,
                    to_ptr(ptr.diff())[:-1],
                    mode="sum",
                    per_sample_weights=_log_lengths(csr, segment).to(self.projection),
                )
        for kind, weight in enumerate(self._x_blocks()):
            start, stop = graph.type_ptr[kind : kind + 2].tolist()
            if len(weight) == 1 or start == stop:
                continue
            if kind not in graph.x or graph.x[kind].size(1) != len(weight) - 1:
                raise ValueError(
                    f"the model needs {len(weight) - 1} features 'x' for each node of type "
                    f"{graph.schema.node_types[kind]!r}"
                )
            x = graph.x[kind].to(weight)
            self.vectors[start:stop, 1 + columns :] = x @ weight[:-1] + weight[-1]

    def table(self) -> Tensor:
        """``[num_nodes, channels]``."""
        return self.vectors

    def lookup(self, node: Tensor) -> Tensor:
        """The vectors of some nodes."""
        return self.vectors.index_select(0, node)

    def shift(self, csr: CSR, hidden: Tensor) -> Tensor | None:
        """``[n, 2, channels]``: how hiding each edge moves the vectors of its source and target.

        Without this, a training answer would stand out by the very edge that is asked for.
        """
        source, relation, target = hidden.unbind(1)
        if not (source >= 0).any():
            return None
        node, inverse = hidden[:, ::2], csr.inverse[relation]
        step = torch.stack([relation, inverse], dim=1)
        count = degrees(csr, node, step).clamp(min=1)
        by_relation = (count.log() - count.log1p())[..., None] * self.projection[step]
        # A self-loop has one end, and is stored twice unless its relation is symmetric.
        loop = source == target
        twice = loop & (relation != inverse)
        by_relation[:, 0] += twice[:, None] * by_relation[:, 1]
        total = total_degrees(csr, node)
        overall = (total - 1 - twice[:, None].long()).clamp(min=0).log1p() - total.abs().log1p()
        shift = self.vectors.new_zeros(len(hidden), 2, self.channels)
        shift[..., 0], shift[..., 1 : 1 + by_relation.size(2)] = overall, by_relation
        return shift * torch.stack([source >= 0, ~loop], dim=1)[..., None]

    def _x_blocks(self) -> tuple[Tensor, ...]:
        return self.x_projection.split((self.x_width + 1).tolist())


def _spread(count: int) -> Tensor:
    return torch.arange(0, count, count // _SAMPLED_NODES + 1)


def _log_lengths(csr: CSR, segment: Tensor) -> Tensor:
    return (csr.segptr[segment + 1] - csr.segptr[segment]).log1p()


def _directions(rows: Tensor, count: int) -> Tensor:
    """``[columns, count]``: the leading right singular vectors, padded with zeros."""
    found = min(count, *rows.shape)
    directions = torch.zeros(rows.size(1), count, dtype=rows.dtype, device=rows.device)
    if found:
        directions[:, :found] = torch.svd_lowrank(rows, found, niter=4)[2]
    return directions
