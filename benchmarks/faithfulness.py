"""Checks that the paths an explanation lists are those that its prediction rests on.

Usage: python benchmarks/faithfulness.py [--pairs 40]

For Hetionet test pairs that rank in the top ten, it removes the edges of the listed paths and ranks
the pair again. Two controls remove as many edges from paths between the same pair that use no
listed edge: from the next-best paths, and from ones drawn evenly from all of up to three steps.
"""

import argparse
import random
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from harness import load, print_header, print_row

from torch_polo import PoLo
from torch_polo.graph import Triples
from torch_polo.ops.lookup import all_edges

Edge = tuple[int, int, int]  # global head, forward relation, global tail


def as_edge(model: PoLo, start: int, relation: int, end: int) -> Edge:
    schema = model.graph.schema
    if relation >= schema.num_relations or (schema.symmetric[relation] and start > end):
        return end, schema.invert(relation), start
    return start, relation, end


def path_edges(model: PoLo, path: Any) -> list[Edge]:
    graph, schema = model.graph, model.graph.schema
    ids = [int(graph.nodes(n.index, schema.node_type(n.type))) for n in path.nodes]
    relations = [schema.relation(step.edge_type) for step in path.steps]
    steps = [schema.invert(r) if step.inverse else r for r, step in zip(relations, path.steps)]
    return [as_edge(model, *step) for step in zip(ids, steps, ids[1:])]


def listed_edges(model: PoLo, explanation: Any) -> set[Edge]:
    paths = (path for term in explanation.metapaths for path in term.paths)
    return {edge for path in paths for edge in path_edges(model, path)}


def as_many(paths: Iterable[list[Edge]], listed: set[Edge]) -> set[Edge]:
    """As many edges as are listed, from the first paths that use none of those."""
    chosen: dict[Edge, None] = {}
    for edges in paths:
        if listed.isdisjoint(edges):
            chosen |= dict.fromkeys(edges)
        if len(chosen) >= len(listed):
            break
    return set(list(chosen)[: len(listed)])


def next_best_edges(model: PoLo, longer: Any, listed: set[Edge]) -> set[Edge]:
    """From an explanation with many more paths, ordered by their part of their term's share."""
    parts = [
        (term.share * path.weight / sum(other.weight for other in term.paths), path)
        for term in longer.metapaths
        for path in term.paths
    ]
    parts.sort(key=lambda part: -part[0])
    return as_many((path_edges(model, path) for _, path in parts), listed)


def other_edges(model: PoLo, source: int, target: int, listed: set[Edge]) -> set[Edge]:
    csr = model.graph.csr

    def steps(node: torch.Tensor) -> tuple[torch.Tensor, ...]:
        owner, relation, edge = all_edges(csr, node, torch.full((len(node), 3), -1))
        return owner, relation, csr.col[edge].long()

    _, first, a = steps(torch.tensor([source]))
    _, last, b = steps(torch.tensor([target]))
    owner, middle, reached = steps(a)
    near = (torch.isin(reached, b) & (reached != source)).nonzero()[:, 0]
    i, j = (reached[near, None] == b).nonzero().unbind(1)
    hop = near[i]
    long = torch.stack(
        [first[owner[hop]], a[owner[hop]], middle[hop], b[j], csr.inverse[last[j]]], 1
    )
    i, j = (a[:, None] == b).nonzero().unbind(1)
    paths = long.tolist() + torch.stack([first[i], a[i], csr.inverse[last[j]]], 1).tolist()
    random.shuffle(paths)
    rows = ([source, *path, target] for path in paths)
    hops = ([row[at : at + 3] for at in range(0, len(row) - 1, 2)] for row in rows)
    return as_many(([as_edge(model, *hop) for hop in path] for path in hops), listed)


def without(model: PoLo, edges: set[Edge]) -> PoLo:
    return model.with_graph(model.graph.without_edges(Triples(*torch.tensor(list(edges)).T)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=40)
    args, task = parser.parse_args(), load("hetionet")
    random.seed(0)
    model = PoLo(task.data, "treats", task.rules, seed=0).fit(val=task.val, progress=False)
    graph, ranks, sizes = model.graph, [], []
    test = graph.triples(task.test)

    def rank(fitted: PoLo, head: int, tail: int) -> float:
        # Removed treatments must not come back as rivals, so the whole graph's stay filtered.
        pair = [(graph.node_id(head), "treats", graph.node_id(tail))]
        known = [task.data, task.val, task.test]
        return min(float(fitted.evaluate(pair, known=known).ranks), task.data["Disease"].num_nodes)

    for head, tail in random.sample(
        list(zip(test.head.tolist(), test.tail.tolist())), len(test.head)
    ):
        if (before := rank(model, head, tail)) > 10:
            continue
        pair = graph.node_id(head), graph.node_id(tail)
        listed = listed_edges(model, model.explain(*pair))
        controls = (
            next_best_edges(model, model.explain(*pair, k=300), listed),
            other_edges(model, head, tail, listed),
        )
        if listed and all(len(edges) == len(listed) for edges in controls):
            changed = (without(model, edges) for edges in (listed, *controls))
            ranks.append([before, *(rank(fitted, head, tail) for fitted in changed)])
            sizes.append(len(listed))
        if len(ranks) == args.pairs:
            break
    table = np.array(ranks)
    print(f"{len(table)} pairs; {np.mean(sizes):.0f} edges removed on average")
    print_header("Removed", "MRR", "Median rank", "Mean fall in rank", "Pairs that fell")
    for name, column in zip(
        ["nothing", "listed paths", "next-best paths", "random paths"], table.T
    ):
        fall = column - table[:, 0]
        mean = f"{fall.mean():.1f} ± {fall.std(ddof=1) / len(fall) ** 0.5:.1f}"
        print_row(name, f"{(1 / column).mean():.3f}", np.median(column), mean, (fall > 0).sum())


if __name__ == "__main__":
    main()
