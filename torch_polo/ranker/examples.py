"""Gathers the evidence on queries with known answers, for the ranker to be fitted on."""

from collections.abc import Callable, Collection, Sequence
from contextlib import closing
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo import distributed
from torch_polo.evidence.gather import Findings
from torch_polo.nn.queries import Queries
from torch_polo.ops import CSR, find_edges
from torch_polo.ops.lookup import is_hidden, total_degrees
from torch_polo.ops.random import mix, systematic_sample
from torch_polo.ops.rows import add_rows
from torch_polo.ops.segments import lexsort, segment_logsumexp, segment_sum, to_ptr, weighted_runs
from torch_polo.ops.sparse_product import sparse_product_backward
from torch_polo.ranker.ranker import CASES, Features, Ranker
from torch_polo.training.run import Allowance, Run
from torch_polo.walk.batches import batches
from torch_polo.walk.overlap import overlapped

_MAX_BYTES = 0.6e9  # of evidence that is held for one set of queries
_SORTED_QUERIES, _RUN = 4096, 32  # see `_in_runs`
_DIVIDED = 4  # batches that are divided together, so that their few long lists share one
# See `thin`.
_DRAWS, _LEAST_CHANCE = 48, 1 / 12


class Examples(NamedTuple):
    """The answers and rivals of ``n`` queries, ``m`` in all. Each query has an answer there."""

    features: Features
    sizes: Tensor  # [n]: each query's number of candidates
    fold: Tensor  # [n]
    answer: Tensor  # [m] bool
    times: Tensor  # [m]: how many candidates each stands for; 0 for one that is left out
    has_rule: Tensor  # [m] bool: those that pruned ranking keeps
    asked: int  # the number of queries, with those that were dropped
    apart: int = 0  # further queries, whose answers have no edges and are left to another fit

    @property
    def query(self) -> Tensor:
        """``[m]``: each candidate's query."""
        return torch.repeat_interleave(self.sizes)

    def only(self, kept: Tensor) -> "Examples":
        """Without the answers and rivals outside a mask."""
        return self._replace(answer=self.answer & kept, times=self.times * kept)


def in_batches(
    queries: Queries, size: int, divide: Callable[[Queries], list[Tensor]], run: Run
) -> list[Queries]:
    """Batches of at most ``size``. ``divide`` groups the queries that may share one."""
    grow = run.max_time is not None
    parts = batches(queries.size, _DIVIDED * size, queries.source.device, grow)
    groups = map((queries if grow else _in_runs(queries)).select, parts)
    return [own.select(i) for own in groups for alike in divide(own) for i in alike.split(size)]


def collect(
    work: Callable[[Queries], Examples],
    sets: Sequence[list[Queries]],
    device: torch.device,
    run: Run,
    time: Allowance,
) -> list[Examples]:
    """Do ``work`` on the batches of each set, until they, the time or the set's memory run out.

    The sets form one stream, so that no lane waits for the end of one. Each process keeps its own
    share of the examples.
    """
    parts = [part for own in sets for part in own]
    owner = [place for place, own in enumerate(sets) for _ in own]
    found = overlapped(work, distributed.own_share(parts), device)
    examples: list[Examples] = []
    later: Sequence[list[Queries]] = []
    held, processes = [0] * len(sets), distributed.world()[1]
    with closing(found), run.bar("ranker", sum(part.size for part in parts), "query") as bar:
        for start in range(0, len(parts), processes):
            if start and time.used() >= 1:
                break
            if distributed.agree(held[owner[start]] > _MAX_BYTES):
                later = sets[owner[start] + 1 :]
                break
            if (part := next(found, None)) is not None:  # the last round may have none for us
                examples.append(part)
                held[owner[start]] += sum(tensor.nbytes for tensor in part.features)
            bar.update(sum(part.size for part in parts[start : start + processes]))
    return examples + (collect(work, later, device, run, time) if later else [])


