"""Checks Hetionet's probabilities against indications that Hetionet lacks.

Usage: python benchmarks/outside.py [--seeds 3]

The model is fitted on all 755 treatments with its defaults, and never sees the outside sets.
"""

import argparse
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from harness import DATA, load, print_header, print_row

from torch_polo import PoLo
from torch_polo.graph import Graph
from torch_polo.ops.lookup import degrees, total_degrees

SETS = {"drugcentral": "DrugCentral", "trials": "Trials"}
REPHETIO = 0.855, 0.056, 0.700, 0.093  # Himmelstein et al. 2017


def baselines(graph: Graph, pairs: torch.Tensor) -> dict[str, torch.Tensor]:
    csr, (head, relation, tail) = graph.csr, pairs
    treated = (degrees(csr, head, relation) + 1) * (degrees(csr, tail, csr.inverse[relation]) + 1)
    return {
        "Product of total degrees": total_degrees(csr, head) * total_degrees(csr, tail),
        "Product of `treats` degrees, each plus 1": treated,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    args, task = parser.parse_args(), load("hetionet")
    truth = pd.read_csv(DATA / "hetionet_checks" / "indications.tsv.gz", sep="\t")
    truth = truth.rename(columns={"compound": "head", "disease": "tail"}).assign(relation="treats")
    graph = Graph.from_data(task.data).with_edges(task.val, task.test)
    assert len(graph.edges([graph.schema.relation("treats")]).head) == 755
    found: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    for seed in range(args.seeds):
        model = PoLo(graph, "treats", seed=seed).fit(progress=False)
        for column in SETS:
            true, false = (truth[truth[column] == v][["head", "relation", "tail"]] for v in (1, 0))
            metrics = model.evaluate_pairs(true, false, progress=False)
            pairs = torch.cat([torch.stack(graph.triples(part)) for part in (true, false)], dim=1)
            for name, score in (baselines(graph, pairs) | {"Default": metrics.probability}).items():
                own = replace(metrics, probability=score)
                found[name][seed] += own.auroc, own.average_precision
    print_header("Method", *(f"{n} {m}" for n in SETS.values() for m in ("AUROC", "AP")))
    print_row("Rephetio, as published", *(f"{value:.3f}" for value in REPHETIO))
    for name, by_seed in found.items():
        print_row(name, *(f"{value:.3f}" for value in np.mean([*by_seed.values()], axis=0)))
    for seed, values in found["Default"].items():
        print_row(f"Default, seed {seed}", *(f"{value:.3f}" for value in values))


if __name__ == "__main__":
    main()
