"""ComplEx (Trouillon et al. 2016), with a vector of its own for each inverse relation."""

import torch
from torch import Tensor, nn

from torch_polo.nn.node_table import NodeTable
from torch_polo.ops.rows import take_rows

_INITIAL_STD = 1e-2  # small, since the score is cubic in the weights


class ComplEx(nn.Module):
    """Scores ``r(s, c)`` as ``Re(Σ s · r · conj(c))``, over ``channels`` complex numbers.

    A complex vector is laid out as its real parts, then its imaginary ones. So the score is
    ``multiply(nodes(s), relations(r)) · nodes(c)``.
    """

    def __init__(self, num_nodes: int, relations: int, channels: int) -> None:
        super().__init__()
        # These four are named as in PyG's ComplEx.
        self.node_emb = NodeTable(num_nodes, channels)
        self.rel_emb = nn.Embedding(relations, channels, _weight=torch.empty(relations, channels))
        self.node_emb_im = NodeTable(num_nodes, channels)
        self.rel_emb_im = nn.Embedding(
            relations, channels, _weight=torch.empty(relations, channels)
        )

    @torch.no_grad()
    def reset_parameters(self, generator: torch.Generator | None = None) -> None:
        """Draw new weights. The generator is the CPU's, whichever device they are on."""
        for parameter in self.parameters():
            drawn = torch.empty_like(parameter, device="cpu")
            parameter.copy_(drawn.normal_(std=_INITIAL_STD, generator=generator))

    def resize(self, channels: int) -> None:
        """Make room for weights of another width. The parameters stay the same objects."""
        for parameter in self.parameters():
            if parameter.size(1) != channels:
                parameter.data, parameter.grad = parameter.new_zeros(len(parameter), channels), None
        self.node_emb.channels = self.node_emb_im.channels = channels

    def nodes(self, node: Tensor) -> Tensor:
        """``[n, 2 * channels]``."""
        return torch.cat([self.node_emb.lookup(node), self.node_emb_im.lookup(node)], dim=-1)

    def relations(self, relation: Tensor) -> Tensor:
        """``[n, 2 * channels]``."""
        tables = self.rel_emb, self.rel_emb_im
        return torch.cat([take_rows(table.weight, relation) for table in tables], dim=1)


def multiply(a: Tensor, b: Tensor, conjugate: bool = False) -> Tensor:
    """``a ∘ b``, or ``conj(a) ∘ b``, for ``[n, 2 * channels]`` complex vectors."""
    (a_re, a_im), (b_re, b_im), sign = a.chunk(2, dim=1), b.chunk(2, dim=1), 1 - 2 * conjugate
    product = (a_re[:, None] * b.unflatten(1, (2, -1))).flatten(1)
    product[:, : a_re.size(1)].addcmul_(a_im, b_im, value=-sign)
    product[:, a_re.size(1) :].addcmul_(a_im, b_re, value=sign)
    return product
