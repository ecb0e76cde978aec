"""How often the shortlist of `predict(k=10)` changes the top ten that `k=None` gives.

Usage: python benchmarks/shortlist.py [NAME] [--queries 200]
"""

import argparse

from harness import load, print_header, print_row

from torch_polo import PoLo


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", nargs="?", default="fb237_v1")
    parser.add_argument("--queries", type=int, default=200)
    args = parser.parse_args()
    task = load(args.name)
    model = PoLo(task.data, task.target, seed=0).fit(val=task.val, progress=False)
    head, relation, _ = (ids[: args.queries] for ids in model.graph.triples(task.test))
    asked = model.graph.local(head[head >= 0]), relation[head >= 0].tolist()
    short, full = (model.predict(*asked, k=k, progress=False).index[:, :10] for k in (10, None))
    found = (full[:, :, None] == short[:, None]).any(2).float()
    print_header("Same best answer", "Same top ten", "Share of the top ten found")
    shares = found[:, 0].mean(), found.amin(1).mean(), found.mean()
    print_row(*(f"{share:.1%}" for share in shares))


if __name__ == "__main__":
    main()