def _in_runs(queries: Queries) -> Queries:
    """Runs of queries of one relation, which find its hubs in the cache.

    The runs come in a scrambled order, so that a list which memory cuts short is a fair sample.
    """
    place = torch.arange(queries.size, device=queries.source.device)
    stretch = place // _SORTED_QUERIES
    order = lexsort(stretch, queries.relation, queries.source)
    return queries.select(order[lexsort(stretch, mix(0, place // _RUN))])


def label(ranker: Ranker, found: Findings, known: CSR | None) -> Examples:
    """Tell answers from rivals, with features still raw. ``known`` answers are neither."""
    batch, device = found.batch, found.batch.candidates.device
    node, source, relation = batch.candidates, batch.source[:, None], batch.relation[:, None]
    csr, hidden = batch.graph.csr, batch.hidden[:, None]
    ranked = batch.rankable(any(kind.needs_no_path for kind in ranker.active))
    answer, bare = node == batch.queries.answer[:, None], batch.description.answers == 0
    if batch.queries.withheld is not None:
        answer |= is_hidden(csr, hidden, source, relation, node)
        # Where the answer was made bare, being bare would give it away.
        ranked &= bare | (hidden[..., 0] == source)
    # So would having no edge at all, if only hiding made it so.
    ranked &= (batch.description.degree > 0) | (total_degrees(csr, node.clamp(min=0)) == 0)
    apart = 0
    if ranker.places_edgeless:
        # Their weights are fitted apart, without the search. They compete only where one of them
        # is the answer, or a library of new nodes would look like so many wrong answers.
        own = batch.queries.answer[:, None]
        is_new = batch.graph.featured[own] & (total_degrees(csr, own) == 0)
        is_apart = not any(kind.is_search and kind.name in found.values for kind in ranker.kinds)
        ranked &= ~batch.edgeless | (is_new & is_apart)
        apart = 0 if is_apart else int(is_new.sum())
    if known is not None:
        ranked &= answer | (find_edges(known, source, relation, node) < 0)
    kept = (ranked & answer).any(1)
    ranked &= kept[:, None]
    # Within a query, candidates of one case stand together.
    query, _, place = torch.stack([ranked & ~bare, ranked & bare], dim=1).nonzero().unbind(1)
    index = query * node.size(1) + place
    times = torch.ones(node.size(1), device=device) if found.times is None else found.times
    return Examples(
        features=ranker.raw_features(found, index),
        sizes=ranked.sum(1)[kept],
        fold=batch.queries.fold()[kept],
        answer=answer.flatten()[index],
        times=times.float()[place],
        has_rule=batch.has_rule.flatten()[index],
        asked=len(node) - apart,
        apart=apart,
    )


def thin(part: Examples, score: Tensor) -> Examples:
    """A weighted sample of the rivals, for a fit that will change their ``[m]`` scores little.

    A rival with the softmax share ``p`` is kept with the chance ``48 p + 1 / 12``, by systematic
    sampling. Answers all stay, and so does what pruned ranking keeps.
    """
    query, size = part.query, len(part.sizes)
    logit = score.masked_fill(part.answer, -1e30)
    share = (logit - segment_logsumexp(logit, query, size)[query]).exp()
    chance = (_DRAWS * share + _LEAST_CHANCE).clamp(max=1)
    chance = chance.masked_fill(part.answer | part.has_rule, 1).double()
    index = systematic_sample(chance, 0.0).nonzero()[:, 0]
    return part._replace(
        features=part.features.select(index),
        sizes=query[index].bincount(minlength=size),
        answer=part.answer[index],
        times=part.times[index] / chance[index].float(),
        has_rule=part.has_rule[index],
    )


def choose_scale(ranker: Ranker, examples: list[Examples], names: Collection[str]) -> None:
    """Measure the counts of these kinds against their mean, where they are not zero."""
    kinds = [kind for kind in ranker.count_kinds if kind.name in names]
    if not kinds:
        return
    size = ranker.scale[..., 0].numel()

    def measure(part: Examples) -> tuple[Tensor, Tensor]:
        features, each = part.features, torch.ones_like(part.times)
        column = features.column >> 2  # divides by CASES
        sums = sparse_product_backward(features.slot, column, features.value, each, size)
        return sums, column.bincount(minlength=size)[:, None]

    sums, count = (ranker.scale.new_zeros(size, n, dtype=torch.float32) for n in (2, 1))
    _add_up(measure, examples, sums, count)
    mean = (sums / count).nan_to_num(1).clamp(1e-30, 1e30).view_as(ranker.scale)
    for kind in kinds:
        ranker.scale[:, ranker.columns[kind.name]] = mean[:, ranker.columns[kind.name]]


def choose_centre(ranker: Ranker, examples: list[Examples], names: Collection[str]) -> None:
    """Measure the values of these kinds from their mean over the candidates, if they are centred.

    A relation with few queries leans towards the mean of all, which counts as one more query.
    """
    sums, counts = torch.zeros_like(ranker.centre), torch.zeros_like(ranker.centre[:, :1])

    def measure(part: Examples) -> tuple[Tensor, Tensor]:
        ptr, query = to_ptr(part.sizes), part.query
        share = part.times / segment_sum(part.times, query, len(part.sizes)).index_select(0, query)
        means = weighted_runs(part.features.dense, ptr, share)
        row = part.features.cell[ptr[:-1]] // CASES
        return add_rows(row, means, len(sums)), row.bincount(minlength=len(sums))[:, None]

    _add_up(measure, examples, sums, counts)
    mean = (sums + sums.sum(0) / counts.sum().clamp(min=1)) / (counts + 1)
    for kind in ranker.dense_kinds:
        if kind.centred and kind.name in names:
            ranker.centre[:, ranker.columns[kind.name]] = mean[:, ranker.columns[kind.name]]


def column_units(ranker: Ranker, examples: list[Examples]) -> Tensor:
    """``[columns]``: 1 over the root mean square of each column that is standardised, or else 1."""
    unit = torch.ones_like(ranker.centre[0], dtype=torch.float32)

    def measure(own: slice, part: Examples) -> tuple[Tensor, Tensor]:
        return part.times.double() @ part.features.dense[:, own].double().square(), part.times.sum()

    for kind in ranker.dense_kinds:
        if kind.standardised:
            own = ranker.columns[kind.name]
            squares, count = torch.zeros_like(unit[own]).double(), unit.new_zeros(1).double()
            _add_up(partial(measure, own), examples, squares, count)
            unit[own] = (count / squares).sqrt().where(squares > 1e-30, 0)
    return unit


def _add_up(
    measure: Callable[[Examples], Sequence[Tensor]], examples: list[Examples], *totals: Tensor
) -> None:
    """Add what is measured on each part of all processes' examples to the totals."""
    for found in overlapped(measure, examples, totals[0].device):
        for total, own in zip(totals, found):
            total += own
    distributed.add_up(*totals)
