"""Hands the default policy to the kernels that run whole walks."""

import torch

from torch_polo.nn.node_vectors import NodeProfiles
from torch_polo.nn.policy import Policy
from torch_polo.nn.queries import Queries
from torch_polo.ops.linear import linear
from torch_polo.ops.network import Network, Start


def network_of(policy: Policy) -> Network:
    """The output layer is folded into the relations' vectors, which saves each state most of it."""
    channels, dim, cells = policy.rel_emb.size(1), policy.nodes.table().size(1), policy.cells
    weight, bias = policy.output.weight, policy.output.bias
    asked = policy.from_query
    recurrent = torch.stack([cell.weight_hh.T for cell in cells])
    later = [cell.weight_ih.T[None] for cell in cells[1:]]
    network = Network(
        step_gates=linear(torch.cat([policy.rel_emb[:-1], policy.query_emb]), cells[0].weight_ih),
        input=torch.cat([recurrent[:0], *later]),
        recurrent=recurrent,
        gate_bias=torch.stack([cell.bias_ih + cell.bias_hh for cell in cells]),
        from_memory=policy.from_memory.weight.T,
        from_node=policy.from_node.weight[:, :dim].T,
        from_query=linear(policy.query_emb, asked.weight[:, :channels], asked.bias),
        from_source=asked.weight[:, channels : channels + dim].T,
        to_node=weight[channels : channels + dim].T,
        node_bias=bias[channels : channels + dim],
        to_relation=linear(policy.rel_emb, weight[:channels].T),
        relation_bias=(policy.rel_emb * bias[:channels]).sum(1),
    )
    return Network(*(part.float().contiguous() for part in network))


def start_of(policy: Policy, queries: Queries) -> Start:
    """What the kernels need to do the work of :meth:`Policy.start`."""
    nodes = policy.nodes
    projection = nodes.used_projection().float() if isinstance(nodes, NodeProfiles) else None
    return Start(queries.source, queries.relation, queries.to_hide(), projection)
