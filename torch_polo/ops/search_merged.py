"""A whole merged beam search under a two-level policy whose LSTM reads only relations."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_polo.ops.csr import CSR
from torch_polo.ops.expand_merged import expand_merged
from torch_polo.ops.lookup import present
from torch_polo.ops.lstm_cell import Term, lstm_cell
from torch_polo.ops.network import Network, Start, expect_walks
from torch_polo.ops.policy import States
from torch_polo.ops.profile_shift import end_shifts
from torch_polo.ops.registry import define
from torch_polo.ops.segments import group_ptr, group_rows, lexsort, pick
from torch_polo.ops.sum_endpoints import expect_ends, sum_endpoints


def search_merged(
    csr: CSR,
    network: Network,
    node_emb: Tensor,
    start: Start,
    ends: tuple[Tensor, Tensor, Tensor],
    hops: int,
    width: int,
    k: int,
    cutoff: float,
) -> tuple[Tensor, Tensor]:
    """``hops - 1`` steps of :func:`expand_merged`, and then :func:`sum_endpoints`.

    ``ends`` holds the latter's ``bounds``, ``known`` and ``given``, and the result is the latter's.
    """
    return _op(csr.tensors(), list(network), node_emb, *start, *ends, hops, width, k, cutoff)


def _check(csr: CSR, weights: list[Tensor], node_emb: Tensor, *rest: Any) -> None:
    start, (bounds, known, given, hops, width, k, _) = Start(*rest[:4]), rest[4:]
    expect_walks(csr, weights, node_emb, start, hops, width)
    expect_ends(csr, len(start.source), bounds, known, given, k)


def _reference(
    csr: CSR, weights: list[Tensor], node_emb: Tensor, *rest: Any
) -> tuple[Tensor, Tensor]:
    net, start, (*ends, hops, width, k, cutoff) = Network(*weights), Start(*rest[:4]), rest[4:]
    node, count, hidden = start.source, len(start.source), present(csr, start.hidden)
    shift = None
    if start.projection is not None:
        shift = end_shifts(csr, hidden, start.projection, node_emb.size(1))
    relation, prefix = start.relation.unique(return_inverse=True)
    zeros = node_emb.new_zeros(1, len(net.from_memory))
    blank = [(zeros, zeros)] * len(net.recurrent)
    memory = _remember(net, blank, torch.zeros_like(relation), relation + csr.num_relations)
    seen = _Sight(node_emb, hidden, shift)
    query, score = torch.arange(count, device=node.device), node_emb.new_zeros(count)
    offset = torch.addmm(net.from_query[start.relation], seen.vectors(query, node), net.from_source)
    stopped = [(query[:0], node[:0], score[:0])]
    for hop in range(hops):
        states = _states(net, seen, offset, query, node, prefix, memory[-1][0])
        beam = csr, states, group_ptr(query, count), score
        if hop + 1 < hops:
            steps, stays = expand_merged(*beam, prefix, width, cutoff)
            if hop:
                stopped.append((query, node, stays))
            parent = prefix[steps.parent]
            prefix, first = group_rows(parent * csr.num_relations + steps.relation)
            memory = _remember(net, memory, parent[first], steps.relation[first])
            query, node, score = query[steps.parent], steps.neighbour, steps.score
    query, node, stays = map(torch.cat, zip(*stopped))
    query, node, stays = pick(lexsort(query), query, node, stays)
    bounds, known, given = ends
    earlier = group_ptr(query, count), node, stays
    return sum_endpoints(*beam, earlier, bounds, known, given, k, cutoff)


class _Sight(NamedTuple):
    """How ``n`` queries see the nodes."""

    node_emb: Tensor
    hidden: Tensor  # [n, 3]
    shift: Tensor | None  # [n, 2, D]

    def vectors(self, query: Tensor, node: Tensor) -> Tensor:
        vector = self.node_emb.index_select(0, node)
        if self.shift is None:
            return vector
        row, end = (node[:, None] == self.hidden.index_select(0, query)[:, ::2]).nonzero().unbind(1)
        return vector.index_add_(0, row, self.shift[query[row], end])


def _states(net: Network, seen: _Sight, offset: Tensor, *walks: Tensor) -> States:
    query, node, prefix, output = walks
    layer = (output @ net.from_memory).index_select(0, prefix)
    layer.addmm_(seen.vectors(query, node), net.from_node)
    layer.add_(offset.index_select(0, query)).relu_()
    to_node, hidden, bias = torch.addmm(net.node_bias, layer, net.to_node), None, None
    if (seen.hidden >= 0).any():
        hidden = seen.hidden.index_select(0, query)
    if seen.shift is not None:
        bias = (seen.shift.index_select(0, query) * to_node[:, None]).sum(2)
    relations = torch.cat([net.to_relation, net.relation_bias[:, None]], dim=1)
    both = torch.cat([pad(layer, (0, 1), value=1), to_node], dim=1)
    return States(node, both, relations, seen.node_emb, hidden, bias)


def _remember(
    net: Network, memory: list[tuple[Tensor, Tensor]], parent: Tensor, relation: Tensor
) -> list[tuple[Tensor, Tensor]]:
    used, which = parent.unique(return_inverse=True)
    layers: list[tuple[Tensor, Tensor]] = []
    for number, (output, cell) in enumerate(memory):
        read: Term = net.step_gates, relation
        if layers:
            read = layers[-1][0] @ net.input[number - 1], None
        recurrent = torch.addmm(net.gate_bias[number], output[used], net.recurrent[number])
        layers.append(lstm_cell([read, (recurrent, which)], cell, parent))
    return layers


def _fake(csr: CSR, weights: list[Tensor], node_emb: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    given, k = rest[6], rest[9]
    shape = given.size(0), given.size(1) + k
    return given.new_empty(shape), node_emb.new_empty(shape)


_op = define(
    "search_merged(Tensor[] csr, Tensor[] weights, Tensor node_emb, Tensor source, "
    "Tensor relation, Tensor hidden, Tensor? projection, Tensor bounds, "
    "Tensor known, Tensor given, int hops, int width, int k, float cutoff) -> (Tensor, Tensor)",
    check=_check,
    reference=_reference,
    fake=_fake,
)
