"""Whole guided walks in one kernel, with the gradient of what they find.

It is a shortcut for the CPU. Its PyTorch form is ``walk/guided.py``, which draws other samples from
the same distribution.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_polo.ops.backends import kernels
from torch_polo.ops.checks import expect, expect_index, expect_range
from torch_polo.ops.csr import CSR
from torch_polo.ops.first_order import first_order
from torch_polo.ops.network import Network, Start, expect_walks
from torch_polo.ops.registry import run_kernel
from torch_polo.ops.trie import Trie, expect_trie


class Goals(NamedTuple):
    """``n`` queries' goals. A path that matches a rule counts ``1 + bonus`` times."""

    node: Tensor  # [n]
    rules: Trie
    bonus: Tensor  # [rules], not negative


class Sampling(NamedTuple):
    """As for :func:`expand_guided`."""

    hops: int
    width: int
    budget: int
    seed: int


def has_kernel(weight: Tensor, layers: int) -> bool:
    """Whether the kernel takes a policy with this kind of weight, and so many LSTM layers."""
    plain = weight.is_cpu and weight.dtype == torch.float32 and not torch.compiler.is_compiling()
    return kernels() is not None and plain and layers == 1


def arrivals(
    csr: CSR, network: Network, node_emb: Tensor, start: Start, goals: Goals, how: Sampling
) -> tuple[Tensor, ...]:
    """The query, the metapath and the log mass of what reaches a goal, without a gradient."""
    return _run(csr, network, node_emb, start, goals, how, False)[:3]


def log_likelihood(
    csr: CSR, network: Network, node_emb: Tensor, start: Start, goals: Goals, how: Sampling
) -> tuple[Tensor, Tensor]:
    """Walk, and take the log of each query's mass at its goal, with the bonuses.

    Returns:
        The sum of those that are finite, with a gradient for the network; and ``[n]``, each
        query's, without one.
    """
    return _Likelihood.apply((csr, network, node_emb, start, goals, how), *network)


class _Likelihood(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, walks: Any, *network: Tensor) -> tuple[Tensor, Tensor]:
        *_, log_total, ctx.gradient = _run(*walks, any(ctx.needs_input_grad))
        ctx.save_for_backward(*network)
        ctx.mark_non_differentiable(log_total)
        return log_total.masked_fill(log_total == -torch.inf, 0).sum(), log_total

    @staticmethod
    @first_order
    def backward(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        network = ctx.saved_tensors
        parts = (grad * ctx.gradient).split([weight.numel() for weight in network])
        return None, *map(Tensor.view_as, parts, network)


def _run(csr: CSR, network: Network, node_emb: Tensor, start: Start, *rest: Any) -> Any:
    goals, how, wants_gradient = rest
    expect_walks(csr, list(network), node_emb, start, how.hops, how.width)
    expect("weights.recurrent", network.recurrent, torch.float32, 1, None, None)
    expect_index("goal", goals.node, 0, csr.num_nodes, len(start.source))
    expect_trie(*goals.rules)
    expect("bonus", goals.bonus, torch.float32, None)
    expect_range("trie.metapath", goals.rules.metapath, -1, len(goals.bonus))
    walks = csr, list(network), node_emb, *start, goals.node, *goals.rules, goals.bonus
    return run_kernel("walk_guided", *walks, *how, wants_gradient)
