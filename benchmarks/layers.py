"""Times the package's LSTM cell and Adam against torch's, on real arguments.

Usage: python benchmarks/layers.py NAME [--steps 20]

Each method fits for some steps and ranks the test edges. Every call of the two functions is
repeated at once in both forms, with a backward pass if the call needs one. Times are CPU times.
"""

import argparse
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any
from unittest.mock import patch

import torch
from harness import cpu_seconds, load, print_header, print_row
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from torch_polo import PoLo
from torch_polo.ops.lstm_cell import Term, lstm_cell
from torch_polo.ops.rows import adam_rows

Work = Callable[[], Any]


def torch_cell(terms: list[Term], previous: Tensor, parent: Tensor) -> tuple[Tensor, Tensor]:
    """The steps of `torch.nn.LSTMCell` after its products, which both sides share among walks."""
    first, *rest = (term if rows is None else term.index_select(0, rows) for term, rows in terms)
    i, f, g, o = sum(rest, first).chunk(4, 1)
    cell = f.sigmoid() * previous.index_select(0, parent) + i.sigmoid() * g.tanh()
    return o.sigmoid() * cell.tanh(), cell


def layer_work(ours: Callable, theirs: Callable, args: tuple) -> tuple[Work, Work]:
    args = tree_map_only(Tensor, lambda t: t.detach().requires_grad_(t.requires_grad), args)
    inputs = [t for t in tree_leaves(args) if isinstance(t, Tensor) and t.requires_grad]

    def run(function: Callable) -> None:
        outputs = tree_leaves(function(*args))
        if outputs[0].requires_grad:
            torch.autograd.grad(outputs, inputs, [output.detach() for output in outputs])

    return lambda: run(ours), lambda: run(theirs)


def adam_work(args: tuple) -> tuple[Work, Work]:
    """torch's side is its fused Adam if all rows have a gradient, and otherwise SparseAdam."""
    tables, (ids, grad) = [table.clone() for table in args[:3]], args[3:5]
    weight = torch.nn.Parameter(args[0].clone())
    if len(ids) == len(weight):
        weight.grad, optimizer = grad.contiguous(), torch.optim.Adam([weight], fused=True)
    else:
        weight.grad = torch.sparse_coo_tensor(
            ids[None], grad, weight.shape, is_coalesced=True, check_invariants=False
        )
        optimizer = torch.optim.SparseAdam([weight])
    return lambda: adam_rows(*tables, *args[3:]), optimizer.step


LAYERS: dict[str, tuple[Callable, Callable]] = {
    "LSTM cell": (lstm_cell, lambda args: layer_work(lstm_cell, torch_cell, args)),
    "Adam": (adam_rows, adam_work),
}


@contextmanager
def compared() -> Iterator[Counter]:
    """Add up seconds by (layer, side). The key "extra" has the time that comparing took."""
    seconds: Counter = Counter()

    def spy(name: str, function: Callable, prepare: Callable) -> Callable:
        def compare(args: tuple) -> None:
            for side, work in enumerate(prepare(args)):
                work()  # warms the caches for both sides alike
                seconds[name, side] += cpu_seconds(work)

        def call(*args: Any) -> Any:
            seconds["extra"] += cpu_seconds(lambda: compare(args))
            return function(*args)

        return call

    modules = [module for name, module in sys.modules.items() if name.startswith("torch_polo.")]
    with ExitStack() as stack:
        for name, (function, prepare) in LAYERS.items():
            for module in modules:
                for key in [key for key, value in vars(module).items() if value is function]:
                    stack.enter_context(patch.object(module, key, spy(name, function, prepare)))
        yield seconds


def report(label: str, work: Work) -> None:
    with compared() as seconds:
        whole = cpu_seconds(work) - seconds["extra"]
    for name in LAYERS:
        ours, theirs = seconds[name, 0], seconds[name, 1]
        if ours:
            times = (f"{value * 1e3:,.0f} ms" for value in (ours, theirs))
            change = f"{(theirs - ours) / whole:+.0%}"
            print_row(label, name, *times, f"{theirs / ours:.2f}×", change)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name")
    parser.add_argument("--steps", type=int, default=20)
    args = parser.parse_args()
    torch.set_num_threads(1)  # with more, a search runs two batches at once
    task = load(args.name)
    print_header("Call", "Layer", "torch_polo", "torch", "Ratio", "The whole call, with torch's")
    for preset, options in ("default", {"ranker": False}), ("paper", {}):
        rules = task.rules if preset == "paper" else None
        model = PoLo(task.data, task.target, rules, preset=preset, seed=0, **options)
        fit = partial(model.fit, val=task.val, max_steps=args.steps, progress=False)
        report(f"{preset}, fit", fit)
        report(f"{preset}, search", partial(model.evaluate, task.test, progress=False))


if __name__ == "__main__":
    main()
