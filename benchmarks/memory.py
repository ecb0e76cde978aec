"""The default method's peak memory on Hetionet, on the back end that is in use.

Usage: TORCH_POLO_BACKEND=torch python benchmarks/memory.py [--max-time 60] [--queries 32]

The PyTorch forms are slow on this graph, so the fit is cut short and few queries are asked. They
work in batches of bounded size, so more of either takes longer, but hardly more memory.
"""

import argparse
import time

from harness import load, measured, print_header, print_row

from torch_polo import PoLo, backend


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--max-time", type=float, default=60)
    parser.add_argument("--queries", type=int, default=32)
    args = parser.parse_args()
    task = load("hetionet")
    model = PoLo(task.data, task.target, seed=0)
    test = task.test["treats"].edge_index[:, : args.queries]
    calls = {
        "fit": lambda: model.fit(val=task.val, max_time=args.max_time, progress=False),
        "evaluate": lambda: model.evaluate(test, known=[task.val], progress=False),
        "predict": lambda: model.predict(list(range(args.queries))),
        "explain": lambda: model.explain("Sorafenib", "kidney cancer"),
    }
    print_header(f"Call, on {backend()}", "Peak memory", "CPU time")
    for name, call in calls.items():
        start = time.process_time()
        with measured() as cost:
            call()
        print_row(name, f"{cost.gigabytes:.2f} GB", f"{time.process_time() - start:.1f} s")


if __name__ == "__main__":
    main()
