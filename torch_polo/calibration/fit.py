"""Fits the calibration: held-out edges against a weighted sample of all pairs without an edge."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo import distributed
from torch_polo.calibration.curve import COLUMNS, KNOT_QUANTILES, Calibration, pieces
from torch_polo.calibration.ends import End
from torch_polo.calibration.non_edges import sample_non_edges
from torch_polo.calibration.regression import Prior, influence, regress
from torch_polo.calibration.search import Search
from torch_polo.graph import Triples
from torch_polo.nn.queries import Queries
from torch_polo.ops.segments import group_rows
from torch_polo.training.run import Allowance, Run
from torch_polo.training.split import Split
from torch_polo.walk.overlap import side_by_side

# How many held-out edges are scored.
_MAX_EDGES = 16_384
_USUAL_EDGES = 512
_TRAINING_QUERIES_PER_EDGE = 256  # a larger graph gets more, so this takes about a tenth of a fit
_MIN_EDGES = 32  # however little time there is
_EDGES_PER_STEP = 32  # so that `max_steps` bounds this work too
# The sample of non-edges has a query for each held-out edge. On codex_m it takes about six to
# make its error half of theirs, which only a thorough fit has the time for.
_MIN_QUERIES, _THOROUGH_QUERIES = 128, 6
# Where so few queries make up the whole matrix, its likely pairs are a large part of them, and a
# larger sample is cheap.
_SMALL_MATRIX, _QUERIES_IF_SMALL = 16_384, 4
_MAX_TIME = 0.1  # the share of `max_time` that the calibration may take
_EDGES_TIME = 0.35  # the share of that which the held-out edges may take
_RELATION_SPREAD = 0.3  # the prior standard deviation of a relation's offset
# The link flattens at the top, since even a sure edge is only one of all those that the graph
# lacks. These were chosen with the knots; see `_link_prior`.
_CEILING, _LEAST_SLOPE = 0.4, 0.05
_FIRST_SLOPE = 1.0, 0.3, _LEAST_SLOPE  # a prior as mean, standard deviation and lower bound
_INTERCEPT = 0.0, 100.0, -torch.inf


class _Rows(NamedTuple):
    """``n`` pairs, as the regression takes them."""

    x: Tensor  # [n, columns]
    row: Tensor  # [n]: the place of each one's offset
    weight: Tensor  # [n]: how many pairs it stands for


@torch.no_grad()
def calibrate(
    calibration: Calibration,
    search: Search,
    folds: Sequence[Search],
    split: Split,
    run: Run,
    thorough: bool,
) -> None:
    """Fit it on the split's validation edges, within the time that the run has left.

    A ranker that was fitted on an edge scores it too well. So ``folds[i]``, which was fitted
    without fold ``i``, scores that fold's edges, and a fold with no such search is left out. If
    there are no ``folds``, ``search`` scores every edge.

    Of many edges only a sample is scored, unless the fit is ``thorough`` or has a time to fill.
    """
    edges, time = _held_out(search, split), run.allowance(0.9)
    total = len(edges)
    if folds:
        edges = edges[Queries(*edges.T).fold() < len(folds)]
    most = min(_MAX_EDGES, len(edges))
    if run.max_time is not None:
        time = replace(time, seconds=min(time.seconds, _MAX_TIME * run.max_time))
    elif not thorough:
        most = min(most, max(_USUAL_EDGES, split.train.size // _TRAINING_QUERIES_PER_EDGE))
    if run.max_steps is not None:
        most = min(most, max(_MIN_EDGES, run.max_steps * _EDGES_PER_STEP))
    low, high = search.graph.answer_range(calibration.relations)
    is_small = run.max_steps is None and (high - low).sum() <= _SMALL_MATRIX
    per_edge = _THOROUGH_QUERIES if thorough else _QUERIES_IF_SMALL if is_small else 1
    held_out = partial(_score_edges, calibration, folds or [search], edges[:most], time)

    def non_edges(done: int) -> _Rows:
        size = max(_MIN_QUERIES, len(calibration.relations), done * per_edge)
        if (used := time.used()) > 0:  # a sampled query costs about two held-out edges
            size = min(size, max(_MIN_EDGES, int(done * (1 - used) / used / 2)))
        relation, tail, head, weight = sample_non_edges(
            search, calibration.relations, split.known, size, run.generator("calibration")
        )
        return _rows(calibration, relation, tail, head)._replace(weight=weight.cpu())

    if run.max_time is None:
        false, true = side_by_side([partial(non_edges, most), held_out], edges.device)
    else:
        true = held_out()
        false = non_edges(len(true.x))
    done = len(true.x)
    # An edge that was scored counts once, so that the prior has its due against them.
    x, row, weight = map(torch.cat, zip(true, false._replace(weight=false.weight * done / total)))
    _solve(calibration, x, row, (torch.arange(len(x)) < done).to(x), weight)
    calibration.share.fill_(total / calibration.num_edges(search.graph.csr))
    calibration.left_out.fill_(1 - done / min(total, _MAX_EDGES))
    distributed.copy_from_first(calibration.buffers())
    calibration.is_fitted = True


def _held_out(search: Search, split: Split) -> Tensor:
    """``[n, 3]``: each validation edge once, in random order."""
    graph = search.graph
    source, relation, answer = split.val.triples().T
    inverse = graph.csr.inverse[relation]
    turn = (inverse < relation) | ((inverse == relation) & (answer < source))
    edges = torch.stack([answer, inverse, source]).where(turn, split.val.triples().T)
    return edges.T[group_rows(*edges)[1].sort().values]


def _score_edges(
    calibration: Calibration, folds: Sequence[Search], edges: Tensor, time: Allowance
) -> _Rows:
    """As many of the ``[n, 3]`` edges as there is time for, each by the search of its fold."""

    def score(search: Search, part: Tensor) -> _Rows:
        pairs = Triples(*part.T)
        return _rows(calibration, pairs.rel, *search.ends(pairs))

    found, done = [], 0
    count = len(edges) if time.seconds == math.inf else min(len(edges), _MIN_EDGES)
    while count > done // 10:
        part = edges[done : done + count]
        fold = Queries(*part.T).fold() % len(folds)
        tasks = [partial(score, search, part[fold == i]) for i, search in enumerate(folds)]
        found += side_by_side(tasks, edges.device)
        done += count
        # With a deadline, the parts grow as far as the speed so far allows.
        room = done * (_EDGES_TIME / max(time.used(), 1e-9) - 1)
        count = min(len(edges) - done, 4 * done, int(room))
    return _Rows(*map(torch.cat, zip(*found)))


def _rows(calibration: Calibration, relation: Tensor, tail: End, head: End) -> _Rows:
    x = torch.stack(list(calibration.columns(relation, tail, head)), dim=1).cpu().double()
    return _Rows(x, calibration.row(relation).cpu(), x.new_ones(len(x)))


def _solve(calibration: Calibration, x: Tensor, row: Tensor, label: Tensor, weight: Tensor) -> None:
    """The columns' weights first, and then the link, with knots at the edges' quantiles."""
    one = x.new_ones(len(x), 1)
    priors = [(mean, sd, 0.0 if rises else -torch.inf) for mean, sd, rises in COLUMNS.values()]
    spread = x.new_full(calibration.offset.shape, _RELATION_SPREAD)
    prior = Prior(*x.new_tensor([*priors, _INTERCEPT]).T)
    x = torch.cat([x.T, one.T]).T  # stored by column, for speed
    w, offset = regress(x, label, weight, prior, row, spread)
    stands_for, weight = weight, weight * _trust(label, weight, (x @ w + offset[row]).sigmoid())
    w, offset = regress(x, label, weight, prior, row, spread, (w, offset))
    total = x @ w + offset[row]
    # The edges that are still missing were among the non-edges of that fit. So the link sees each
    # held-out edge where it would have stood as one of them. And it sees a sampled non-edge where
    # the pairs that it stands for do, since they had no part in the fit.
    unseen = 1 - 1 / stands_for.clamp(min=1)
    total += (unseen * total.sigmoid() - label) * influence(x, weight, prior, row, spread, w, total)
    knots = total[label == 1].quantile(x.new_tensor(KNOT_QUANTILES))
    basis = torch.stack([*pieces(total, knots), one[:, 0]]).T
    link, shift = regress(
        basis, label, weight, _link_prior(knots), torch.zeros_like(row), spread[:1]
    )
    calibration.weight.copy_(w[:-1])
    calibration.offset.copy_(offset + w[-1])
    calibration.knots, calibration.slopes = (t.to(calibration.level) for t in (knots, link[:-1]))
    calibration.level.copy_(link[-1] + shift[0])


def _link_prior(knots: Tensor) -> Prior:
    """After a knot of probability ``p``, the slope is about ``1 - p / _CEILING``."""
    means = (1 - knots.sigmoid() / _CEILING).clamp(min=_LEAST_SLOPE).tolist()
    later = [(mean, 0.2 + 0.4 * mean, _LEAST_SLOPE) for mean in means]
    return Prior(*knots.new_tensor([_FIRST_SLOPE, *later, _INTERCEPT]).T)


def _trust(label: Tensor, weight: Tensor, p: Tensor) -> Tensor:
    """The gradient's variance if every non-edge were scored, over its variance with this sample.

    Scaling the likelihood by it keeps the fit from learning the gaps of a small sample.
    """
    exact = weight * (label - p).square()
    return exact.sum() / (exact * weight.clamp(min=1)).sum()
