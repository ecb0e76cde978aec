"""Times whole `fit` and `predict` calls on Hetionet, and single `predict` and `explain` calls.

Usage: python benchmarks/parallel.py                       compares 1 thread with 2
       torchrun --nproc-per-node N benchmarks/parallel.py  uses N processes of one thread

A machine's speed drifts, so one and two threads take turns. The figures are medians, and a ratio is
that of two neighbouring runs. Two cores of a virtual machine may do less than twice the work of
one. So the default fit also runs in two processes at once, whose gain is about the most that
threads could give. That comes last, since a fork write-protects the parent's pages, and the next
fit would pay for the faults.
"""

import argparse
import os
from collections import defaultdict
from itertools import product
from multiprocessing import get_context
from statistics import median

import torch
from harness import Task, load, measured, median_seconds, print_header, print_row

from torch_polo import PoLo, distributed

PAPER_STEPS = 50
FORKED_TURNS = 7


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--presets", nargs="+", default=["default", "paper"])
    args = parser.parse_args()
    task, launched = load("hetionet"), "RANK" in os.environ
    compounds = torch.arange(task.data["Compound"].num_nodes)
    rows, latencies = defaultdict(lambda: defaultdict(list)), []
    for preset in args.presets:
        steps = PAPER_STEPS if preset == "paper" else None
        PoLo(task.data, "treats", preset=preset).fit(val=task.val, max_steps=1, progress=False)
        for _, threads in product(range(args.repeats), [1] if launched else [1, 2]):
            torch.set_num_threads(threads)
            model = PoLo(task.data, "treats", task.rules, preset=preset, seed=0)
            with measured() as fit:
                model.fit(val=task.val, max_steps=steps, progress=False)
            with measured() as predict:
                model.predict(compounds, k=None, progress=False)
            for name, cost in ("fit", fit), ("predict all", predict):
                rows[f"{preset}: {name}"][threads].append(cost.seconds)
        if not launched:
            latencies.append((preset, *latency(model)))
    if not distributed.is_first():
        return
    columns = [f"{distributed.world()[1]} processes"] if launched else ["1 thread", "2", "Ratio"]
    print_header("Work", *columns)
    for name, times in rows.items():
        cells = [f"{median(own):.2f} s" for own in times.values()]
        if not launched:
            ratios = [one / two for one, two in zip(times[1], times[2])]
            cells.append(spread(ratios))
        print_row(name, *cells)
    if "default" in args.presets and not launched:
        turns = range(min(args.repeats, FORKED_TURNS))
        ceilings = [2 * fit_at_once(task, 1) / fit_at_once(task, 2) for _ in turns]
        print(f"\nTwo default fits at once, of one thread each, gain {spread(ceilings)}.")
    if latencies:
        print_header("Preset", "One predict", "First explain", "Later explains")
    for preset, *times in latencies:
        print_row(preset, *(f"{seconds * 1e3:.0f} ms" for seconds in times))


def spread(ratios: list[float]) -> str:
    return f"{median(ratios):.2f}× ({min(ratios):.2f} to {max(ratios):.2f})"


def fit_at_once(task: Task, processes: int) -> float:
    """The mean seconds of the default fit in so many forked processes, of one thread each."""
    torch.set_num_threads(1)
    context = get_context("fork")
    together, seconds = context.Barrier(processes), context.Array("d", processes)

    def fit(number: int) -> None:
        for _ in range(2):  # the first fit pays for copying the parent's pages
            model = PoLo(task.data, "treats", task.rules, seed=0)
            together.wait(timeout=600)
            with measured() as cost:
                model.fit(val=task.val, progress=False)
        seconds[number] = cost.seconds

    children = [context.Process(target=fit, args=[number]) for number in range(processes)]
    for child in children:
        child.start()
    for child in children:
        child.join()
    if any(child.exitcode for child in children):
        raise RuntimeError("a forked fit failed")
    return sum(seconds) / processes


def latency(model: PoLo) -> tuple[float, float, float]:
    best = int(model.predict("Sorafenib").index[0, 0])
    with measured() as first:
        model.explain("Sorafenib", best)
    predict = median_seconds(lambda: model.predict("Sorafenib"), 21)
    return predict, first.seconds, median_seconds(lambda: model.explain("Sorafenib", best))


if __name__ == "__main__":
    main()
