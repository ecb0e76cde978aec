"""The default policy as plain tensors, for the kernels that run whole walks."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo.limits import MAX_BEAM, MAX_HOPS
from torch_polo.ops.checks import expect, expect_index
from torch_polo.ops.csr import CSR, expect_hidden


class Network(NamedTuple):
    """A policy's weights, for ``L`` LSTM layers of width ``W`` and node vectors of width ``D``.

    With ``h`` the LSTM's output, a walk at a node with the vector ``e`` has::

        a = ReLU(h @ from_memory + e @ from_node + its query's offset)
        the logit of a relation r = to_relation[r] @ a + relation_bias[r]
        the logit of a neighbour with the vector v = (a @ to_node + node_bias) @ v
    """

    step_gates: Tensor  # [relations, 4W]: what each relation adds to the first layer's gates
    input: Tensor  # [L - 1, W, 4W]: the same for a later layer, from the output of the one before
    recurrent: Tensor  # [L, W, 4W]
    gate_bias: Tensor  # [L, 4W]
    from_memory: Tensor  # [W, W]
    from_node: Tensor  # [D, W]
    to_node: Tensor  # [W, D]
    node_bias: Tensor  # [D]
    to_relation: Tensor  # [relations + 1, W]; the last stays put
    relation_bias: Tensor  # [relations + 1]


class Start(NamedTuple):
    """Where ``n`` queries' walks begin."""

    source: Tensor  # [n]
    row: Tensor  # [n]: each one's row of the next two
    output: Tensor  # [L, rows, W]: the LSTM's
    cell: Tensor  # [L, rows, W]
    offset: Tensor  # [n, W]
    hidden: Tensor | None  # [n, 3]
    shift: Tensor | None  # [n, 2, D]: added to the vectors of the hidden edge's two ends


def expect_walks(
    csr: CSR, weights: list[Tensor], node_emb: Tensor, start: Start, hops: int, width: int
) -> None:
    """Require a network and a start that fit each other and the graph."""
    expect("node_emb", node_emb, torch.float32, csr.num_nodes, None)
    expect("output", start.output, torch.float32, None, None, None)
    (layers, rows, w), d, r = start.output.shape, node_emb.size(1), csr.num_relations
    if len(weights) != len(Network._fields) or not layers:
        raise ValueError("weights must be those of a Network, with at least one LSTM layer")
    if not (1 <= hops <= MAX_HOPS and 1 <= width <= MAX_BEAM):
        raise ValueError(f"hops must be from 1 to {MAX_HOPS}, and width from 1 to {MAX_BEAM:,}")
    gates = (r, 4 * w), (layers - 1, w, 4 * w), (layers, w, 4 * w), (layers, 4 * w)
    shapes = *gates, (w, w), (d, w), (w, d), (d,), (r + 1, w), (r + 1,)
    for name, weight, shape in zip(Network._fields, weights, shapes):
        expect(f"weights.{name}", weight, torch.float32, *shape)
    expect_index("source", start.source, 0, csr.num_nodes, None)
    count = len(start.source)
    expect_index("row", start.row, 0, rows, count)
    expect("cell", start.cell, torch.float32, layers, rows, w)
    expect("offset", start.offset, torch.float32, count, w)
    expect_hidden(csr, start.hidden, count)
    if start.shift is not None:
        expect("shift", start.shift, torch.float32, count, 2, d)
