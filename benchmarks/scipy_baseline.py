"""Degree-weighted path counts with a linear ranker on Hetionet, in SciPy alone.

It shares no code with torch_polo. It counts every metapath of up to three steps from compounds to
diseases, with each training edge hidden from its own features, and fits a softmax with L2.
`BareRanker` does the same for diseases or compounds that have no treatment at all.
"""

from collections.abc import Iterator, Sequence
from itertools import takewhile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import expit, log_softmax, logsumexp, softmax

SYMMETRIC = {"CrC", "DrD", "GcG", "GiG"}
TARGET = "CtD"
PENALTIES = [1.0, 3.0, 10.0, 30.0, 100.0]
BARE_PENALTIES = [300.0, 100.0, 30.0, 10.0, 3.0]  # each fit starts from the one before
INNER_FOLDS = 3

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


class BareRanker:
    """Ranks compounds for diseases with no treatment, or diseases for such compounds.

    Each training source has all its treatments hidden from its own features. The penalty is chosen
    by cross-validation over the training sources.
    """

    def __init__(self, folder: Path, source: str, pairs: Sequence[Pair]) -> None:
        """`source` is "Disease" or "Compound". Only the sources in `pairs` can be asked about."""
        self.net, self.turned = PathCountRanker(folder), source == "Disease"
        self.source, self.target = source, f"_{TARGET}" if self.turned else TARGET
        paths = [self._oriented(path) for path in self.net.metapaths()]
        self.paths = [path for path in paths if path[0] != self.target]  # the others count 0
        self.sources = np.flatnonzero(self._table(pairs).any(1))
        # What comes before a metapath's first treats step is the same in every fold.
        self.fixed = [
            tuple(takewhile(lambda step: step.lstrip("_") != TARGET, path)) for path in self.paths
        ]
        self.cached = {prefix: self._count(prefix) for prefix in set(self.fixed)}

    def ranks(self, train: Sequence[Pair], test: Sequence[Pair]) -> tuple[np.ndarray, np.ndarray]:
        """Fits on `train`. Returns the filtered ranks of `test`, and those by popularity."""
        known, true = self._table(train), self._table(test)[self.sources]
        x = np.stack([self._counts(row, known) for row in range(len(self.sources))])
        known = known[self.sources]
        seen, popularity = known.any(1), known.sum(0) - known
        # A count's unit is its mean where it is not zero. The plain mean costs about .015 of MRR.
        unit = x[seen].sum((0, 1)) / np.maximum(np.count_nonzero(x[seen], axis=(0, 1)), 1)
        prior = np.stack([np.log1p(popularity), popularity > 0], axis=2)
        x = np.arcsinh(x / np.maximum(unit, 1e-12))
        x = np.concatenate([x, prior], axis=2, dtype=np.float32)
        x -= x.mean(1, keepdims=True)  # changes no ranking, and the solver needs fewer steps
        score = x @ self._fit(x[seen], known[seen])
        source, answer = self._index(test)
        row = np.searchsorted(self.sources, source)
        return _ranks(score, true, row, answer), _ranks(popularity, true, row, answer)

    def _fit(self, x: np.ndarray, true: np.ndarray) -> np.ndarray:
        quality = np.zeros(len(BARE_PENALTIES))
        for fold in range(INNER_FOLDS):
            held, weight = np.arange(len(x)) % INNER_FOLDS == fold, np.zeros(x.shape[2])
            for i, penalty in enumerate(BARE_PENALTIES):
                weight = _answer_set_fit(x[~held], true[~held], penalty, weight)
                quality[i] += (
                    1 / _ranks(x[held] @ weight, true[held], *true[held].nonzero())
                ).sum()
        self.penalty = BARE_PENALTIES[int(quality.argmax())]
        return _answer_set_fit(x, true, self.penalty, np.zeros(x.shape[2]))

    def _count(self, path: Metapath) -> np.ndarray:
        """[sources, nodes]: the damped counts of a metapath with no treats step."""
        size = len(self.net.ids[self.source])
        product = start = sparse.eye_array(size, format="csr")[self.sources]
        for step in path:
            product = product @ self.net.steps[step]
            if self.net.ends[step][1] == self.source:  # no way back through the source
                product = product - product.multiply(start)
        return product.toarray().astype(np.float32)

    def _counts(self, row: int, known: np.ndarray) -> np.ndarray:
        """[candidates, metapaths] for one source, without any treatment of its own."""
        visible = known.copy()
        visible[self.sources[row]] = False
        treats = damp(sparse.csr_array(visible, dtype=float))
        steps = self.net.steps | {self.target: treats, self._inverse(self.target): treats.T}
        columns = []
        for path, prefix in zip(self.paths, self.fixed):
            count = self.cached[prefix][row]
            for step in path[len(prefix) :]:
                count = steps[step].T @ count
            columns.append(count)
        return np.stack(columns, axis=1, dtype=np.float32)

    def _index(self, pairs: Sequence[Pair]) -> tuple[np.ndarray, ...]:
        return self.net.index(pairs)[:: -1 if self.turned else 1]

    def _table(self, pairs: Sequence[Pair]) -> np.ndarray:
        table = self.net.known(np.arange(len(self.net.ids["Compound"])), pairs)
        return table.T if self.turned else table

    def _oriented(self, path: Metapath) -> Metapath:
        return tuple(map(self._inverse, path[::-1])) if self.turned else path

    @staticmethod
    def _inverse(step: str) -> str:
        return step if step in SYMMETRIC else step[1:] if step[0] == "_" else f"_{step}"


def _ranks(score: np.ndarray, true: np.ndarray, row: np.ndarray, answer: np.ndarray) -> np.ndarray:
    """Filtered ranks in [sources, candidates] scores; ties take the mean."""
    own, others, rival = score[row, answer, None], score[row], ~true[row]
    return 1 + (rival & (others > own)).sum(1) + (rival & (others == own)).sum(1) / 2


def _answer_set_fit(
    x: np.ndarray, true: np.ndarray, penalty: float, start: np.ndarray
) -> np.ndarray:
    """A softmax for each true pair, over its answer and the source's wrong candidates."""
    flat, row = x.reshape(-1, x.shape[2]), true.nonzero()[0]

    def objective(weight: np.ndarray) -> tuple[float, np.ndarray]:
        score = (flat @ weight.astype(flat.dtype)).reshape(true.shape).astype(float)
        wrong = np.where(true, -np.inf, score)
        margin = logsumexp(wrong, axis=1)[row] - score[true]
        error = softmax(wrong, axis=1) * np.bincount(row, expit(margin))[:, None]
        error[true] = -expit(margin)
        loss = np.logaddexp(0, margin).sum() + penalty * weight @ weight / 2
        return loss, error.ravel().astype(flat.dtype) @ flat + penalty * weight

    return minimize(objective, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-6}).x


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
