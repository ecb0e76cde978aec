"""Times whole `fit` and `predict` calls on Hetionet, and single `predict` and `explain` calls.

Usage: python benchmarks/parallel.py                       compares 1 thread with 2
       torchrun --nproc-per-node N benchmarks/parallel.py  uses N processes of one thread
"""

import os

import torch
from harness import load, measured, median_seconds, print_header, print_row

from torch_polo import PoLo, distributed

PAPER_STEPS = 50


def main() -> None:
    task, launched = load("hetionet"), "RANK" in os.environ
    compounds = torch.arange(task.data["Compound"].num_nodes)
    rows, latencies = {}, []
    for preset in "default", "paper":
        steps = PAPER_STEPS if preset == "paper" else None
        PoLo(task.data, "treats", preset=preset).fit(val=task.val, max_steps=1, progress=False)
        for threads in [1] if launched else [1, 2]:
            torch.set_num_threads(threads)
            model = PoLo(task.data, "treats", task.rules, preset=preset, seed=0)
            with measured() as fit:
                model.fit(val=task.val, max_steps=steps, progress=False)
            with measured() as predict:
                model.predict(compounds, k=None, progress=False)
            rows.setdefault(f"{preset}: fit", []).append(fit.seconds)
            rows.setdefault(f"{preset}: predict all", []).append(predict.seconds)
        if not launched:
            latencies.append((preset, *latency(model)))
    if not distributed.is_first():
        return
    columns = [f"{distributed.world()[1]} processes"] if launched else ["1 thread", "2", "Ratio"]
    print_header("Work", *columns)
    for name, times in rows.items():
        ratio = [] if launched else [f"{times[0] / times[1]:.2f}×"]
        print_row(name, *(f"{seconds:.1f} s" for seconds in times), *ratio)
    if latencies:
        print_header("Preset", "One predict", "First explain", "Later explains")
    for preset, *times in latencies:
        print_row(preset, *(f"{seconds * 1e3:.0f} ms" for seconds in times))


def latency(model: PoLo) -> tuple[float, float, float]:
    best = int(model.predict("Sorafenib").index[0, 0])
    with measured() as first:
        model.explain("Sorafenib", best)
    predict = median_seconds(lambda: model.predict("Sorafenib"), 21)
    return predict, first.seconds, median_seconds(lambda: model.explain("Sorafenib", best))


if __name__ == "__main__":
    main()
