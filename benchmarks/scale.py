"""Builds, fits and queries generated power-law graphs, each in a process of its own.

Usage: python benchmarks/scale.py [MILLIONS_OF_EDGES ...] [--steps 20] [--build-only]
"""

import argparse
import multiprocessing
import tempfile
from pathlib import Path

import torch
from harness import gigabytes, measured, print_header, print_row
from torch_geometric.data import Data

from torch_polo import PoLo
from torch_polo.graph import Graph

EDGES_PER_NODE, RELATIONS, QUERIES = 20, 16, 256


def power_law_graph(edges: int) -> Data:
    """The node of rank r has a degree in proportion to r^-0.5, so degrees follow a cubic law."""
    nodes, generator = edges // EDGES_PER_NODE, torch.Generator().manual_seed(0)
    label = torch.randperm(nodes, generator=generator, dtype=torch.int32)
    edge_index = torch.empty(2, edges, dtype=torch.int32)
    for part in edge_index.view(-1).split(2**22):
        rank = torch.rand(len(part), generator=generator, dtype=torch.float64).square() * nodes
        part.copy_(label[rank.long()])
    edge_type = torch.randint(RELATIONS, (edges,), generator=generator, dtype=torch.int32)
    return Data(edge_index=edge_index, edge_type=edge_type, num_nodes=nodes)


def run(millions: int, steps: int, build_only: bool) -> None:
    Graph.from_data(power_law_graph(10_000))
    edges, before = millions * 10**6, gigabytes("VmRSS")
    data = power_law_graph(edges)
    with measured() as build:
        graph = Graph.from_data(data)
    del data
    stored = sum(tensor.nbytes for tensor in graph.csr.tensors()) / edges
    cells = [f"{millions}M", f"{build.seconds:.2f} s", f"{build.gigabytes - before:.2f} GB"]
    cells.append(f"{stored:.1f}")
    if build_only:
        print_row(*cells, "", "", "")
        return
    for preset in "paper", "default":
        with measured() as fit:
            model = PoLo(graph, 0, preset=preset, seed=0).fit(max_steps=steps, progress=False)
        with measured() as predict:
            model.predict(torch.arange(QUERIES), progress=False)
        peak = max(fit.gigabytes, predict.gigabytes)
        cells.append(
            f"{fit.seconds:.0f} s, {predict.seconds / QUERIES * 1e3:.1f} ms, {peak:.1f} GB"
        )
    with tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder, "model.polo"))
        del model, graph
        with measured() as opening:
            PoLo.load(Path(folder, "model.polo"), mmap=True).predict(0, progress=False)
    print_row(*cells, f"{opening.seconds:.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("millions", nargs="*", type=int, default=[2, 20, 100])
    parser.add_argument("--steps", type=int, default=20)
    parser.add_argument("--build-only", action="store_true")
    args = parser.parse_args()
    fits = (f"{preset}: fit, a query, peak" for preset in ("Paper", "Default"))
    print_header("Edges", "Build", "Its peak", "Bytes an edge", *fits, "Map and predict")
    for size in args.millions:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.apply(run, (size, args.steps, args.build_only))
