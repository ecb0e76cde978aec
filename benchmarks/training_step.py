"""Times the paper's method against two padded forms: training steps, and beam search.

Usage: python benchmarks/training_step.py NAME [--steps 150] [--padded-steps 15]

Times are CPU times on one thread. A step gets cheaper as the policy narrows, so the tuned form
takes turns with ours: at evenly spaced steps it gets our weights and our batch, and those steps are
compared. The direct form's shapes never change, so one step and one search are timed.
"""

import argparse
import ctypes
import os
import time
import warnings
from collections.abc import Callable
from statistics import fmean, median
from typing import Any
from unittest.mock import patch

os.environ["THP_MEM_ALLOC_ENABLE"] = "1"  # huge pages; torch reads this once

import torch
from harness import gigabytes, load, print_header, print_row
from padded import CLOSED, DirectWalker, TunedWalker

from torch_polo import PoLo, backend
from torch_polo.datasets import ToyDrugs
from torch_polo.nn.agent import Agent
from torch_polo.nn.queries import Queries
from torch_polo.training.checkpoint import Checkpoint
from torch_polo.training.loop import Loop
from torch_polo.training.run import Run
from torch_polo.training.split import make_split
from torch_polo.walk.beam import beam_search
from torch_polo.walk.rollout import rollout

WIDTH, QUERIES = 100, 128  # of a search


def keep_memory() -> None:
    """Have glibc reuse freed buffers of any size, so that no step pays for fresh pages."""
    libc, trim_threshold, mmap_max = ctypes.CDLL(None), -1, -4
    if not (libc.mallopt(mmap_max, 0) and libc.mallopt(trim_threshold, -1)):
        raise RuntimeError("this benchmark needs glibc's allocator")


def seconds(work: Callable[..., Any], *arguments: Any) -> float:
    start = time.process_time()
    work(*arguments)
    return time.process_time() - start


def unanswered(queries: Queries) -> Queries:
    return Queries(queries.source, queries.relation, torch.full_like(queries.answer, -1))


@torch.no_grad()
def mean_actions(agent: Agent, queries: Queries) -> float:
    """How many actions our rollouts score for a state."""
    csr, policy = agent.graph.csr, agent.policy
    with patch.object(policy, "states", wraps=policy.states) as scored:
        rollout(agent, queries, agent.options.num_walks, torch.Generator().manual_seed(0))
    node = torch.cat([call.args[0].node for call in scored.call_args_list])
    return float(csr.segptr[csr.rowptr].diff()[node].double().mean()) + 1


def check_baselines() -> None:
    """Where nothing is cut, both forms must give our beam, and the same gradient as each other."""
    toy = ToyDrugs()
    model = PoLo(toy[0], "treats", toy.rules, preset="paper", num_walks=8, seed=0)
    with torch.no_grad():  # far from a uniform policy
        for parameter in model.agent.policy.parameters():
            parameter.normal_(std=0.2, generator=torch.Generator().manual_seed(parameter.numel()))
    csr, queries = model.graph.csr, Queries(*model.graph.edges(model.targets)).select(slice(8))
    actions = int(csr.segptr[csr.rowptr].diff().max()) + 1
    ours, gradients = beam_search(model.agent, unanswered(queries), 20), []
    for form in DirectWalker, TunedWalker:
        walker = form(model, actions)
        _, score = walker.beam_search(queries, 20)
        torch.testing.assert_close(score[score > CLOSED / 2], ours.log_prob, atol=1e-4, rtol=0)
        walker.step(queries, torch.Generator().manual_seed(0))
        gradients.append({name: p.grad for name, p in walker.net.named_parameters()})
    torch.testing.assert_close(*gradients)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name")
    parser.add_argument("--steps", type=int, default=150)
    parser.add_argument("--padded-steps", type=int, default=15)
    args = parser.parse_args()
    if not 1 <= args.padded_steps <= args.steps:
        parser.error("--padded-steps must be from 1 to --steps")
    warnings.filterwarnings("ignore", message="Sparse CSR tensor support is in beta")
    torch.set_num_threads(1)
    keep_memory()
    check_baselines()

    task, run = load(args.name), Run(seed=0)
    model = PoLo(task.data, task.target, task.rules, preset="paper", seed=0)
    agent, graph, actions = model.agent, model.graph, 400 if args.name == "hetionet" else 200
    split = make_split(agent, graph.edges(model.targets), graph.triples(task.val), run)
    stage = next(agent.stages(split, run))
    loop, tuned = Loop(stage, run, Checkpoint()), TunedWalker(model, actions)
    test = Queries(*graph.triples(task.test))
    test = unanswered(test.select((test.triples() >= 0).all(1)).select(slice(QUERIES)))

    def time_searches() -> list[float]:
        tuned.net.load_state_dict(agent.policy.state_dict())
        rounds = [
            (seconds(beam_search, agent, test, WIDTH), seconds(tuned.beam_search, test, WIDTH))
            for _ in range(4)
        ]
        return [median(side) for side in zip(*rounds[1:])]

    untrained, steps, scored = time_searches(), [], []
    timed = {int((i + 0.5) * args.steps / args.padded_steps) for i in range(args.padded_steps)}
    for step in range(args.steps):
        batch, ours = (
            stage.queries.select(loop.batch(step)),
            seconds(loop.step, stage.learning_rate),
        )
        if step in timed:
            tuned.step(batch)  # warms the caches, as the step before did for ours
            tuned.net.load_state_dict(agent.policy.state_dict())
            steps.append((ours, seconds(tuned.step, batch)))
            scored.append(mean_actions(agent, batch))
    trained, peak = time_searches(), gigabytes("VmHWM")

    direct = DirectWalker(model, actions)
    direct.step(batch)  # takes the memory that the next calls reuse
    direct_step, direct_search = (
        seconds(direct.step, batch),
        seconds(direct.beam_search, test, WIDTH),
    )

    print(f"{args.name}, padded to {actions}; {backend()}, torch {torch.__version__}, one thread")
    print_header("Work", "torch_polo", "Tuned padding", "Ratio", "Direct padding", "Ratio")
    work = f"Step of {batch.size} × {model.options.num_walks}"
    for name, (a, b), c in [
        (work, map(fmean, zip(*steps)), direct_step),
        ("Beam search, untrained", untrained, direct_search),
        ("Beam search, trained", trained, direct_search),
    ]:
        cells = f"{b * 1e3:.0f} ms", f"{b / a:.2f}×", f"{c:.2f} s", f"{c / a:.0f}×"
        print_row(name, f"{a * 1e3:.0f} ms", *cells)
    ratios = [b / a for a, b in steps]
    print(f"\nSingle steps against tuned padding: {min(ratios):.2f}× to {max(ratios):.2f}×")
    cut = 1 - int((tuned.over < tuned.stay).sum()) / len(graph.csr.col)
    print(f"Our steps score {fmean(scored):.0f} actions a state; padding cuts {cut:.1%} of edges")
    print(f"Peak memory: {peak:.1f} GB before the direct form, {gigabytes('VmHWM'):.1f} GB with it")


if __name__ == "__main__":
    main()
