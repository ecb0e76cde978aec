"""The default method's peak memory on Hetionet, on the back end that is in use.

Usage: TORCH_POLO_BACKEND=torch python benchmarks/memory.py [--steps 1]
"""

import argparse
import time

from harness import load, measured, print_header, print_row

from torch_polo import PoLo, backend


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1)
    args = parser.parse_args()
    task = load("hetionet")
    model = PoLo(task.data, task.target, seed=0)
    calls = {
        "fit": lambda: model.fit(val=task.val, max_steps=args.steps, progress=False),
        "evaluate": lambda: model.evaluate(task.test, known=[task.val], progress=False),
        "predict": lambda: model.predict(list(range(256))),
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
