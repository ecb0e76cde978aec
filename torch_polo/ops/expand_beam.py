"""One step of beam search under a joint policy."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_polo.limits import MAX_BEAM
from torch_polo.ops.checks import as_index, expect, expect_ptr
from torch_polo.ops.csr import CSR
from torch_polo.ops.policy import (
    SCHEMA,
    States,
    action_table,
    expect_states,
    search_arguments,
    state_blocks,
    unpack,
)
from torch_polo.ops.registry import define, unknown_size
from torch_polo.ops.segments import top_in_group


class Steps(NamedTuple):
    """Steps out of some states, grouped by query."""

    parent: Tensor
    relation: Tensor
    neighbour: Tensor
    score: Tensor


def expand_beam(csr: CSR, states: States, ptr: Tensor, score: Tensor, width: int) -> Steps:
    """Extend each query's paths by one action, and keep the most probable.

    Args:
        csr: The graph.
        states: The ends of the paths, grouped by query.
        ptr: ``[queries + 1]``, each query's states.
        score: ``[n]``, each path's log probability.
        width: How many paths each query keeps.

    Returns:
        The ``parent`` state, ``relation``, ``neighbour`` and ``score`` of each new path: by query,
        best first.

    Example:
        >>> from torch_polo.ops import build_csr
        >>> csr = build_csr(torch.tensor([[0], [1]]), torch.tensor([0]), 2, torch.tensor([1, 0]))
        >>> states = States(torch.tensor([0]), torch.ones(1, 4), torch.ones(3, 2), torch.eye(2))
        >>> expand_beam(csr, states, torch.tensor([0, 1]), torch.zeros(1), width=5).neighbour
        tensor([1, 0])
    """
    return Steps(*_op(*beam_arguments(csr, states, ptr, score), width))


def beam_arguments(csr: CSR, states: States, ptr: Tensor, score: Tensor) -> tuple[Any, ...]:
    """The arguments that every search operator starts with."""
    return *search_arguments(csr, states), as_index("ptr", ptr), score.detach().float()


def expect_beam(csr: CSR, states: States, ptr: Tensor, score: Tensor, width: int = 1) -> None:
    """Require float32 states that are grouped by query."""
    expect("query", states.query, torch.float32, None, None)
    expect_states(csr, states)
    expect_ptr("ptr", ptr, len(states.node))
    expect("score", score, torch.float32, len(states.node))
    if not 1 <= width <= MAX_BEAM:
        raise ValueError(f"width must be from 1 to {MAX_BEAM:,}, not {width}")


def fake_steps(csr: CSR, states: States, *_: Any) -> tuple[Tensor, ...]:
    """Empty :class:`Steps`, for tracing."""
    size = unknown_size()
    return *(states.node.new_empty(size) for _ in range(3)), states.query.new_empty(size)


def _reference(
    csr: CSR, states: States, ptr: Tensor, score: Tensor, width: int
) -> tuple[Tensor, ...]:
    query, found = torch.repeat_interleave(ptr.diff()), []
    for run, part in state_blocks(csr, states, ptr):
        table = action_table(csr, part, joint=True)
        state = run.start + table.state
        total = score[state] + table.log_prob
        kept = top_in_group(total, query[state], width)
        kept = kept[total[kept] > -torch.inf]
        found.append((state[kept], table.relation[kept], table.neighbour[kept], total[kept]))
    return tuple(map(torch.cat, zip(*found)))


_op = define(
    f"expand_beam({SCHEMA}, Tensor ptr, Tensor score, int width) "
    "-> (Tensor, Tensor, Tensor, Tensor)",
    check=unpack(expect_beam),
    reference=unpack(_reference),
    fake=unpack(fake_steps),
)
