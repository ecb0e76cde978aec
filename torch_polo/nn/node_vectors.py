"""The vector by which a policy knows a node: learned, or read from the node's degrees."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag

from torch_polo.graph import Graph
from torch_polo.nn.node_table import NodeTable
from torch_polo.ops import ALL, CSR
from torch_polo.ops.lookup import neighbours
from torch_polo.ops.profile_shift import end_shifts, profile_shift
from torch_polo.ops.segments import expand_ranges, lexsort, to_ptr

_SAMPLED_NODES = 50_000  # principal components come from at most this many
_CHUNK_NODES = 2**18
_POWER_ITERATIONS = 4
_NARROW = 16  # channels; one cache line for each neighbour that is scored


class LearnedNodes(NodeTable):
    """An embedding for each node, as in the paper. Nothing in it follows from the edges."""

    def adapt(self, graph: Graph) -> None:
        """See :meth:`NodeProfiles.adapt`."""

    def attach(self, graph: Graph) -> None:
        """See :meth:`NodeProfiles.attach`."""

    def shift(self, csr: CSR, hidden: Tensor) -> None:
        """See :meth:`NodeProfiles.shift`."""


class NodeProfiles(nn.Module):
    """Fixed vectors that need no training and so serve new nodes.

    A vector holds ``log(1 + degree)``, the same for each relation, and the node's features ``x``.
    The last two are cut down to their principal components where they do not fit.

    Args:
        graph: The graph.
        channels: The most entries of a vector.
        narrow: Keep only the first few components of the relations. Without features, the vectors
            then end where the projection's columns are all zero, which makes scoring them faster.
    """

    collecting = False  # there is no gradient to collect
    projection: Tensor
    x_projection: Tensor
    x_width: Tensor
    vectors: Tensor

    def __init__(self, graph: Graph, channels: int, narrow: bool = False) -> None:
        super().__init__()
        self.narrow = narrow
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
            kept = min(columns, _NARROW - 1) if self.narrow else columns
            self.projection.zero_()[:, :kept] = _directions(profile, kept)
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
        is_short = self.narrow and not (self.x_channels or self.projection[:, _NARROW - 1 :].any())
        width = min(self.channels, _NARROW) if is_short else self.channels
        self.vectors = self.projection.new_zeros(graph.num_nodes, width)
        csr, columns = graph.csr, width - 1 - self.x_channels
        for start in range(0, graph.num_nodes, _CHUNK_NODES):
            ptr = csr.rowptr[start : start + _CHUNK_NODES + 1]
            block = self.vectors[start : start + _CHUNK_NODES]
            block[:, 0] = csr.segptr[ptr].diff().log1p()
            segment = torch.arange(int(ptr[0]), int(ptr[-1]), device=ptr.device)
            if columns:
                block[:, 1 : 1 + columns] = embedding_bag(
                    csr.rel[segment].long(),
                    self.projection[:, :columns].contiguous(),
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
        """``[n, 2, channels]``: how hiding each edge moves the vectors of its two ends."""
        return end_shifts(csr, hidden, self.used_projection(), self.vectors.size(1))

    def used_projection(self) -> Tensor:
        """``[relations, columns]``: as much of the projection as the vectors have room for."""
        return self.projection[:, : self.vectors.size(1) - 1 - self.x_channels]

    def tables(self, csr: CSR, hidden: Tensor) -> Iterator[Tensor]:
        """For each hidden triple in turn, all vectors as they would be without what it hides.

        :meth:`shift` covers two nodes, but hiding all of a node's edges moves each neighbour too.
        One table is reused, so each is valid only until the next.
        """
        table, (start, step, end) = self.vectors.clone(), hidden.unbind(1)
        owner, far = neighbours(csr, start.where(end == ALL, -1), step)
        every = torch.arange(len(hidden), device=hidden.device)
        owner, node = torch.cat([every, every, owner]), torch.cat([start, end, far])
        order = lexsort(owner)
        order = order[node[order] >= 0]
        owner, node = owner[order], node[order]
        layout = self.used_projection(), self.vectors.size(1)
        moved = self.vectors[node] + profile_shift(csr, node[:, None], hidden[owner], *layout)[:, 0]
        sizes = owner.bincount(minlength=len(hidden)).tolist()
        for own, vectors in zip(node.split(sizes), moved.split(sizes)):
            table[own] = vectors
            yield table
            table[own] = self.vectors[own]

    def _x_blocks(self) -> tuple[Tensor, ...]:
        return self.x_projection.split((self.x_width + 1).tolist())


NodeVectors = LearnedNodes | NodeProfiles


def _spread(count: int) -> Tensor:
    return torch.arange(0, count, count // _SAMPLED_NODES + 1)


def _log_lengths(csr: CSR, segment: Tensor) -> Tensor:
    return (csr.segptr[segment + 1] - csr.segptr[segment]).log1p()


def _directions(rows: Tensor, count: int) -> Tensor:
    """``[columns, count]``: the leading right singular vectors, padded with zeros.

    This is the randomised SVD of Halko et al. (2011). `torch.svd_lowrank` does the same, but takes
    no generator, and would draw from the one that all threads share.
    """
    found = min(count, *rows.shape)
    directions = torch.zeros(rows.size(1), count, dtype=rows.dtype, device=rows.device)
    if found:
        basis = torch.randn(rows.size(1), found, generator=torch.Generator().manual_seed(0))
        basis = basis.to(directions)
        for _ in range(_POWER_ITERATIONS):
            basis = torch.linalg.qr(rows.t() @ torch.linalg.qr(rows @ basis).Q).Q
        directions[:, :found] = basis @ torch.linalg.svd(rows @ basis, full_matrices=False).Vh.T
    return directions
