"""Times the scoring and counting operators on Hetionet, beside their baselines and the machine.

Usage: python benchmarks/operators.py. It needs torch-scatter, SciPy and a C++ compiler.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch
from harness import DATA, load, median_seconds, print_header, print_row
from scipy_baseline import PathCountRanker, read_pairs

from torch_polo import ops
from torch_polo.graph import Graph

CHANNELS, QUERIES, WALKS = 64, 128, 30


def machine_limits(table_rows: int) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        program, source = Path(folder, "machine"), Path(__file__).with_name("machine.cpp")
        flags = "-O3", "-march=native", "-ffp-contract=fast", "-fopenmp", "-Wno-psabi"
        subprocess.run(["c++", *flags, source, "-o", program], check=True)
        return list(map(float, subprocess.check_output([program, str(table_rows)]).split()))


def scoring(graph: Graph) -> None:
    """The states are where 128 × 30 uniform walks stand after one step from treated compounds."""
    csr = graph.csr
    rel_emb = (0.1 * torch.randn(csr.num_relations + 1, CHANNELS)).requires_grad_()
    node_emb = (0.1 * torch.randn(csr.num_nodes, CHANNELS)).requires_grad_()
    source = graph.edges([graph.schema.relation("treats")]).head
    source = source[torch.randperm(len(source))[:QUERIES]]
    start = ops.States(source, torch.zeros(QUERIES, 2 * CHANNELS), rel_emb, node_emb)
    node = ops.sample_actions(csr, start, torch.arange(QUERIES).repeat(WALKS)).neighbour
    query = torch.randn(len(node), 2 * CHANNELS, requires_grad=True)
    states, edges = ops.States(node, query, rel_emb, node_emb), csr.segptr[csr.rowptr].diff()[node]

    def forward() -> torch.Tensor:
        sample = ops.sample_actions(csr, states, sparse=True)
        return sample.log_prob.sum() + sample.entropy.sum()

    def both() -> None:
        torch.autograd.grad(forward(), [query, rel_emb, node_emb])

    times = {}
    for name in ops.available_backends():
        with ops.use_backend(name):
            times[name] = [median_seconds(f, 3 if name == "torch" else 21) for f in (forward, both)]
    flops, bandwidth = machine_limits(csr.num_nodes)
    count = int(edges.sum())
    print(f"\n{len(node):,} states, {count:,} edges, {torch.get_num_threads()} threads")
    print(f"Machine: {flops:.0f} GFLOP/s of FMA, {bandwidth:.0f} GB/s of gathered rows")
    print_header("Back end", "Forward: M edges/s", "GB/s", "GFLOP/s", "With backward", "Ratio")
    for name, (one, two) in times.items():
        rate = count / one / 1e9
        figures = (f"{rate * by:.1f}" for by in (1e3, 4 * CHANNELS, 2 * CHANNELS))
        print_row(name, *figures, f"{two * 1e3:.1f} ms", f"{times['torch'][1] / two:.1f}×")


def counting(graph: Graph) -> None:
    baseline, schema = PathCountRanker(DATA / "hetionet"), graph.schema
    baseline.set_treatments(read_pairs(DATA / "hetionet" / "train.txt"))
    metapaths = list(baseline.metapaths())
    source, candidates = (
        graph.nodes(list(baseline.ids[kind]), schema.node_type(kind))
        for kind in ("Compound", "Disease")
    )
    ids = {
        step: schema.relation(step[1:] + "^-1" if step[0] == "_" else step)
        for step in baseline.steps
    }
    body = torch.tensor(
        [[ids[step] for step in path] + [-1] * (3 - len(path)) for path in metapaths]
    )
    trie, results = ops.build_trie(0 * body[:, 0], body), {}

    def ours() -> None:
        results["ours"] = None
        results["ours"] = ops.count_paths(
            graph.csr, trie, source, 0 * source, candidates.expand(len(source), -1)
        )

    def theirs() -> None:
        results["theirs"] = baseline.counts(np.arange(len(source)), metapaths)

    fast, slow = median_seconds(ours, 3), median_seconds(theirs, 1)
    found, dense = results["ours"], torch.zeros(len(source) * len(candidates), len(metapaths))
    dense[found.slot, found.metapath] = found.damped
    expected = torch.from_numpy(results["theirs"]).flatten(0, 1)
    torch.testing.assert_close(dense, expected, rtol=1e-4, atol=1e-8)
    print_header("Metapath counts", "torch_polo", "SciPy", "Ratio")
    size = f"{len(source):,} × {len(candidates)} × {len(metapaths)}"
    print_row(size, f"{fast:.2f} s", f"{slow:.2f} s", f"{slow / fast:.1f}×")


if __name__ == "__main__":
    torch.manual_seed(0)
    hetionet = Graph.from_data(load("hetionet").data)
    scoring(hetionet)
    counting(hetionet)
