"""Rule confidence and mining on Hetionet beside the PoLo paper's figures, and their speed.

    python benchmarks/rules.py            # Hetionet
    python benchmarks/rules.py --fb15k    # also binding, mining and evidence on FB15k-237

The data folder is $TORCH_POLO_DATA, by default the checkout's data/.
"""

import argparse
import itertools
import time
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from harness import DATA
from torch_geometric.data import HeteroData

from torch_polo import backend, read_graph
from torch_polo.datasets import Hetionet
from torch_polo.graph import Graph
from torch_polo.rules import Rule, mine_rules, read_rules, score_rules
from torch_polo.rules.binding import bind_rules
from torch_polo.rules.constants import constant_evidence

TREATS = ("Compound", "treats", "Disease")


@contextmanager
def timed(label: str) -> Iterator[None]:
    wall, cpu = time.perf_counter(), time.process_time()
    yield
    print(f"{label}: {time.perf_counter() - wall:.2f} s ({time.process_time() - cpu:.2f} s of CPU)")


def spellings(rule: Rule) -> list[Rule]:
    """The rule with each `resembles` step in either direction, as PoLo's rule file lists it."""
    steps = [(s, s + "^-1") if s == "resembles" else (s,) for s in rule.body]
    return [rule.replace(body=body) for body in itertools.product(*steps)]


def with_all_treatments(dataset: Hetionet) -> HeteroData:
    data = dataset[0]
    parts = [part[TREATS].edge_index for part in (dataset.train, dataset.val, dataset.test)]
    data[TREATS].edge_index = torch.cat(parts, 1)
    return data


def with_directed_edges(dataset: Hetionet) -> HeteroData:
    data = dataset[0]
    for store in data.edge_stores:
        store.symmetric = False
    return data


def hetionet() -> None:
    dataset = Hetionet(DATA / "hetionet")
    graph, rules = Graph.from_data(dataset[0]), dataset.rules
    directed = Graph.from_data(with_directed_edges(dataset))
    columns = {"Paper": rules}
    with timed("exact confidence of the ten rules"):
        columns["Paths"] = score_rules(graph, rules)
    columns["Paths, 755 edges"] = score_rules(with_all_treatments(dataset), rules)
    columns["Walks"] = score_rules(graph, rules, weighting="walks")
    with timed("sampled confidence of the ten rules"):
        columns["Walks, 5,000 samples"] = score_rules(
            graph, rules, weighting="walks", samples=5000, seed=0
        )
    table = {name: [rule.confidence for rule in column] for name, column in columns.items()}
    table["Walks, mean of spellings"] = [
        score_rules(directed, spellings(rule), weighting="walks").to_frame().confidence.mean()
        for rule in rules
    ]
    print("\n| Body | " + " | ".join(table) + " |\n|---" + "|---:" * len(table) + "|")
    for rule, *values in zip(rules, *table.values()):
        print(f"| {', '.join(rule.body)} | " + " | ".join(f"{v:.3f}" for v in values) + " |")

    with timed("\nmining treats, 3 hops"):
        mined = mine_rules(graph, "treats", max_rules=1000, seed=0)
    head = [graph.schema.relation("treats")]
    found, wanted = (bind_rules(group, graph, head).body.tolist() for group in (mined, rules))
    print(f"\n| Body | Rank of {len(mined)} | Confidence | Support | Coverage |")
    print("|---" + "|---:" * 4 + "|")
    for rule, body in zip(rules, wanted):
        rank = found.index(body)
        hit = mined[rank]
        figures = f"{rank + 1} | {hit.confidence:.3f} | {hit.support} | {hit.coverage:.2f}"
        print(f"| {', '.join(rule.body)} | {figures} |")
    print("\n" + mined.to_string(12))


def fb15k237() -> None:
    graph = Graph.from_data(read_graph(DATA / "fb15k237" / "train.txt"))
    every = range(graph.csr.num_relations)
    with timed("\nreading 42,034 rules"):
        rules = read_rules(DATA / "rules" / "polo_fb15k237.json.gz")
    with timed("binding them"):
        bind_rules(rules, graph, every)
    with timed("mining all relations, 3 hops"):
        mined = mine_rules(graph, seed=0)
    with timed("mining rules with constants"):
        named = mine_rules(graph, max_hops=0, constants=True)
    print(f"{len(mined):,} metapaths and {len(named):,} rules with constants")

    constants = bind_rules(named, graph, every).constants
    source, relation, answer = graph.edges(range(graph.schema.num_relations))
    order = relation.argsort(stable=True)
    # Neighbours in this order answer the same relation, so the candidates are plausible ones.
    torch.manual_seed(0)
    place = torch.randperm(len(order))[:100_000]
    nearby = (place[:, None] + torch.randint(-500, 500, (len(place), 100))) % len(order)
    query, candidates = order[place], answer[order[nearby]]
    with timed("their evidence for 100,000 queries x 100 candidates"):
        constant_evidence(
            constants, graph.csr, source[query], relation[query], candidates, answer[query]
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fb15k", action="store_true", help="also time FB15k-237")
    arguments = parser.parse_args()
    print(f"{backend()}, {torch.get_num_threads()} threads")
    hetionet()
    if arguments.fb15k:
        fb15k237()
