"""Measures the screen: the validity of its p-values, its time, and its shortlist.

Usage: python benchmarks/screen.py validity [--seeds 3]
       python benchmarks/screen.py planted [--seeds 3]
       python benchmarks/screen.py hetionet [--against CHECKOUT]
       python benchmarks/screen.py large

`--against` is another checkout, built, whose default fit is the unit of time. `--model FILE` keeps
the fitted model between runs. Times are CPU seconds.
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from harness import load, measured, print_header, print_row
from torch import Tensor
from torch_geometric.data import HeteroData

from torch_polo import PoLo, Screen, ops
from torch_polo.graph import Graph
from torch_polo.screening import shortlist

PERMUTATIONS = 20
OTHER_FIT = """
import time, harness, torch_polo
task, start = harness.load("hetionet"), time.process_time()
torch_polo.PoLo(task.data, "treats", seed=0).fit(val=task.val, progress=False)
print(time.process_time() - start)
"""

# Roughly PrimeKG's counts (Chandak et al. 2023).
NODES = {"drug": 8_000, "disease": 17_000, "gene": 28_000, "anatomy": 14_000}
NODES |= {"phenotype": 16_000, "process": 47_000}
EDGES = {
    ("drug", "treats", "disease"): 10_000,
    ("drug", "interacts", "drug"): 1_340_000,
    ("drug", "targets", "gene"): 26_000,
    ("drug", "causes", "phenotype"): 65_000,
    ("disease", "associates", "gene"): 80_000,
    ("disease", "presents", "phenotype"): 150_000,
    ("disease", "is_a", "disease"): 32_000,
    ("gene", "binds", "gene"): 320_000,
    ("gene", "takes_part", "process"): 377_000,
    ("anatomy", "expresses", "gene"): 1_520_000,
    ("process", "part_of", "process"): 80_000,
}
TOPICS = 100


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def kept(path: Path | None, fit: Callable[[], PoLo]) -> PoLo:
    if path is not None and path.exists():
        return PoLo.load(path)
    model = fit()
    if path is not None:
        model.save(path)
    return model


def hetionet_model(path: Path | None) -> PoLo:
    def fit() -> PoLo:
        task = load("hetionet")
        return PoLo(task.data, "treats", seed=0).fit(val=task.val, test=task.test, progress=False)

    return kept(path, fit)


def recall(found: Screen, exact: Screen) -> str:
    """The share of the exact top that was found."""
    pairs = [set(zip(screen.head.tolist(), screen.tail.tolist())) for screen in (found, exact)]
    return f"{len(pairs[0] & pairs[1]) / len(pairs[1]):.1%}"


def shortlisted(model: PoLo, **arguments: Any) -> Screen:
    """A screen that shortlists, even where that saves no time."""
    with patch.object(shortlist, "pays", lambda *_: True):
        return model.screen(progress=False, **arguments)


def validity(args: argparse.Namespace) -> None:
    """On a permuted graph every discovery is false, so the p-values should be uniform."""
    model, levels = hetionet_model(args.model), (0.05, 0.01, 0.001, 0.0001)
    real = model.graph
    shares = (f"p < {level}" for level in levels)
    print_header("Fitted on", "Seed", *shares, "p < 0.05, hubs' pairs", "FDR ≤ 0.05")
    for seed in range(args.seeds):
        graph = Graph(real.schema, ops.swap_edges(real.csr, 1000 + seed), real.names, real.x)
        models = {"Hetionet": model.with_graph(graph)}
        if seed == 0:
            models["the permuted graph"] = PoLo(graph, "treats", seed=0).fit(progress=False)
        for name, own in models.items():
            screen = own.screen(top=None, permutations=PERMUTATIONS, progress=False)
            p, null = screen.p_value, screen.null_score
            hubs = p[null >= null.nanquantile(0.99)]  # the hundredth that degree favours most
            shares = [(p < level).double().mean() for level in levels]
            cells = [f"{share:.3%}" for share in (*shares, (hubs < 0.05).double().mean())]
            print_row(name, seed, *cells, int((screen.fdr <= 0.05).sum()))


def planted_graph(seed: int) -> tuple[HeteroData, Tensor]:
    """Drugs treat the diseases of which they bind three genes. Drug 0 treats a third, at random.

    Returns:
        The graph, and ``[drugs, diseases]``: the pairs that follow the rule.
    """
    generator, data = torch.Generator().manual_seed(seed), HeteroData()
    drugs, genes, diseases = 300, 900, 150
    for kind, count in ("drug", drugs), ("gene", genes), ("disease", diseases):
        data[kind].num_nodes = count
    rule = torch.rand(drugs, diseases, generator=generator) < 2 / diseases
    rule[0], disease = False, torch.arange(genes) % diseases
    chosen = torch.rand(drugs, 6, diseases, generator=generator).argsort(1).flatten(1) < 3
    binds = rule[:, disease] & chosen | (torch.rand(drugs, genes, generator=generator) < 2 / genes)
    chance = torch.rand(drugs, diseases, generator=generator)
    treats = rule & (chance < 0.8)
    treats[0] = chance[0] < 1 / 3
    data["drug", "binds", "gene"].edge_index = binds.nonzero().T
    data["gene", "causes", "disease"].edge_index = torch.stack([torch.arange(genes), disease])
    data["drug", "treats", "disease"].edge_index = treats.nonzero().T
    return data, rule


def planted(args: argparse.Namespace) -> None:
    print_header("Seed", "Pairs of", "Count", "Median rank", "p < 0.05", "FDR ≤ 0.05")
    for seed in range(args.seeds):
        data, rule = planted_graph(seed)
        model = PoLo(data, "treats", seed=seed).fit(max_steps=50, progress=False)
        screen = model.screen(top=None, permutations=PERMUTATIONS, progress=False)
        follows, hub = rule[screen.head, screen.tail], screen.head == 0
        for name, rows in ("the rule", follows), ("the hub", hub), ("neither", ~follows & ~hub):
            passed = screen.p_value[rows] < 0.05, screen.fdr[rows] <= 0.05
            shares = (f"{flags.double().mean():.1%}" for flags in passed)
            print_row(seed, name, int(rows.sum()), int(rows.nonzero().median()) + 1, *shares)


def hetionet(args: argparse.Namespace) -> None:
    model, unit = hetionet_model(args.model), None
    print_header("Work", "Time", "In fits of the other checkout")
    if args.against is not None:
        command, here = [sys.executable, "-c", OTHER_FIT], Path(__file__).resolve().parent
        env = os.environ | {"TORCH_POLO_MEASURED": str(args.against.resolve())}
        unit = float(subprocess.check_output(command, cwd=here, env=env))
        print_row("The other checkout's default fit", f"{unit:.1f} s", 1)
    for count in 0, PERMUTATIONS:
        exact, seconds = timed(
            lambda n=count: model.screen(top=None, permutations=n, progress=False)
        )
        ratio = f"{seconds / unit:.2f}" if unit else ""
        print_row(f"{exact.num_pairs:,} pairs, {count} permutations", f"{seconds:.1f} s", ratio)
    print_header("Top", "Found by a shortlist")
    for top in 100, 1000:
        print_row(top, recall(shortlisted(model, top=top), exact[:top]))


def large_graph() -> HeteroData:
    """Degrees follow a power law, and half of the edges stay within one of a hundred topics."""
    generator, data = torch.Generator().manual_seed(0), HeteroData()
    labels = {kind: torch.randperm(count, generator=generator) for kind, count in NODES.items()}
    for kind, count in NODES.items():
        data[kind].num_nodes = count
    for (source, relation, target), count in EDGES.items():
        chance = torch.rand(3, 2 * count, generator=generator, dtype=torch.float64)
        head, tail = (
            (u.square() * NODES[kind]).long() for u, kind in zip(chance, (source, target))
        )
        tail = tail.where(chance[2] < 0.5, tail - tail % TOPICS + head % TOPICS)
        keys = (head * NODES[target] + tail)[(head != tail) | (source != target)].unique()
        keys = keys[torch.randperm(len(keys), generator=generator)[:count]]
        ends = labels[source][keys // NODES[target]], labels[target][keys % NODES[target]]
        data[source, relation, target].edge_index = torch.stack(ends)
    return data


def large_model(path: Path | None) -> PoLo:
    return kept(
        path, lambda: PoLo(large_graph(), "treats", seed=0).fit(max_steps=50, progress=False)
    )


def large(args: argparse.Namespace) -> None:
    """Node indices are shuffled, so the first of a type are a random sample of it."""
    model = large_model(args.model)
    print(model.graph)
    print_header("Pairs", "Scored", "Time", "Peak", "Exact top found")

    def run(drugs: int, diseases: int, exact: Screen | None = None, whole: bool = False) -> Screen:
        lists = {"heads": torch.arange(drugs), "tails": torch.arange(diseases)}
        search = (lambda: model.screen(**lists, exact=True, progress=False)) if whole else None
        with measured() as cost:
            screen, seconds = timed(search or (lambda: shortlisted(model, **lists)))
        cells = (
            f"{seconds:.0f} s",
            f"{cost.gigabytes:.2f} GB",
            recall(screen, exact) if exact else "",
        )
        print_row(f"{drugs:,} × {diseases:,}", "all" if screen.exact else "a shortlist", *cells)
        return screen

    run(800, 1_700, whole=True)
    exact = run(2_530, 5_376, whole=True)
    run(2_530, 5_376, exact)
    best = run(8_000, 17_000)
    due = exact[exact.probability > best.probability[-1]]
    print(f"\nOf the slice's {len(due)} pairs that belong in the whole's top: {recall(best, due)}")


if __name__ == "__main__":
    benchmarks = {work.__name__: work for work in (validity, planted, hetionet, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("benchmark", choices=benchmarks)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--model", type=Path)
    arguments = parser.parse_args()
    benchmarks[arguments.benchmark](arguments)
