"""Each kernel's share of a default fit, and its distance from what the machine can do at best.

Usage: OMP_NUM_THREADS=1 python benchmarks/hot_kernels.py NAME [--max-steps N]

A kernel's least time is that of its multiplications at the machine's peak, or that of the bytes it
must touch at the machine's rate for gathered rows. The bytes are those of its arguments and
results, but not of the graph or of a table in which it looks things up. The states and
edges that a kernel chooses to visit are not counted, so for kernels that walk the graph the figure
is a lower bound.
"""

import argparse
import time
from collections import Counter
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

from harness import load, print_header, print_row
from operators import machine_limits
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torch_polo import PoLo
from torch_polo.ops import CSR, complex_gradient, orthogonalise, registry, softmax_loss, walk_guided

WALKS = "search_merged", "walk_guided"
CALLERS = registry, walk_guided, complex_gradient, orthogonalise, softmax_loss  # of `run_kernel`


def least_bytes(name: str, args: tuple, results: Any) -> int:
    if name == "adam_rows":  # it reads the gradient, and reads and writes the rows of three tables
        return 7 * args[4].nbytes
    own = args[3:] if name in WALKS else [arg for arg in args if not isinstance(arg, CSR)]
    return sum(t.nbytes for t in tree_leaves((own, results)) if isinstance(t, Tensor))


def multiplications(name: str, args: tuple, results: Any) -> int:
    """Those of a kernel's matrix products, or 0 if it has none."""
    if name == "matrix_product":
        return results.numel() * len(args[2])
    if name == "complex_gradient":  # the logits, and the gradients of their two factors
        source, _, _, rivals, relations, _, _, label = args[:8]
        return 3 * (len(source) * rivals.numel() + len(label) * relations.numel())
    if name == "newton_schulz":
        shapes = (sorted(matrix.shape) for matrix in args[0])
        return args[1] * sum(rows**2 * (2 * columns + rows) for rows, columns in shapes)
    return 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name")
    parser.add_argument("--max-steps", type=int)
    args = parser.parse_args()
    task = load(args.name)
    model = PoLo(task.data, task.target, seed=0)
    flops, bandwidth = machine_limits(model.graph.num_nodes)
    seconds, least, run = Counter(), Counter(), registry.run_kernel

    def timed(name: str, *given: Any) -> Any:
        start = time.process_time()
        results = run(name, *given)
        seconds[name] += time.process_time() - start
        arithmetic = 2 * multiplications(name, given, results) / flops
        least[name] += max(arithmetic, least_bytes(name, given, results) / bandwidth) / 1e9
        return results

    start = time.process_time()
    with ExitStack() as stack:
        for module in CALLERS:
            stack.enter_context(patch.object(module, "run_kernel", timed))
        model.fit(val=task.val, max_steps=args.max_steps, progress=False)
    total = time.process_time() - start
    print(f"Machine: {flops:.0f} GFLOP/s of FMA, {bandwidth:.0f} GB/s of gathered rows")
    print(f"The fit took {total:.0f} s, {seconds.total() / total:.0%} of it in kernels")
    print_header("Kernel", "Share of the fit", "Share of the machine's limit")
    for name, spent in seconds.most_common(12):
        print_row(f"`{name}`", f"{spent / total:.1%}", f"{least[name] / spent:.1%}")


if __name__ == "__main__":
    main()
