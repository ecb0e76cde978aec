"""Checks that the paths an explanation lists are those that its prediction rests on.

Usage: python benchmarks/faithfulness.py [--pairs 40]

For Hetionet test pairs that rank in the top ten, it removes the edges of the listed paths and ranks
the pair again. The control removes as many edges from other paths between the same pair, drawn
evenly from all paths of up to three steps that use no listed edge.
"""

import argparse
import copy
import random
from typing import Any

import numpy as np
import torch
from harness import load, print_header, print_row

from torch_polo import PoLo
from torch_polo.ops.lookup import all_edges

Edge = tuple[int, int, int]  # global head, forward relation, global tail


def as_edge(model: PoLo, start: int, relation: int, end: int) -> Edge:
    schema = model.graph.schema
    if relation >= schema.num_relations or (schema.symmetric[relation] and start > end):
        return end, schema.invert(relation), start
    return start, relation, end


def listed_edges(model: PoLo, explanation: Any) -> set[Edge]:
    graph, edges = model.graph, set()
    for path in (path for term in explanation.metapaths for path in term.paths):
        ids = [int(graph.nodes(n.index, graph.schema.node_type(n.type))) for n in path.nodes]
        for start, step, end in zip(ids, path.steps, ids[1:]):
            relation = graph.schema.relation(step.edge_type)
            edges.add(
                as_edge(
                    model, start, graph.schema.invert(relation) if step.inverse else relation, end
                )
            )
    return edges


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
    chosen: dict[Edge, None] = {}
    for path in paths:
        row = [source, *path, target]
        edges = [as_edge(model, *row[at : at + 3]) for at in range(0, len(row) - 1, 2)]
        if listed.isdisjoint(edges):
            chosen |= dict.fromkeys(edges)
        if len(chosen) >= len(listed):
            break
    return set(list(chosen)[: len(listed)])


def without(model: PoLo, data: Any, edges: set[Edge]) -> Any:
    data, graph = copy.copy(data), model.graph
    for relation in {edge[1] for edge in edges}:
        store = data[graph.schema.edge_type(relation)]
        ends = graph.local(torch.tensor([(h, t) for h, r, t in edges if r == relation])).T
        if graph.schema.symmetric[relation]:
            ends = torch.cat([ends, ends.flip(0)], dim=1)
        keys = (pairs[0] * graph.num_nodes + pairs[1] for pairs in (store.edge_index.long(), ends))
        store.edge_index = store.edge_index[:, ~torch.isin(*keys)]
    return data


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
        listed = listed_edges(model, model.explain(graph.node_id(head), graph.node_id(tail)))
        other = other_edges(model, head, tail, listed)
        if listed and len(other) == len(listed):
            changed = (
                model.with_graph(without(model, task.data, edges)) for edges in (listed, other)
            )
            ranks.append([before, *(rank(fitted, head, tail) for fitted in changed)])
            sizes.append(len(listed))
        if len(ranks) == args.pairs:
            break
    table = np.array(ranks)
    print(f"{len(table)} pairs; {np.mean(sizes):.0f} edges removed on average")
    print_header("Removed", "MRR", "Median rank", "Mean fall in rank", "Pairs that fell")
    for name, column in zip(["nothing", "listed paths", "other paths"], table.T):
        fall = column - table[:, 0]
        mean = f"{fall.mean():.1f} ± {fall.std(ddof=1) / len(fall) ** 0.5:.1f}"
        print_row(name, f"{(1 / column).mean():.3f}", np.median(column), mean, (fall > 0).sum())


if __name__ == "__main__":
    main()
