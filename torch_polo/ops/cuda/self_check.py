"""Compares the kernels with the PyTorch forms on a small graph."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_polo.ops.build_csr import build_csr
from torch_polo.ops.cuda.launch import Launcher
from torch_polo.ops.cuda.operators import OPERATORS
from torch_polo.ops.registry import REFERENCES, move
from torch_polo.ops.trie import build_trie

_NODES, _REL_DIM, _NODE_DIM = 40, 5, 35


def self_check(launch: Launcher, device: torch.device) -> None:
    """Run every kernel on ``device``, and raise ``RuntimeError`` if a result is wrong.

    The PyTorch forms run on the CPU, where no setting lowers their precision. No random number
    is taken from torch's own generator.
    """
    with torch.device("cpu"), torch.autocast("cpu", enabled=False), torch.no_grad():
        for name, args in _calls():
            found = move(OPERATORS[name](launch, *move(args, device)), torch.device("cpu"))
            pairs = zip(_comparable(name, found), _comparable(name, REFERENCES[name](*args)))
            if not all(_agree(*pair) for pair in pairs):
                raise RuntimeError(f"{name} differs from its PyTorch form in the self-check")


def _agree(found: Tensor, wanted: Tensor) -> bool:
    tolerance = 2e-4 if wanted.is_floating_point() else 0
    return found.shape == wanted.shape and torch.allclose(found, wanted, tolerance, tolerance)


def _comparable(name: str, results: Any) -> tuple[Tensor, ...]:
    if isinstance(results, Tensor):
        return (results,)
    if name != "actions_backward":
        return results
    # The back ends may differ in which rows of zeros they list.
    query, rel_emb, ids, rows, bias = results
    dense = rows.new_zeros(_NODES, rows.size(1)).index_add_(0, ids, rows)
    return query, rel_emb, dense, bias


def _calls() -> Iterator[tuple[str, tuple[Any, ...]]]:
    generator = torch.Generator().manual_seed(0)

    def random(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=torch.float32)

    # Node 0 has a segment longer than a warp, and the last node has no edge.
    leaves = torch.arange(1, _NODES - 1)
    edge_index = torch.cat([torch.stack([0 * leaves, leaves]), torch.tensor([[0, 1], [2, 2]])], 1)
    edge_type = torch.cat([0 * leaves, torch.tensor([1, 1])])
    weight = random(len(edge_type)).index_fill_(0, torch.tensor([3]), 0)
    csr = build_csr(edge_index, edge_type, _NODES, torch.tensor([2, 3, 0, 1]), weight)

    node = torch.tensor([0, 2, _NODES - 1])
    hidden = torch.tensor([[0, 0, 2], [0, 0, 2], [-1, -1, -1]])
    tables = random(3, _REL_DIM + _NODE_DIM), random(5, _REL_DIM), random(_NODES, _NODE_DIM)
    states = csr, node, *(table - 0.5 for table in tables), hidden, random(3, 2)
    state = torch.tensor([0, 0, 0, 0, 1, 1, 2])
    chosen = state, torch.tensor([0, 0, 0, 1, 3, 2, 4]), torch.tensor([1, 37, 2, 2, 0, 0, 0])
    for joint in True, False:
        yield "sample_actions", (*states, joint, state, random(len(state), 2), False)
        yield "action_log_prob", (*states, joint, *chosen, False)
        grads = random(len(state)), random(3) if joint else None
        yield "actions_backward", (*states, joint, *chosen, *grads, True)
    yield "expand_beam", (*states, torch.tensor([0, 2, 3]), -random(3), 6)
    trie = build_trie(torch.tensor([0, 0]), torch.tensor([[1, 2], [3, -1]]))
    steps = torch.tensor([[1, -1, 2], [-1, 3, -1], [2, 1, -1]])
    yield "match_metapath", (*trie, torch.tensor([0, 0, 0]), steps)
