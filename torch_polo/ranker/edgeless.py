"""Fits the weights for candidates that have features and no edges.

Their lack of paths is no evidence against them. So these weights are those of a ranker that judges
every candidate without the candidate's own edges.
"""

import torch
from torch import Tensor

from torch_polo import distributed
from torch_polo.evidence.edgeless import Edgeless
from torch_polo.nn.agent import Agent
from torch_polo.ops.segments import segment_logsumexp, to_ptr
from torch_polo.ranker.effects import Layout
from torch_polo.ranker.examples import Examples, column_units
from torch_polo.ranker.loss import SoftmaxLoss
from torch_polo.ranker.ranker import CASES, Ranker
from torch_polo.ranker.solver import fit_weights
from torch_polo.training.run import Allowance

_ITERATIONS = 24


def fit_edgeless(
    agent: Agent, ranker: Ranker, blind: list[Examples], usual: list[Examples], time: Allowance
) -> None:
    """Set ``ranker.edgeless_weight``.

    Args:
        agent: The agent.
        ranker: Its ranker, with the usual weights fitted.
        blind: Validation queries, with the shortlists and values of the kinds that need no edges.
        usual: The same queries with all kinds.
        time: For the solver.
    """
    kinds = [kind for kind in ranker.dense_kinds if kind.name not in ranker.idle]
    usable = torch.zeros_like(ranker.centre[0], dtype=torch.bool)
    for kind in kinds:
        own = [column in kind.edgeless_columns() for column in kind.columns]
        usable[ranker.columns[kind.name]] = usable.new_tensor(own)
    for part in blind:
        part.features.dense.mul_(usable)
        part.features.cell.bitwise_or_(1)  # such a candidate is always bare
    names = {kind.name for kind in kinds if kind.edgeless_columns()}
    layout = Layout(agent, ranker, names, False, column_units(ranker, blind))
    loss = SoftmaxLoss(blind, *ranker.scale.shape[:2])
    # It starts from the usual weights, which remain if there is no time or no example.
    counts = ranker.count_weight[0]
    start = torch.cat([counts.flatten() * 0, (ranker.dense_weight[0] * usable).flatten()]).float()
    effects, slopes = layout.from_scratch(), layout.signs(start)
    flat, _ = fit_weights(loss, start, effects, slopes, time, _ITERATIONS)
    weight = flat[counts.numel() :].view_as(ranker.dense_weight[0])[:, 1::2].clone()

    def blind_score(part: Examples) -> Tensor:
        return (weight.flatten(0, 1)[part.features.cell // 2] * part.features.dense).sum(1)

    # Both rankers then give their shortlists the same total, in proportion to the answers on them.
    level = _level(weight, usual, [ranker(part.features, False) for part in usual])
    level -= _level(weight, blind, [blind_score(part) for part in blind])
    weight[..., ranker.columns[Edgeless.name]] = torch.stack([level, torch.ones_like(level)], 2)
    ranker.edgeless_weight.copy_(weight)


def _level(like: Tensor, examples: list[Examples], scores: list[Tensor]) -> Tensor:
    """``[rows, 2]``: what to take from a score to get the log of its chance to be the answer.

    It is the mean log-sum-exp of a query's scores, less the log of the share of queries whose
    answer is listed. A group of few queries leans towards the mean of all, as one more query.
    """
    total, count = sums = like.new_zeros(2, len(like) * CASES // 2)
    asked = like.new_tensor([sum(part.asked for part in examples)])
    for part, score in zip(examples, scores):
        group = part.features.cell[to_ptr(part.sizes)[:-1]] // 2
        log_norm = segment_logsumexp(score + part.times.log(), part.query, len(group))
        sums.index_add_(1, group, torch.stack([log_norm, torch.ones_like(log_norm)]))
    distributed.add_up(sums, asked)
    mean = (total + total.sum() / count.sum().clamp(min=1)) / (count + 1)
    return (mean - ((count.sum() + 0.5) / (asked + 0.5)).log()).view(-1, 2)
