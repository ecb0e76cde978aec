"""What node features add: on WN18RR with its glosses, for nodes with no edges, and as noise.

Usage: python benchmarks/features.py [text] [new] [noise] [search] [--seeds 3] [--max-steps N]

`text` needs the extra of that name, and `search` the extra `neighbours`.
"""

import argparse
import gzip
import hashlib
import os
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from harness import DATA, Task, load, print_header, print_row
from torch import Tensor
from torch.nn.functional import normalize
from torch_geometric.data import HeteroData

from torch_polo import PoLo
from torch_polo.nn.nearest import nearest

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
TREATS = "Drug", "treats", "Disease"
DRUGS, OLD, DISEASES = 1200, 900, 200  # the drugs after the old ones are new
SHAPES = "clusters", "latent", "fingerprints"


def encode(texts: list[str]) -> Tensor:
    """The texts' vectors, from the cache that the tutorial shares if they are there."""
    key = hashlib.sha256("\n".join([ENCODER, *texts]).encode()).hexdigest()[:16]
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "torch_polo")
    path = cache / f"text-{key}.npy"
    if not path.exists():
        from sentence_transformers import SentenceTransformer

        cache.mkdir(parents=True, exist_ok=True)
        np.save(path, SentenceTransformer(ENCODER).encode(texts, batch_size=64))
    return torch.from_numpy(np.load(path))


def wn18rr_with_text() -> tuple[Task, HeteroData]:
    """The task, and its graph with the nodes that only held-out edges name added."""
    task = load("wn18rr")
    with gzip.open(DATA / "text/wn18rr.tsv.gz", "rt", encoding="utf-8") as file:
        glosses = dict(line.rstrip("\n").split("\t") for line in file)
    vectors, row = encode(list(glosses.values())), {node: i for i, node in enumerate(glosses)}
    whole = task.data.clone()
    (nodes,), (every,) = task.data.node_stores, whole.node_stores
    every.node_id = [*nodes.node_id, *sorted(glosses.keys() - set(nodes.node_id))]
    every.num_nodes = len(every.node_id)
    every.x = vectors[[row[node] for node in every.node_id]]
    nodes.x = every.x[: nodes.num_nodes]
    return task, whole


def print_metrics(label: str, model: PoLo, task: Task) -> None:
    found = model.evaluate(task.test, known=[task.val], direction="both", progress=False)
    mrr = f"{found.mrr:.3f} ± {found.stderr['mrr']:.3f}"
    print_row(label, mrr, f"{found.hits_at_1:.3f}", f"{found.hits_at_10:.3f}")


def text(args: argparse.Namespace) -> None:
    task, whole = wn18rr_with_text()
    start = time.process_time()
    model = PoLo(task.data, inductive=True, seed=0)
    model.fit(val=task.val, max_steps=args.max_steps, max_time=args.max_time, progress=False)
    print(f"The fit took {time.process_time() - start:.0f} s of CPU time")
    if args.save:
        model.save(args.save)
    print_header("WN18RR, both directions", "MRR", "Hits@1", "Hits@10")
    print_metrics("The training graph's nodes", model, task)
    print_metrics("All nodes", model.with_graph(whole), task)


def generate(shape: str, seed: int) -> tuple[Tensor, Tensor | None, Tensor]:
    """The drugs' features, any of the diseases, and `[DRUGS, DISEASES]` edges that follow them."""
    torch.manual_seed(seed)
    family, disease_x = torch.randint(40, (DRUGS,)), None
    if shape == "latent":  # both ends show the same 6 factors, each in features of its own
        drug, disease = torch.randn(DRUGS, 6), torch.randn(DISEASES, 6)
        affinity = -2 * torch.cdist(drug, disease).square()
        x = drug @ torch.randn(6, 32) + torch.randn(DRUGS, 32)
        disease_x = disease @ torch.randn(6, 12) + torch.randn(DISEASES, 12)
    else:  # a family of drugs shares its diseases
        affinity = 3 * torch.randn(40, DISEASES)[family]
        if shape == "clusters":
            x = torch.randn(40, 32)[family] + torch.randn(DRUGS, 32)
        else:
            shared = (torch.rand(40, 2048) < 0.02)[family] & (torch.rand(DRUGS, 2048) < 0.5)
            x = (shared | (torch.rand(DRUGS, 2048) < 0.01)).float()
    # Edges are independent: if each drug had as many, having fewer would give an answer away.
    return x, disease_x, torch.poisson(6 * affinity.softmax(1)).clamp(max=1)


def graph_of(x: Tensor | None, disease_x: Tensor | None, edges: Tensor) -> HeteroData:
    data = HeteroData()
    for kind, features, count in zip(("Drug", "Disease"), (x, disease_x), edges.shape):
        data[kind].num_nodes = count
        if features is not None:
            data[kind].x = features
    data[TREATS].edge_index = edges.nonzero().T
    return data


