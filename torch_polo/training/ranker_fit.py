"""Fits the ranker on training queries, and then adjusts it on validation queries.

The walker and the embedding have seen the training edges, and look better there than they are. So
the first fit leaves them out, and the second decides how far to trust them.
"""

import torch

from torch_polo import distributed
from torch_polo.nn.agent import Agent
from torch_polo.nn.queries import Queries
from torch_polo.nn.ranker import COLUMNS
from torch_polo.ops.segments import lexsort, rank_in_group
from torch_polo.training import examples
from torch_polo.training.effects import Layout
from torch_polo.training.examples import Examples
from torch_polo.training.metapath_choice import choose_metapaths
from torch_polo.training.run import Allowance, Run
from torch_polo.training.softmax_fit import Problem, fit_weights
from torch_polo.training.split import Split
from torch_polo.walk.evidence import Shortlist

_MAX_QUERIES = 36_000
_MIN_QUERIES = 1024  # however low `max_steps` is
_WALKER_SHARE = 0.3  # of the score, before validation queries say otherwise


def fit_ranker(agent: Agent, split: Split, run: Run) -> None:
    """Choose the metapaths, and weigh all evidence. The ranker is usable after each step."""
    ranker, size, limit = agent.ranker, agent.options.num_candidates, _MAX_QUERIES
    if run.max_steps is not None:
        limit = min(limit, max(_MIN_QUERIES, run.max_steps * agent.options.batch_size))
    train = _balanced(split.typical, limit)
    choose_metapaths(agent, train, run, run.allowance(0.08))

    # Validation answers stay rivals here: they must be unknown to the first fit.
    wanted = Shortlist(size, use_embedding=False)
    found = examples.collect(agent, train, wanted, None, run, run.allowance(0.3))
    examples.choose_scale(ranker, found)
    if _weigh(agent, found, run, run.allowance(0.25), first=True):
        return
    del found
    val = split.val.select(slice(limit))
    found = examples.collect(agent, val, Shortlist(size), split.known, run, run.allowance(0.65))
    _weigh(agent, found, run, run.allowance(0.85), first=False)


def _balanced(queries: Queries, limit: int) -> Queries:
    """At most ``limit`` queries, in an order that gives rare relations more than their share."""
    order = lexsort(queries.relation)
    relation = queries.relation[order]
    place = (rank_in_group(relation) + 1) / relation.bincount()[relation].sqrt()
    return queries.select(order[place.argsort(stable=True)[:limit]])


def _weigh(agent: Agent, found: list[Examples], run: Run, time: Allowance, first: bool) -> bool:
    """Fit the weights for all evidence, and any for the rules alone. Returns whether to stop."""
    ranker = agent.ranker
    count = sum(distributed.gather(sum(len(part.row) for part in found)))
    if not count:
        return False
    examples.rescale(ranker, found)
    examples.choose_centre(ranker, found)
    if len(agent.rules) or len(agent.rules.constants):
        backed = [examples.backed_by_rules(ranker, part) for part in found]
        layout = Layout(ranker, ["prior", "imported"], rules_only=True)
        _solve(agent, backed, layout, 1, first, Allowance(time.start, time.seconds / 3))
    terms = ["prior", "mined", "imported"] if first else list(COLUMNS)
    loss = _solve(agent, found, Layout(ranker, terms, rules_only=False), 0, first, time)
    record = {"stage": "ranker", "step": count, "time": run.elapsed(), "loss": loss / count}
    return run.report(record)


def _solve(
    agent: Agent, found: list[Examples], layout: Layout, pruned: int, first: bool, time: Allowance
) -> float:
    sparse, dense = agent.ranker.metapath_weight[pruned], agent.ranker.dense_weight[pruned]
    before = torch.cat([sparse.flatten(), dense.flatten()]).float()
    afresh = first and not pruned
    base = torch.zeros_like(before) if afresh else before
    inverse = agent.graph.csr.inverse
    effects = layout.shared_by_relations(inverse) if first else layout.adjustments(base)
    problem = Problem(found, sparse[..., 0].numel(), len(dense))
    weight, loss = fit_weights(problem, base, effects, layout.not_negative, time)
    if afresh:
        weight = weight.lerp(before, _WALKER_SHARE)
    for buffer, part in zip((sparse, dense), weight.split([sparse.numel(), dense.numel()])):
        buffer.copy_(part.view_as(buffer))
    return loss
