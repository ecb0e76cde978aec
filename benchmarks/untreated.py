"""Ranks compounds for Hetionet's diseases with no known drug, and diseases for such compounds.

Usage: python benchmarks/untreated.py [name=value ...] [--draws 3] [--by tail] [--only scipy]

The nodes at one end of all 755 `treats` edges are dealt into three folds, once for each draw. A
fold's nodes lose all those edges, and every node of the other type is ranked for each.
"""

import argparse
import sys
from collections import defaultdict
from typing import Any

import numpy as np
from harness import DATA, load, measured, parse_options, print_header, print_row
from hetionet import with_treatments
from scipy_baseline import BareRanker, Pair, read_pairs

from torch_polo import PoLo
from torch_polo.graph import Graph
from torch_polo.graph.splitting import edge_folds, target_ids

BASELINE = "path counts (SciPy)"
FOLDS = 3
CASES = {"tail": ("Disease", "head"), "head": ("Compound", "tail")}  # who is held out; direction


def rank_all(
    data: Any, pairs: list[Pair], by: str, args: argparse.Namespace
) -> dict[str, np.ndarray]:
    """Each method's [draws, pairs] filtered ranks."""
    draws, only, options = args.draws, args.only, parse_options(args.options)
    graph, (kind, direction) = Graph.from_data(data), CASES[by]
    baseline = BareRanker(DATA / "hetionet", kind, pairs) if "scipy" in only else None
    ranks: dict[str, np.ndarray] = defaultdict(lambda: np.full((draws, len(pairs)), np.nan))
    for draw in range(draws):
        folds = edge_folds(graph, target_ids(graph.schema, "treats"), FOLDS, by, seed=draw)
        for fold, (rest, held) in enumerate(folds):
            ends = ("Compound", held.head), ("Disease", held.tail)
            ids = [[data[k].node_id[i] for i in graph.local(nodes).tolist()] for k, nodes in ends]
            test, found = list(zip(*ids)), {}
            with measured() as cost:
                if baseline:
                    train = sorted(set(pairs) - set(test))
                    found[BASELINE], found["popularity"] = baseline.ranks(train, test)
                if "default" in only:
                    model = PoLo(rest, "treats", **{"seed": draw} | options)
                    model.fit(max_steps=args.max_steps, progress=False)
                    metrics = model.evaluate(held, direction=direction, progress=False)
                    found.setdefault("popularity", metrics.popularity_ranks.numpy())
                    found["default"] = metrics.ranks.numpy()
            for name, rank in found.items():
                ranks[name][draw, list(map(pairs.index, test))] = rank
            figures = ", ".join(f"{name} {np.mean(1 / rank):.3f}" for name, rank in found.items())
            print(f"draw {draw}, fold {fold}: {figures}; {cost.seconds:.0f} s", file=sys.stderr)
    return ranks


def report(kind: str, ranks: dict[str, np.ndarray], nodes: list[str]) -> None:
    """A node's edges are not independent, so the bootstrap resamples the held-out nodes."""
    distinct, node = np.unique(nodes, return_inverse=True)
    size = len(distinct)
    times = np.random.default_rng(0).multinomial(size, np.full(size, 1 / size), 10_000)[:, node]
    resampled = {name: times @ (1 / rank).mean(0) / times.sum(1) for name, rank in ranks.items()}
    print_header(f"{size} held-out {kind.lower()}s", "MRR", "Hits@20", "MRR / SciPy's [95%]")
    for name in filter(ranks.__contains__, ("popularity", BASELINE, "default")):
        mrr, ratio = np.mean(1 / ranks[name]), ""
        if BASELINE in ranks and name != BASELINE:
            low, high = np.quantile(resampled[name] / resampled[BASELINE], [0.025, 0.975])
            ratio = f"{mrr / np.mean(1 / ranks[BASELINE]):.2f} [{low:.2f}, {high:.2f}]"
        hits = np.mean(ranks[name] <= 20)
        print_row(name, f"{mrr:.3f} ± {resampled[name].std():.3f}", f"{hits:.3f}", ratio)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=3)
    parser.add_argument("--by", nargs="+", choices=CASES, default=list(CASES))
    methods = ["scipy", "default"]
    parser.add_argument("--only", nargs="+", choices=methods, default=methods)
    parser.add_argument("--max-steps", type=int, help="cut the fits short, to try the script")
    parser.add_argument("options", nargs="*")
    args = parser.parse_args()
    files = (DATA / "hetionet" / f"{name}.txt" for name in ("train", "dev", "test"))
    pairs = sorted(pair for file in files for pair in read_pairs(file))
    data = with_treatments(load("hetionet").data, pairs)
    for by in args.by:
        report(CASES[by][0], rank_all(data, pairs, by, args), [p[by == "tail"] for p in pairs])


if __name__ == "__main__":
    main()
