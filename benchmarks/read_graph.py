"""Times reading a graph against pandas.read_csv, and how the cost grows with the rows.

Usage: python benchmarks/read_graph.py [--repeats 3] [--rows 500000] [--cpu-time]

Hetionet comes from $TORCH_POLO_DATA (by default data/). Every measurement runs in a fresh
process and leaves out the imports. Memory is the growth of the peak resident size, on Linux.
"""

import argparse
import multiprocessing
import re
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from harness import DATA

ROWS_PER_NODE = 48  # as in Hetionet


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def measure(reader: str, path: Path, cpu_time: bool) -> Cost:
    from torch_polo import read_graph
    from torch_polo.graph import Graph

    Graph.from_data(read_graph(pd.DataFrame([("a", "r", "b")])))  # triggers the lazy imports
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's peak
    clock = time.process_time if cpu_time else time.perf_counter
    before, start = megabytes("VmRSS"), clock()
    if reader == "pandas":
        pd.read_csv(path, sep="\t")
    else:
        Graph.from_data(read_graph(path))
    return Cost(clock() - start, megabytes("VmHWM") - before)


def best(reader: str, path: Path, args: argparse.Namespace) -> Cost:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        costs = [pool.apply(measure, (reader, path, args.cpu_time)) for _ in range(args.repeats)]
    return Cost(*map(min, zip(*costs)))


def write_edges(path: Path, rows: int) -> None:
    random = np.random.default_rng(0)
    ids = np.array([f"Type{i % 4}::{i:08d}" for i in range(rows // ROWS_PER_NODE)], object)
    relations = np.array([f"r{i}" for i in range(6)], object)
    columns = {"source": ids, "relation": relations, "target": ids}
    frame = pd.DataFrame({name: random.choice(values, rows) for name, values in columns.items()})
    frame.to_csv(path, sep="\t", index=False)


def compare(names: tuple[str, str], first: Cost, second: Cost, bar: str) -> None:
    for name, cost in zip(names, (first, second)):
        print(f"{name:<42}{cost.seconds:7.2f} s{cost.megabytes:8.0f} MB")
    time_ratio, memory_ratio = (b / a for a, b in zip(first, second))
    print(f"{'ratio':<42}{time_ratio:7.2f} x{memory_ratio:8.2f} x   ({bar})\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--rows", type=int, default=500_000, help="rows of the smaller file")
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is busy")
    args = parser.parse_args()

    hetionet = DATA / "hetionet" / "hetionet-v1.0-edges.sif.gz"
    if hetionet.is_file():
        names = ("Hetionet, pandas.read_csv", "Hetionet, read_graph + Graph.from_data")
        costs = (best(reader, hetionet, args) for reader in ("pandas", "torch_polo"))
        compare(names, *costs, bar="bar: 3x the time")
    else:
        print(f"Skipping Hetionet: {hetionet} is absent; set TORCH_POLO_DATA\n")

    with tempfile.TemporaryDirectory() as folder:
        path, costs = Path(folder, "edges.tsv"), []
        for rows in (args.rows, 10 * args.rows):
            write_edges(path, rows)
            costs.append(best("torch_polo", path, args))
    names = (f"{args.rows:,} random rows", f"{10 * args.rows:,} random rows")
    compare(names, *costs, bar="bar: 12x each")


if __name__ == "__main__":
    main()
