"""Validation MRR against training time, for torch_polo and for PyG's own ComplEx.

Usage: python benchmarks/time_to_mrr.py NAME SECONDS ...

torch_polo is fitted anew for each budget. ComplEx trains on with its own loss, as in PyG's example
(50 channels, Adagrad, batches of 1,000), at each of the learning rates. Both are scored by filtered
tail MRR on up to 2,000 validation edges, which neither is fitted on.
"""

import argparse
import random
import time
from collections.abc import Iterator

import torch
from harness import load, measured, print_header, print_row
from torch_geometric.nn import ComplEx

from torch_polo import PoLo
from torch_polo.evaluation.ranks import filtered_ranks, index_edges
from torch_polo.graph import Graph, Triples
from torch_polo.nn.complex import multiply
from torch_polo.nn.queries import Queries


def complex_mrr(
    graph: Graph, held: Triples, true: list[Triples], rate: float, budgets: list[float]
) -> Iterator[float]:
    train = graph.edges(range(graph.schema.num_relations))
    model = ComplEx(graph.num_nodes, graph.schema.num_relations, 50)
    optimizer = torch.optim.Adagrad(model.parameters(), lr=rate, weight_decay=1e-6)
    known, spent = index_edges(graph.csr, [train, *true]), 0.0
    queries = Queries(*held).select((torch.stack(held) >= 0).all(0))
    for budget in budgets:
        start = time.perf_counter() - spent
        while (spent := time.perf_counter() - start) < budget:
            for batch in torch.randperm(len(train.head)).split(1000):
                optimizer.zero_grad()
                model.loss(*(column[batch] for column in train)).backward()
                optimizer.step()
                if time.perf_counter() - start >= budget:
                    break
        nodes = torch.cat([model.node_emb.weight, model.node_emb_im.weight], dim=1).detach()
        relations = torch.cat([model.rel_emb.weight, model.rel_emb_im.weight], dim=1).detach()
        total = 0.0
        for batch in torch.arange(queries.size).split(200):
            part = queries.select(batch)
            score = multiply(nodes[part.source], relations[part.relation]) @ nodes.T
            every = torch.arange(len(nodes)).expand_as(score)
            total += float(filtered_ranks(part, every, score, known).reciprocal().sum())
        yield total / len(held.head)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name")
    parser.add_argument("budgets", nargs="+", type=float)
    parser.add_argument("--rates", nargs="+", type=float, default=[0.001, 0.1])
    args = parser.parse_args()
    task, budgets = load(args.name), sorted(args.budgets)
    torch.manual_seed(0)
    random.Random(0).shuffle(task.val)
    count = min(len(task.val) // 2, 2000)
    held, val, graph = task.val[:count], task.val[count:], Graph.from_data(task.data)
    print_header(args.name, *(f"{budget:g} s" for budget in budgets))
    cells = []
    for budget in budgets:
        with measured() as fit:
            model = PoLo(graph, seed=0).fit(val=val, max_time=budget, progress=False)
        mrr = model.evaluate(held, known=[val, task.test], progress=False).mrr
        cells.append(f"{mrr:.3f} (took {fit.seconds:.0f} s)")
    print_row("torch_polo", *cells)
    true = [graph.triples(edges) for edges in (task.val, task.test)]
    for rate in args.rates:
        scores = complex_mrr(graph, graph.triples(held), true, rate, budgets)
        print_row(f"ComplEx, learning rate {rate}", *(f"{mrr:.3f}" for mrr in scores))


if __name__ == "__main__":
    main()
