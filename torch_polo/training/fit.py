"""Trains an agent's parts one after another."""

from torch_polo import distributed
from torch_polo.nn.agent import Agent
from torch_polo.training.checkpoint import Checkpoint
from torch_polo.training.loop import Loop, Progress, Stage
from torch_polo.training.ranker_fit import fit_ranker
from torch_polo.training.run import Run
from torch_polo.training.split import Split
from torch_polo.training.stages import embedding_stage, walker_stage


def fit(agent: Agent, split: Split, run: Run, checkpoint: Checkpoint) -> None:
    """Train the walker, then any embedding, then any ranker, sharing out ``run.max_time``."""
    distributed.copy_from_first(agent.state_dict().values())
    if distributed.world()[1] > 1:
        agent.refresh()
    agent.ranker.reset(agent.rules)

    share = 0.25 if agent.embedding is not None else 0.45 if agent.options.ranker else 0.97
    _train(agent, walker_stage(agent, split, run), run, checkpoint, share)
    if agent.embedding is not None:
        _train(agent, embedding_stage(agent, split), run, checkpoint, 0.45)
    if agent.options.ranker:
        fit_ranker(agent, split, run)
    checkpoint.save({})


def _train(agent: Agent, stage: Stage, run: Run, checkpoint: Checkpoint, share: float) -> None:
    progress = checkpoint.stages.setdefault(stage.name, Progress())
    loop = Loop(agent, stage, run, progress)
    prefix = next(name for name, module in agent.named_children() if module is stage.module)

    def save(insist: bool) -> None:
        checkpoint.save({f"{prefix}.{n}": w for n, w in loop.best_weights().items()}, insist)

    loop.train(run.allowance(share), save)
    if checkpoint.write is None:
        progress.tensors.clear()
