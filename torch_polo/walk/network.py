"""Hands the default policy to the kernels that run whole walks."""

import torch
from torch import Tensor

from torch_polo.nn.policy import Policy
from torch_polo.nn.queries import Queries
from torch_polo.ops import CSR
from torch_polo.ops.linear import linear
from torch_polo.ops.network import Network, Start


def network_of(policy: Policy) -> Network:
    """The output layer is folded into the relations' vectors, which saves each state most of it."""
    channels, dim, cells = policy.rel_emb.size(1), policy.nodes.table().size(1), policy.cells
    weight, bias = policy.output.weight, policy.output.bias
    recurrent = torch.stack([cell.weight_hh.T for cell in cells])
    later = [cell.weight_ih.T[None] for cell in cells[1:]]
    network = Network(
        step_gates=linear(policy.rel_emb[:-1], cells[0].weight_ih),
        input=torch.cat([recurrent[:0], *later]),
        recurrent=recurrent,
        gate_bias=torch.stack([cell.bias_ih + cell.bias_hh for cell in cells]),
        from_memory=policy.from_memory.weight.T,
        from_node=policy.from_node.weight[:, :dim].T,
        to_node=weight[channels : channels + dim].T,
        node_bias=bias[channels : channels + dim],
        to_relation=linear(policy.rel_emb, weight[:channels].T),
        relation_bias=(policy.rel_emb * bias[:channels]).sum(1),
    )
    return Network(*(part.float().contiguous() for part in network))


def start_of(policy: Policy, csr: CSR, queries: Queries, table: Tensor | None = None) -> Start:
    """:meth:`Policy.start` in float32."""
    frontier = policy.start(csr, queries, table)
    _, hidden, shift, offset, _ = frontier.context
    output, cell = (torch.stack(layers).float() for layers in zip(*frontier.memory))
    shift = None if shift is None else shift.float()
    return Start(queries.source, frontier.prefix, output, cell, offset.float(), hidden, shift)
