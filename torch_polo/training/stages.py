"""How long and how the walker and the embedding are trained."""

import math

import torch
from torch import Tensor

from torch_polo.evaluation.path_stats import walk_summary
from torch_polo.evaluation.ranks import rank_answers
from torch_polo.nn.agent import Agent
from torch_polo.nn.queries import Queries
from torch_polo.training.loop import Stage
from torch_polo.training.objectives import embedding_loss, walker_loss
from torch_polo.training.run import Run
from torch_polo.training.split import Split
from torch_polo.walk.merged_beam import merged_search
from torch_polo.walk.rollout import rollout

_VALIDATION_QUERIES = 1000
_UNREACHED = math.log(1e-6)  # the log probability at which a validation answer counts as lost


def walker_stage(agent: Agent, split: Split, run: Run) -> Stage:
    """The paper's walker stops early on validation MRR. The default follows a fixed schedule."""
    options = agent.options
    val = split.val.select(slice(_VALIDATION_QUERIES))
    train = split.typical
    per_epoch = -(-train.size // options.batch_size)

    def walker_scores(queries: Queries) -> tuple[Tensor, Tensor]:
        node, score = merged_search(agent, queries, queries.source.new_empty(queries.size, 0), 100)
        usable = agent.may_answer(queries.source[:, None], queries.relation[:, None], node)
        return node, score.masked_fill(~usable, -torch.inf)

    @torch.no_grad()
    def validate() -> tuple[float, dict[str, float]]:
        scorer = None if options.joint else walker_scores
        ranks, log_prob = rank_answers(agent, val, split.known, scorer=scorer)
        figures = {"val_mrr": float(ranks.reciprocal().mean())}
        if options.joint:
            return figures["val_mrr"], figures
        sample = train.select(slice(options.batch_size))
        walks = rollout(agent, sample, options.num_walks, run.generator("summary"))
        figures |= {name: float(value) for name, value in walk_summary(walks).items()}
        # On a few hundred queries the likelihood is a much steadier guide than the MRR.
        return float(log_prob.clamp(min=_UNREACHED).mean()), figures

    if options.joint:
        steps, every = _clamp(100 * per_epoch, 1000, 100_000), _clamp(per_epoch // 4, 10, 250)
    else:
        steps = _clamp(4 * per_epoch, _clamp(12 * per_epoch, 100, 400), 2000)
        every = max(25, steps // 8)
    return Stage(
        "walker",
        agent.policy,
        train,
        walker_loss,
        validate,
        options.batch_size,
        options.learning_rate,
        steps,
        options.validate_every or every,
        decay=not options.joint,
    )


def embedding_stage(agent: Agent, split: Split) -> Stage:
    """The embedding follows a fixed schedule, and keeps its best validation MRR."""
    embedding = agent.embedding
    assert embedding is not None
    val = split.val.select(slice(2 * _VALIDATION_QUERIES))

    def scores(queries: Queries) -> tuple[Tensor, Tensor]:
        _, best, _ = embedding.search(agent.graph, *queries, 200)
        place = torch.arange(best.size(1), dtype=torch.float32, device=best.device)
        return best, (-place).expand_as(best).masked_fill(best < 0, -torch.inf)

    @torch.no_grad()
    def validate() -> tuple[float, dict[str, float]]:
        mrr = float(rank_answers(agent, val, split.known, scorer=scores)[0].reciprocal().mean())
        return mrr, {"val_mrr": mrr}

    batch_size = _clamp(split.train.size // 40, 128, 1024)
    steps = _clamp(25 * split.train.size // batch_size, 200, 4000)
    return Stage(
        "embedding",
        embedding,
        split.train,
        embedding_loss,
        validate,
        batch_size,
        1e-2,
        steps,
        steps // 10,
        True,
    )


def _clamp(value: int, least: int, most: int) -> int:
    return min(max(value, least), most)
