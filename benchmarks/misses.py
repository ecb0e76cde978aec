"""Where the default loses its MRR: answers not reached, not shortlisted, or ranked too low.

Usage: python benchmarks/misses.py NAME ... [--queries 2000]

The model is fitted with half of the validation edges, and asked about the other half in both
directions. Each query loses 1 minus its reciprocal rank, and the table divides the mean loss. An
answer off the shortlist is *not reached* if no path or rule that the model uses backs it. The last
column is the MRR that those answers would add if they were ranked against the shortlist.
"""

import argparse
import random

import torch
from harness import load, print_header, print_row

from torch_polo import PoLo
from torch_polo.evidence.gather import Shortlist
from torch_polo.nn.queries import Queries


def losses(name: str, count: int) -> list[float]:
    task = load(name)
    edges = random.Random(0).sample(task.val, len(task.val))
    asked, val = edges[: len(edges) // 2][: count // 2], edges[len(edges) // 2 :]
    model = PoLo(task.data, task.target, seed=0).fit(val=val, progress=False)
    rank = model.evaluate(asked, known=[task.val], direction="both", progress=False).ranks
    queries = Queries.of(model.graph.csr, model.graph.triples(asked), "both")
    missed = (rank.isinf() & (queries.triples() >= 0).all(1)).nonzero()[:, 0]
    reached, best = torch.zeros_like(rank, dtype=torch.bool), torch.zeros_like(rank)
    for index in missed.split(128):
        part = queries.select(index)
        own = model.agent.score(part, Shortlist(0, part.answer[:, None]), False)
        listed = model.agent.score(part, Shortlist(model.options.num_candidates), False)
        reached[index] = own.has_path[:, 0]
        place = 1 + (listed.score > own.score).sum(1).double()
        best[index] = place.reciprocal() * (own.score[:, 0] > -torch.inf)
    loss, unlisted = 1 - rank.reciprocal(), rank.isinf()
    parts = 1 - loss, unlisted & ~reached, unlisted & reached, loss * ~unlisted, best
    return [float(part.double().mean()) for part in parts]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+")
    parser.add_argument("--queries", type=int, default=2000)
    args = parser.parse_args()
    print_header(
        "Graph", "MRR", "Not reached", "Not shortlisted", "Misranked", "If all were scored"
    )
    for name in args.names:
        print_row(name, *(f"{value:.3f}" for value in losses(name, args.queries)))


if __name__ == "__main__":
    main()
