"""How long the default method trains its walker, and how it validates it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_polo.evaluation.path_stats import walk_summary
from torch_polo.evaluation.ranks import rank_answers
from torch_polo.graph.statistics import may_answer
from torch_polo.methods.base import VALIDATION_QUERIES, Method
from torch_polo.methods.settings import walker_steps
from torch_polo.nn.queries import Queries
from torch_polo.training.run import Run
from torch_polo.training.split import Split
from torch_polo.training.stage import Stage, Validation, clamp
from torch_polo.walk.merged_beam import merged_search
from torch_polo.walk.overlap import side_by_side
from torch_polo.walk.rollout import rollout

_VALIDATION_DEPTH = 100  # a lower rank adds less than .01 to the MRR
_UNREACHED = math.log(1e-6)  # the log probability at which a validation answer counts as lost
_VALIDATE_EVERY, _CHECKED = 20, 768  # steps and queries
_SUMMARISED = 128  # training queries whose walks the history describes
# The noise in the mean log likelihood of those validation queries. A fall of more ends the stage.
_NOISE = 0.08


def walker_stage(method: Method, split: Split, run: Run, time_share: float) -> Stage:
    """It is short if a ranker follows, and trains to convergence if the walker ranks alone."""
    options, train = method.options, split.typical

    def scorer(queries: Queries) -> tuple[Tensor, Tensor]:
        nothing = queries.source.new_empty(queries.size, 0)
        node, score = merged_search(
            method, queries, nothing, _VALIDATION_DEPTH, quick=options.ranker
        )
        usable = may_answer(method.graph, queries.source[:, None], queries.relation[:, None], node)
        return node, score.masked_fill(~usable, -torch.inf)

    def summary(count: int) -> dict[str, float]:
        sample = train.select(slice(min(options.batch_size, count, _SUMMARISED)))
        walks = rollout(method, sample, options.num_walks, run.generator("summary"))
        return {name: float(value) for name, value in walk_summary(walks).items()}

    def validate(queries: Queries) -> Validation:
        size = method.batch_size(2 * _VALIDATION_DEPTH)
        tasks: list[Callable[[], Any]] = [
            partial(rank_answers, method.graph, queries, split.known, scorer, size),
            partial(summary, queries.size),
        ]
        (ranks, log_prob), figures = side_by_side(tasks, method.graph.device)
        # On a few hundred queries the likelihood is a much steadier guide than the MRR.
        likelihood = float(log_prob.clamp(min=_UNREACHED).mean())
        return likelihood, {"val_mrr": float(ranks.reciprocal().mean()), **figures}

    if options.ranker:
        steps, checked = walker_steps(options, method.graph, train.size), _CHECKED
        every = max(_VALIDATE_EVERY, steps // 4)
    else:
        per_epoch = math.ceil(train.size / options.batch_size)
        steps = clamp(4 * per_epoch, clamp(12 * per_epoch, 100, 400), 2000)
        every, checked = max(25, steps // 8), VALIDATION_QUERIES
    # Between validations that are closer than planned, a small gain says nothing.
    may_converge = options.ranker and (options.validate_every or every) >= every
    return Stage(
        name="walker",
        module=method.policy,
        queries=train,
        val=split.val.select(slice(checked)),
        loss=method.loss,
        validate=validate,
        batch_size=options.batch_size,
        learning_rate=options.learning_rate,
        steps=steps,
        short=options.ranker,
        validate_every=options.validate_every or every,
        tolerance=-_NOISE if may_converge else None,
        slack=_NOISE if may_converge else 0.0,
        patience=options.patience,
        max_grad_norm=options.max_grad_norm,
        time_share=time_share,
    )
