"""The default policy as plain tensors, for the kernels that run whole walks."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo.limits import MAX_BEAM, MAX_HOPS
from torch_polo.ops.checks import expect, expect_index
from torch_polo.ops.csr import CSR, expect_hidden


class Network(NamedTuple):
    """A policy's weights, for ``L`` LSTM layers of width ``W`` and node vectors of width ``D``.

    The LSTM reads the query's relation ``q``, and then each step's. With ``h`` its output and ``s``
    the source's vector, a walk at a node with the vector ``e`` has::

        a = ReLU(h @ from_memory + e @ from_node + from_query[q] + s @ from_source)
        the logit of a relation r = to_relation[r] @ a + relation_bias[r]
        the logit of a neighbour with the vector v = (a @ to_node + node_bias) @ v
    """

    step_gates: Tensor  # [2 · relations, 4W]: what a step, or a query, adds to the first gates
    input: Tensor  # [L - 1, W, 4W]: the same for a later layer, from the output of the one before
    recurrent: Tensor  # [L, W, 4W]
    gate_bias: Tensor  # [L, 4W]
    from_memory: Tensor  # [W, W]
    from_node: Tensor  # [D, W]
    from_query: Tensor  # [relations, W]
    from_source: Tensor  # [D, W]
    to_node: Tensor  # [W, D]
    node_bias: Tensor  # [D]
    to_relation: Tensor  # [relations + 1, W]; the last stays put
    relation_bias: Tensor  # [relations + 1]


class Start(NamedTuple):
    """Where ``n`` queries' walks begin."""

    source: Tensor  # [n]
    relation: Tensor  # [n]
    hidden: Tensor  # [n, 3]; the graph need not have them
    projection: Tensor | None  # with it, a hidden edge moves its ends; see `end_shifts`


def expect_walks(
    csr: CSR, weights: list[Tensor], node_emb: Tensor, start: Start, hops: int, width: int
) -> None:
    """Require a network and a start that fit each other and the graph."""
    expect("node_emb", node_emb, torch.float32, csr.num_nodes, None)
    if len(weights) != len(Network._fields):
        raise ValueError("weights must be those of a Network")
    recurrent = Network(*weights).recurrent
    expect("weights.recurrent", recurrent, torch.float32, None, None, None)
    (layers, w, _), d, r = recurrent.shape, node_emb.size(1), csr.num_relations
    if not layers:
        raise ValueError("weights must have at least one LSTM layer")
    if not (1 <= hops <= MAX_HOPS and 1 <= width <= MAX_BEAM):
        raise ValueError(f"hops must be from 1 to {MAX_HOPS}, and width from 1 to {MAX_BEAM:,}")
    gates = (2 * r, 4 * w), (layers - 1, w, 4 * w), (layers, w, 4 * w), (layers, 4 * w)
    shapes = *gates, (w, w), (d, w), (r, w), (d, w), (w, d), (d,), (r + 1, w), (r + 1,)
    for name, weight, shape in zip(Network._fields, weights, shapes):
        expect(f"weights.{name}", weight, torch.float32, *shape)
    expect_index("source", start.source, 0, csr.num_nodes, None)
    expect_index("relation", start.relation, 0, r, len(start.source))
    expect_hidden(csr, start.hidden, len(start.source))
    if start.projection is not None:
        expect("projection", start.projection, torch.float32, r, None)
        if start.projection.size(1) >= d:
            raise ValueError("projection must be narrower than node_emb")
