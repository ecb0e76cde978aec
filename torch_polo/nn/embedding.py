"""A ComplEx score, as one more piece of evidence for the ranker."""

import torch
from torch import Tensor, nn
from torch_geometric.nn import ComplEx

from torch_polo.graph import Graph
from torch_polo.nn.sparse_rows import RowGradients
from torch_polo.ops.linear import linear
from torch_polo.ops.lookup import neighbours
from torch_polo.ops.rows import take_rows

_CHUNK_NODES = 2**14


class Embedding(nn.Module):
    """PyG's ComplEx, with an embedding of its own for each inverse relation."""

    def __init__(self, graph: Graph, channels: int) -> None:
        super().__init__()
        self.model = ComplEx(graph.num_nodes, graph.csr.num_relations, channels)
        self.rows = [RowGradients(self.model.node_emb.weight)]
        self.rows.append(RowGradients(self.model.node_emb_im.weight))

    def reset_parameters(self) -> None:
        """Draw new weights."""
        for parameter in self.parameters():
            nn.init.normal_(parameter, std=1e-2)

    def nodes(self, node: Tensor) -> Tensor:
        """``[n, 2 * channels]``: the real parts, then the imaginary ones."""
        return torch.cat([rows.lookup(node) for rows in self.rows], dim=-1)

    def relations(self, relation: Tensor) -> Tensor:
        """The same for relations."""
        tables = self.model.rel_emb, self.model.rel_emb_im
        return torch.cat([take_rows(table.weight, relation) for table in tables], dim=1)

    def search(
        self, graph: Graph, source: Tensor, relation: Tensor, own: Tensor, k: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Score every node of the right type, but for the answers that the graph has.

        Args:
            graph: The graph.
            source: ``[n]`` nodes.
            relation: ``[n]`` relations.
            own: ``[n]``, an answer that counts as new even if the graph has it, or -1.
            k: How many of the best nodes to list.

        Returns:
            Each query's vector, its best nodes (padded with -1), and the log-sum-exp of its scores.
        """
        vector = multiply(self.nodes(source), self.relations(relation))
        low, high = graph.answer_range(relation)
        query, known = neighbours(graph.csr, source, relation)
        query, known = query[known != own[query]], known[known != own[query]]
        best, top = source.new_full((len(source), k), -1), vector.new_full((len(source), k), -1e30)
        total = vector.new_full((len(source),), -1e4)
        for start in range(int(low.min()), int(high.max()), _CHUNK_NODES):
            node = torch.arange(
                start, min(start + _CHUNK_NODES, int(high.max())), device=own.device
            )
            score = linear(vector, self.nodes(node))
            if low.max() > start or high.min() <= node[-1]:
                score.masked_fill_((node < low[:, None]) | (node >= high[:, None]), -torch.inf)
            inside = (known >= start) & (known <= node[-1])
            score[query[inside], known[inside] - start] = -torch.inf
            total = total.logaddexp(score.logsumexp(1))
            score, column = score.topk(min(k, len(node)), sorted=False)
            top, place = torch.cat([top, score], dim=1).topk(k)
            best = torch.cat([best, column + start], dim=1).gather(1, place)
        return vector, best, total


def multiply(a: Tensor, b: Tensor) -> Tensor:
    """The product of complex vectors that are laid out as by :meth:`Embedding.nodes`."""
    (a_re, a_im), (b_re, b_im) = a.chunk(2, dim=1), b.chunk(2, dim=1)
    return torch.cat([a_re * b_re - a_im * b_im, a_re * b_im + a_im * b_re], dim=1)
