"""Filtered test MRR on the standard graphs, with the time and memory of the fit.

Usage: python benchmarks/knowledge_graphs.py NAME ... [name=value ...] [--preset paper]

The default preset gets no rules; the paper's gets the published rule files. A name that ends in
`_ind` is fitted on the graph without that ending, and tested on its new entities.
"""

import argparse

from harness import load, measured, parse_options, print_header, print_row

from torch_polo import PoLo


def run(name: str, args: argparse.Namespace) -> None:
    source = name.removesuffix("_ind")
    task, paper = load(source), args.preset != "default"
    options = parse_options([word for word in args.words if "=" in word])
    with measured() as whole:
        with measured() as fit:
            rules = task.rules if paper else None
            model = PoLo(
                task.data,
                task.target,
                rules,
                preset=args.preset,
                inductive=source != name,
                seed=args.seed,
                **options,
            )
            model.fit(val=task.val, max_time=args.max_time, progress=False)
        if source != name:
            task = load(name)
            model = model.with_graph(task.data)
        results = [
            model.evaluate(
                task.test, known=[task.val], direction=side, pruned=paper, progress=False
            )
            for side in ("tail", "head")
        ]
    tail, head = results
    both = [f"{(tail[key] + head[key]) / 2:.3f}" for key in ("mrr", "hits@1", "hits@10")]
    hits = f"{tail.hits_at_1:.3f}", f"{tail.hits_at_10:.3f}"
    cost = f"{fit.seconds:.0f} s", f"{whole.gigabytes:.1f} GB"
    print_row(
        name,
        model.options.max_hops,
        f"{tail.mrr:.4f} ± {tail.stderr['mrr']:.3f}",
        *hits,
        *both,
        *cost,
    )
    if args.save:
        model.save(f"{args.save}/{name}-{args.preset}.polo")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="+", help="data sets, and model options as name=value")
    parser.add_argument("--preset", default="default")
    parser.add_argument("--max-time", type=float)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--save", help="a folder for the fitted models")
    args = parser.parse_args()
    metrics = [f"{side} {m}" for side in ("Tail", "Both") for m in ("MRR", "Hits@1", "Hits@10")]
    print_header("Graph", "Hops", *metrics, "Fit", "Peak")
    for name in args.words:
        if "=" not in name:
            run(name, args)


if __name__ == "__main__":
    main()
