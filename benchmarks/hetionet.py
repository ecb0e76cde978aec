"""Compares the methods on Hetionet's `treats` edges.

Usage: python benchmarks/hetionet.py [name=value ...] [--seeds 5] [--only NAME ...]

With --cross-validate, the 604 training and validation edges are split five ways and the test edges
are not read. Each fold is ranked by a model that validates on another fold and trains on three.

The models of "paper" and "minerva" are ranked again without the type filter, and then also with the
strict beam. Those of "authors" are trained, validated and ranked in that last way.
"""

import argparse
import copy
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from harness import DATA, Cost, load, measured, parse_options, print_header, print_row
from scipy_baseline import Pair, PathCountRanker, read_pairs

from torch_polo import PoLo

BASELINE = "path counts (SciPy)"
NO_FILTER = {"type_filter": False}
STRICT = NO_FILTER | {"final_width": 100}
# What the authors' configs/Hetionet.sh and trainer set otherwise than the preset does.
AUTHORS = {
    "reward_wrong_answers": False,
    "entropy_weight": 0.05,
    "entropy_decay": 0.9,
    "validate_every": 10,
    "patience": 2,
}
METHODS: dict[str, tuple[bool, dict[str, Any]]] = {  # whether it gets the rules; its options
    "default": (False, {}),
    "default with rules": (True, {}),
    "walker alone": (False, {"ranker": False}),
    "minerva": (True, {"preset": "minerva"}),
    "paper": (True, {"preset": "paper"}),
    "authors": (True, {"preset": "paper", **AUTHORS, **STRICT}),
}
RANKED_AGAIN = {"no type filter": NO_FILTER, "no type filter, strict beam": STRICT}
FOLDS = 5
Split = tuple[list[Pair], list[Pair], list[Pair]]
Ranks = dict[str, np.ndarray]  # by the name of a row


def splits(cross_validate: bool) -> Iterator[Split]:
    train, val = (read_pairs(DATA / "hetionet" / name) for name in ("train.txt", "dev.txt"))
    if not cross_validate:
        yield train, val, read_pairs(DATA / "hetionet" / "test.txt")
        return
    pairs = [(train + val)[i] for i in np.random.default_rng(0).permutation(len(train + val))]
    folds = [pairs[start::FOLDS] for start in range(FOLDS)]
    for i in range(FOLDS):
        held, val, *rest = folds[i:] + folds[:i]
        yield [pair for fold in rest for pair in fold], val, held


def with_treatments(data: Any, pairs: list[Pair]) -> Any:
    data = copy.copy(data)
    kinds = zip(("Compound", "Disease"), zip(*pairs))
    rows = [[data[kind].node_id.index(node) for node in nodes] for kind, nodes in kinds]
    data["Compound", "treats", "Disease"].edge_index = torch.tensor(rows)
    return data


def polo_ranks(method: str, task: Any, split: Split, **options: Any) -> tuple[Ranks, Cost]:
    has_rules, own = METHODS[method]
    val, test = ([(head, "treats", tail) for head, tail in pairs] for pairs in split[1:])
    data, rules = with_treatments(task.data, split[0]), task.rules if has_rules else None

    def ranks(name: str, model: PoLo) -> Ranks:
        found = {}
        for pruned in [False, True][: 1 + has_rules]:
            metrics = model.evaluate(test, known=[val], pruned=pruned, progress=False)
            found[name + ", pruned" * pruned] = metrics.ranks.numpy()
        return found

    with measured() as cost:
        model = PoLo(data, "treats", rules, **own | options).fit(val=val, progress=False)
        found = ranks(method, model)
    if method in ("paper", "minerva"):
        for name, search in RANKED_AGAIN.items():
            twin = PoLo(data, "treats", rules, **own | options | search)
            twin.load_state_dict(model.state_dict())
            found |= ranks(f"{method}, {name}", twin)
    return found, cost


def scipy_ranks(split: Split) -> tuple[Ranks, Cost]:
    train, val, test = split
    ranker, true = PathCountRanker(DATA / "hetionet"), train + val + test
    with measured() as cost:
        ranks = ranker.ranks(ranker.fit(train, val).features(test) @ ranker.weight, test, true)
    popular = ranker.ranks(np.tile(ranker.popularity, (len(test), 1)), test, true)
    return {"popularity": popular, BASELINE: ranks}, cost


def report(ranks: Ranks, costs: dict[str, list[Cost]]) -> None:
    """`ranks` are [seeds, queries]. Errors are over queries, after averaging over seeds."""
    columns = "MRR", "Hits@1", "Hits@3", "Hits@10", "SD over seeds", "MRR - SciPy [95%]"
    print_header("Method", *columns, "Fit and evaluate", "Peak")
    size = next(iter(ranks.values())).shape[1]
    resampled = np.random.default_rng(0).integers(size, size=(10_000, size))
    for name, rank in ranks.items():
        values = [v.mean(0) for v in (1 / rank, rank <= 1, rank <= 3, rank <= 10)]
        cells = [f"{v.mean():.3f} ± {v.std(ddof=1) / size**0.5:.3f}" for v in values]
        cells.append(f"{(1 / rank).mean(1).std(ddof=1):.3f}" if len(rank) > 1 else "")
        if BASELINE in ranks and name != BASELINE:
            gain = values[0] - 1 / ranks[BASELINE][0]
            low, high = np.quantile(gain[resampled].mean(1), [0.025, 0.975])
            cells.append(f"{gain.mean():+.3f} [{low:+.3f}, {high:+.3f}]")
        cells += [""] * (len(columns) - len(cells))
        if own := costs.get(name):
            seconds, peak = np.mean([c.seconds for c in own]), max(c.gigabytes for c in own)
            cells += [f"{seconds:.0f} s", f"{peak:.2f} GB"]
        print_row(name, *cells, *([] if own else ["", ""]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument(
        "--only", nargs="+", choices=[*METHODS, "scipy"], default=[*METHODS, "scipy"]
    )
    parser.add_argument("--cross-validate", action="store_true")
    parser.add_argument("options", nargs="*")
    args = parser.parse_args()
    task, options = load("hetionet"), parse_options(args.options)
    found: dict[str, dict[int, list[np.ndarray]]] = defaultdict(lambda: defaultdict(list))
    costs: dict[str, list[Cost]] = defaultdict(list)
    for method in args.only:
        for split in splits(args.cross_validate):
            if method == "scipy":
                ranks, cost = scipy_ranks(split)
                costs[BASELINE].append(cost)
                for name, rank in ranks.items():
                    found[name][0].append(rank)
                continue
            for seed in range(args.seeds):
                ranks, cost = polo_ranks(method, task, split, seed=seed, **options)
                costs[method].append(cost)
                for name, rank in ranks.items():
                    found[name][seed].append(rank)
    report({n: np.stack([*map(np.concatenate, r.values())]) for n, r in found.items()}, costs)


if __name__ == "__main__":
    main()
