"""Degree-weighted path counts with a linear ranker on Hetionet, in SciPy alone.

It shares no code with torch_polo. It counts every metapath of up to three steps from compounds to
diseases, with each training edge hidden from its own features, and fits a softmax with L2.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import log_softmax

SYMMETRIC = {"CrC", "DrD", "GcG", "GiG"}
TARGET = "CtD"
PENALTIES = [1.0, 3.0, 10.0, 30.0, 100.0]

Pair = tuple[str, str]
Metapath = tuple[str, ...]  # "_" marks an inverse


def read_pairs(path: Path) -> list[Pair]:
    rows = pd.read_csv(path, sep="\t", header=None, dtype=str)
    return [(head, tail) for head, relation, tail in rows.to_numpy() if relation == TARGET]


def damp(matrix: sparse.csr_array) -> sparse.csr_array:
    rows, columns = (np.maximum(matrix.sum(axis), 1) ** -0.5 for axis in (1, 0))
    return (sparse.diags_array(rows) @ matrix @ sparse.diags_array(columns)).tocsr()


class PathCountRanker:
    def __init__(self, folder: Path) -> None:
        nodes = pd.read_csv(folder / "hetionet-v1.0-nodes.tsv", sep="\t", dtype=str)
        edges = pd.read_csv(next(folder.glob("hetionet-v1.0-edges.sif*")), sep="\t", dtype=str)
        self.ids = {kind: pd.Index(group["id"]) for kind, group in nodes.groupby("kind")}
        self.steps: dict[str, sparse.csr_array] = {}
        self.ends: dict[str, tuple[str, str]] = {}
        for name, group in edges.groupby("metaedge"):
            self._add(name, group["source"].to_numpy(), group["target"].to_numpy())

    def set_treatments(self, pairs: Sequence[Pair]) -> None:
        self._add(TARGET, *np.array(pairs, dtype=object).T)

    def metapaths(self, prefix: Metapath = ()) -> Iterator[Metapath]:
        kind = self.ends[prefix[-1]][1] if prefix else "Compound"
        if kind == "Disease" and prefix != (TARGET,):
            yield prefix
        for step, (start, _) in self.ends.items():
            if start == kind and len(prefix) < 3:
                yield from self.metapaths((*prefix, step))

    def counts(self, compounds: np.ndarray, metapaths: Sequence[Metapath]) -> np.ndarray:
        """[compounds, diseases, metapaths]. Metapaths in order share their prefixes' products."""
        size = len(self.ids["Compound"])
        start = sparse.eye_array(size, format="csr")[compounds]
        result = np.empty((len(metapaths), len(compounds), len(self.ids["Disease"])), np.float32)
        products: dict[Metapath, sparse.csr_array] = {(): start}
        for column, metapath in enumerate(metapaths):
            products = {p: m for p, m in products.items() if p == metapath[: len(p)]}
            for length in range(1, len(metapath) + 1):
                if (prefix := metapath[:length]) not in products:
                    product = products[prefix[:-1]] @ self.steps[prefix[-1]]
                    if self.ends[prefix[-1]][1] == "Compound":  # no way back through the source
                        product = product - product.multiply(start)
                    products[prefix] = product
            result[column] = products[metapath].toarray()
        return result.transpose(1, 2, 0)

    def fit(self, train: Sequence[Pair], val: Sequence[Pair]) -> "PathCountRanker":
        self.train = list(train)
        self.set_treatments(train)
        self.paths = list(self.metapaths())
        compound, disease = self.index(train)
        distinct, which = np.unique(compound, return_inverse=True)
        counts = self.counts(distinct, self.paths)[which]
        uses = [i for i, path in enumerate(self.paths) if {TARGET, f"_{TARGET}"} & set(path)]
        for i in range(len(train)):
            self.set_treatments(self.train[:i] + self.train[i + 1 :])
            counts[i][:, uses] = self.counts(compound[i : i + 1], [self.paths[j] for j in uses])[0]
        self.set_treatments(train)
        self.mean = np.maximum(counts.mean((0, 1)), 1e-12)
        self.popularity = np.bincount(disease, minlength=counts.shape[1])
        own = np.eye(counts.shape[1])[disease]
        features = self._features(counts, self.popularity - own)
        rivals = ~self.known(compound, train) | (own > 0)

        val_features = self.features(val)
        fits = [_softmax_fit(features, disease, rivals, penalty) for penalty in PENALTIES]
        quality = [np.mean(1 / self.ranks(val_features @ w, val, [*train, *val])) for w in fits]
        self.weight = fits[int(np.argmax(quality))]
        return self

    def features(self, pairs: Sequence[Pair]) -> np.ndarray:
        counts = self.counts(self.index(pairs)[0], self.paths)
        return self._features(counts, np.broadcast_to(self.popularity, counts.shape[:2]))

    def ranks(self, score: np.ndarray, pairs: Sequence[Pair], true: Sequence[Pair]) -> np.ndarray:
        """Filtered ranks; ties take the mean."""
        compound, disease = self.index(pairs)
        own, rival = score[np.arange(len(pairs)), disease, None], ~self.known(compound, true)
        return 1 + (rival & (score > own)).sum(1) + (rival & (score == own)).sum(1) / 2

    def index(self, pairs: Sequence[Pair]) -> tuple[np.ndarray, np.ndarray]:
        heads, tails = zip(*pairs)
        return self.ids["Compound"].get_indexer(heads), self.ids["Disease"].get_indexer(tails)

    def known(self, compound: np.ndarray, true: Sequence[Pair]) -> np.ndarray:
        table = np.zeros((len(self.ids["Compound"]), len(self.ids["Disease"])), bool)
        table[self.index(true)] = True
        return table[compound]

    def _features(self, counts: np.ndarray, popularity: np.ndarray) -> np.ndarray:
        prior = np.log1p(popularity, dtype=np.float32)[..., None]
        return np.concatenate([np.arcsinh(counts / self.mean), prior], axis=2)

    def _add(self, name: str, heads: np.ndarray, tails: np.ndarray) -> None:
        kinds = heads[0].split("::")[0], tails[0].split("::")[0]
        index = self.ids[kinds[0]].get_indexer(heads), self.ids[kinds[1]].get_indexer(tails)
        shape = len(self.ids[kinds[0]]), len(self.ids[kinds[1]])
        matrix = sparse.csr_array((np.ones(len(heads)), index), shape=shape)
        if name in SYMMETRIC:
            matrix = matrix.maximum(matrix.T)
        self.steps[name], self.ends[name] = damp(matrix), kinds
        if name not in SYMMETRIC:
            self.steps[f"_{name}"], self.ends[f"_{name}"] = self.steps[name].T.tocsr(), kinds[::-1]


def _softmax_fit(
    x: np.ndarray, answer: np.ndarray, rivals: np.ndarray, penalty: float
) -> np.ndarray:
    flat, rows = x.reshape(-1, x.shape[2]), np.arange(len(x))

    def objective(weight: np.ndarray) -> tuple[float, np.ndarray]:
        score = (flat @ weight.astype(flat.dtype)).reshape(rivals.shape).astype(float)
        log_prob = log_softmax(np.where(rivals, score, -np.inf), axis=1)
        error = np.exp(log_prob)
        error[rows, answer] -= 1
        loss = -log_prob[rows, answer].sum() + penalty * weight @ weight / 2
        return loss, error.ravel().astype(flat.dtype) @ flat + penalty * weight

    return minimize(objective, np.zeros(x.shape[2]), jac=True, method="L-BFGS-B").x