def mrr(score: Tensor, true: Tensor) -> float:
    """The filtered MRR of each row's true columns. Ties take the mean rank."""
    row, column = true.nonzero().T
    own, rivals = score[row, column, None], score[row].masked_fill(true[row] > 0, torch.nan)
    rank = 1 + (rivals > own).sum(1) + (rivals == own).sum(1) / 2
    return float((own[:, 0].isfinite() / rank).mean())


def votes(x: Tensor, edges: Tensor) -> Iterator[Tensor]:
    """The baseline for several k: the k nearest other old drugs vote for their diseases."""
    x = normalize(x - x[:OLD].mean(0))
    for k in 5, 10, 20, 40, 80:
        cosine, index = (x @ x[:OLD].T).fill_diagonal_(-1).topk(k)
        yield (cosine[..., None] * edges[index]).sum(1).masked_fill(edges > 0, -torch.inf)


def scores(model: PoLo, count: int, answers: int, direction: str) -> Tensor:
    """`[count, answers]`: what `predict` gives the first sources, and -inf for the rest."""
    found = model.predict(range(count), k=None, direction=direction, progress=False)
    table = torch.full((count, answers + 1), -torch.inf)
    return table.scatter_(1, found.index % (answers + 1), found.score)[:, :-1]


def new(args: argparse.Namespace) -> None:
    """New drugs join through `with_graph`. The baseline gets its best k on the test edges."""
    print_header("Features", "A new drug as", "Model MRR", "Nearest neighbours", "Ratio")
    roles = "source", "candidate, among the new", "candidate, among all"
    for shape in args.shapes:
        figures = []
        for seed in range(args.first_seed, args.first_seed + args.seeds):
            x, disease_x, edges = generate(shape, seed)
            data = graph_of(x[:OLD], disease_x, edges[:OLD])
            model = PoLo(data, inductive=True, max_hops=3, seed=seed)
            model.fit(max_steps=args.max_steps, progress=False)
            known = edges * (torch.arange(DRUGS) < OLD)[:, None]
            model, true = model.with_graph(graph_of(x, disease_x, known)), edges - known
            own = scores(model, DRUGS, DISEASES, "tail"), scores(model, DISEASES, DRUGS, "head")
            rivals = [by_role(score, score.T, true) for score in votes(x, known)]
            figures.append([by_role(*own, true), np.max(rivals, axis=0)])
        for role, ours, theirs in zip(roles, *np.mean(figures, axis=0)):
            print_row(shape, role, f"{ours:.3f}", f"{theirs:.3f}", f"{ours / theirs:.2f}")


def by_role(tails: Tensor, heads: Tensor, true: Tensor) -> list[float]:
    return [mrr(tails, true), mrr(heads[:, OLD:], true[OLD:].T), mrr(heads, true.T)]


def noise(args: argparse.Namespace) -> None:
    print_header("Graph", "MRR without features", "With noise", "Difference")
    for name in args.graphs:
        pairs = []
        for seed in range(args.first_seed, args.first_seed + args.seeds):
            task, ranks = load(name), []
            for has_noise in False, True:
                for nodes in task.data.node_stores if has_noise else ():
                    generator = torch.Generator().manual_seed(seed)
                    nodes.x = torch.randn(nodes.num_nodes, 64, generator=generator)
                model = PoLo(task.data, task.target, seed=seed)
                model.fit(val=task.val, max_steps=args.max_steps, progress=False)
                found = model.evaluate(
                    task.test, known=[task.val], direction="both", progress=False
                )
                ranks.append(found.ranks.reciprocal())
            pairs.append(torch.stack(ranks))
        without, noisy = torch.stack(pairs).mean(0)
        change = noisy - without
        difference = f"{change.mean():+.3f} ± {change.std() / len(change) ** 0.5:.3f}"
        print_row(name, f"{without.mean():.3f}", f"{noisy.mean():.3f}", difference)


def search(args: argparse.Namespace) -> None:
    """64 features that show 12 factors."""
    print_header("Nodes", "CPU time for 32 neighbours each", "Share of the exact ones")
    for count in 20_000, 40_000, 160_000:
        torch.manual_seed(0)
        x = normalize(torch.randn(count, 12) @ torch.randn(12, 64) + torch.randn(count, 64))
        start = time.process_time()
        index, _ = nearest(x, torch.arange(count), 32)
        seconds = time.process_time() - start
        exact = (x[:500] @ x.T).topk(33).indices[:, 1:]
        recall = (exact[..., None] == index[:500, None]).any(2).float().mean()
        print_row(f"{count:,}", f"{seconds:.1f} s", f"{recall:.3f}")


def main() -> None:
    parts = {part.__name__: part for part in (text, new, noise, search)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}; all by default")
    parser.add_argument("--graphs", nargs="+", default=["umls", "fb237_v1", "wn18rr_v1"])
    parser.add_argument("--shapes", nargs="+", default=SHAPES, choices=SHAPES)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--max-steps", type=int)
    parser.add_argument("--max-time", type=float, help="for `text`")
    parser.add_argument("--save", help="a file for the model of `text`")
    args = parser.parse_args()
    for name in args.parts or parts:
        parts[name](args)


if __name__ == "__main__":
    main()
