"""Times a walker's step and `predict` beside another commit, with the same settings for both.

Usage: python benchmarks/equal_work.py [NAME] --beside COMMIT

Each commit fits for some steps in a process of its own. A step is then the loss and its gradient on
one batch, and `predict` answers the first distinct test queries. Times are CPU times.
"""

import argparse
import json

from harness import cpu_seconds, load, print_header, print_row
from knowledge_graphs import Commit, measure

SETTINGS = {"batch_size": 128, "num_walks": 24, "beam_width": 256, "embedding": False}
SETTINGS |= {"num_metapaths": 192, "num_candidates": 128}
FIT_STEPS, TIMED_STEPS, QUERIES = 60, 30, 2000


def own_times(name: str) -> dict[str, float]:
    import torch

    from torch_polo import PoLo

    task = load(name)
    model = PoLo(task.data, task.target, seed=0, **SETTINGS)
    model.fit(val=task.val[:1000], max_steps=FIT_STEPS, progress=False)
    edges = torch.stack(model.graph.triples(task.val))
    batches = edges[:, (edges >= 0).all(0)].split(SETTINGS["batch_size"], dim=1)[:TIMED_STEPS]
    steps = cpu_seconds(lambda: [model.loss(*batch).backward() for batch in batches])
    head, relation, _ = (ids.tolist() for ids in model.graph.triples(task.test))
    head, relation = torch.tensor([*dict.fromkeys(zip(head, relation))][:QUERIES]).T
    asked = model.graph.local(head[head >= 0]), relation[head >= 0].tolist()
    predict = cpu_seconds(lambda: model.predict(*asked, progress=False))
    return {"A walker's step": steps / len(batches), "A query of predict": predict / len(asked[0])}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", nargs="?", default="fb15k237")
    parser.add_argument("--beside", metavar="COMMIT", help="without it, print our times as JSON")
    args = parser.parse_args()
    if not args.beside:
        print(json.dumps(own_times(args.name)))
        return
    packages = None, Commit(args.beside).folder
    ours, theirs = (measure([args.name], package, "equal_work.py") for package in packages)
    print_header("Work", "Here", args.beside, "Ratio")
    for work, seconds in ours.items():
        times = (f"{value * 1e3:.2f} ms" for value in (seconds, theirs[work]))
        print_row(work, *times, f"{theirs[work] / seconds:.2f}×")


if __name__ == "__main__":
    main()
