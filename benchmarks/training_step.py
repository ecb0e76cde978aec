"""Times the paper's method against the padded form: training steps, then beam search.

Usage: python benchmarks/training_step.py NAME [--steps 150] [--padded-steps N]

Both sides take the same batches. Every padded step has the same shapes and so the same cost;
--padded-steps times fewer of them.
"""

import argparse

import torch
from harness import load, measured, median_seconds, print_header, print_row
from padded import PaddedWalker

from torch_polo import PoLo
from torch_polo.training.checkpoint import Checkpoint
from torch_polo.training.loop import Loop
from torch_polo.training.run import Run
from torch_polo.training.split import make_split
from torch_polo.walk.beam import beam_search


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name")
    parser.add_argument("--steps", type=int, default=150)
    parser.add_argument("--padded-steps", type=int)
    args = parser.parse_args()
    task, run = load(args.name), Run(seed=0)
    model = PoLo(task.data, task.target, task.rules, preset="paper", seed=0)
    agent, graph, actions = model.agent, model.graph, 400 if args.name == "hetionet" else 200
    split = make_split(agent, graph.edges(model.targets), graph.triples(task.val), run)
    stage = next(agent.stages(split, run))
    loop = Loop(stage, run, Checkpoint())
    batches = [stage.queries.select(loop.batch(step)) for step in range(args.steps)]
    # Search is timed before training too, when the policy still spreads over the hubs.
    queries = graph.triples(task.test)
    queries = (
        type(split.val)(*queries).select((torch.stack(queries) >= 0).all(0)).select(slice(128))
    )

    def search() -> None:
        beam_search(agent, queries, 100)

    untrained = median_seconds(search)
    with measured() as ours:
        for _ in batches:
            loop.step(stage.learning_rate)
    trained = median_seconds(search)

    baseline, batches = PaddedWalker(model, actions), batches[: args.padded_steps]
    baseline.step(*batches[0].triples().T)
    with measured() as theirs:
        for batch in batches:
            baseline.step(*batch.triples().T)
    padded_search = median_seconds(
        lambda: baseline.beam_search(queries.source, queries.relation, 100), 3
    )

    print_header(args.name, "torch_polo", f"Padded to {actions}", "Ratio")
    work = f"Step of {batches[0].size} × {model.options.num_walks}"
    for name, a, b in [
        (work, ours.seconds / args.steps, theirs.seconds / len(batches)),
        ("Beam search, untrained", untrained, padded_search),
        ("Beam search, trained", trained, padded_search),
    ]:
        print_row(name, f"{a * 1e3:.1f} ms", f"{b * 1e3:.0f} ms", f"{b / a:.1f}×")
    print_row("Peak memory", f"{ours.gigabytes:.2f} GB", f"{theirs.gigabytes:.2f} GB", "")


if __name__ == "__main__":
    main()
