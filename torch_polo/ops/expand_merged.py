"""One step of beam search under a two-level policy, in which equal states merge."""

from typing import Any

import torch
from torch import Tensor

from torch_polo.ops.checks import as_index, expect
from torch_polo.ops.csr import CSR
from torch_polo.ops.expand_beam import Steps, beam_arguments, expect_beam, fake_steps
from torch_polo.ops.flow import flows
from torch_polo.ops.policy import SCHEMA, States, unpack
from torch_polo.ops.registry import define
from torch_polo.ops.segments import top_in_group


def expand_merged(
    csr: CSR,
    states: States,
    ptr: Tensor,
    score: Tensor,
    prefix: Tensor,
    width: int,
    cutoff: float = 0.0,
) -> tuple[Steps, Tensor]:
    """Extend each query's states by one edge, add up those that meet, and keep the heaviest.

    Args:
        csr: The graph.
        states: The states, grouped by query.
        ptr: ``[queries + 1]``, each query's states.
        score: ``[n]``, each state's log mass.
        prefix: ``[n]``, an id of the metapath so far. Steps merge if they have one prefix,
            relation and neighbour.
        width: How many states each query keeps.
        cutoff: Segments are skipped that carry less mass than this for each of their edges, up to
            1,024 edges.

    Returns:
        The new states, whose ``parent`` is a state with their prefix; and ``[n]``, the log mass
        that stops at each old state.

    Example:
        >>> from torch_polo.ops import build_csr
        >>> csr = build_csr(torch.tensor([[0], [1]]), torch.tensor([0]), 2, torch.tensor([1, 0]))
        >>> zero, ptr = torch.tensor([0]), torch.tensor([0, 1])
        >>> states = States(zero, torch.ones(1, 4), torch.ones(3, 2), torch.eye(2))
        >>> steps, stopped = expand_merged(csr, states, ptr, torch.zeros(1), zero, width=5)
        >>> steps.neighbour, steps.score.exp(), stopped.exp()
        (tensor([1]), tensor([0.5000]), tensor([0.5000]))
    """
    args = beam_arguments(csr, states, ptr, score)
    *steps, stopped = _op(*args, as_index("prefix", prefix), width, cutoff)
    return Steps(*steps), stopped


def _check(
    csr: CSR, states: States, ptr: Tensor, score: Tensor, prefix: Tensor, width: int, cutoff: float
) -> None:
    expect_beam(csr, states, ptr, score, width)
    expect("prefix", prefix, torch.int64, len(score))


def _reference(
    csr: CSR, states: States, ptr: Tensor, score: Tensor, prefix: Tensor, width: int, cutoff: float
) -> tuple[Tensor, ...]:
    found = []
    for steps, stopped in flows(csr, states, ptr, score, cutoff):
        merged, _ = steps.merge(prefix, csr.num_nodes)
        mass = merged.mass.float()
        best = top_in_group(mass, merged.query.index_select(0, merged.branch), width)
        kept = merged.select(best[mass[best] > 0])
        found.append((*kept.origins()[1:], kept.neighbour, kept.mass.log().float(), stopped))
    return tuple(map(torch.cat, zip(*found)))


def _fake(csr: CSR, states: States, *_: Any) -> tuple[Tensor, ...]:
    return *fake_steps(csr, states), states.query.new_empty(states.node.shape)


_op = define(
    f"expand_merged({SCHEMA}, Tensor ptr, Tensor score, Tensor prefix, int width, float cutoff) "
    "-> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    check=unpack(_check),
    reference=unpack(_reference),
    fake=unpack(_fake),
)
