"""Gathers the evidence on queries with known answers, for the ranker to be fitted on."""

from collections.abc import Callable, Collection
from contextlib import closing
from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo import distributed
from torch_polo.evidence.gather import Findings
from torch_polo.nn.queries import Queries
from torch_polo.ops import CSR, find_edges
from torch_polo.ops.lookup import is_hidden, total_degrees, visible_total_degrees
from torch_polo.ranker.ranker import CASES, Features, Ranker
from torch_polo.training.run import Allowance, Run
from torch_polo.walk.batches import batches
from torch_polo.walk.overlap import overlapped

_MAX_BYTES = 1.6e9  # of evidence that is held at once


class Examples(NamedTuple):
    """The evidence on those queries of a batch that have an answer among their candidates."""

    features: Features
    answer: Tensor  # [n, k] bool
    rival: Tensor  # [n, k] bool: the candidates that an answer should beat
    has_rule: Tensor  # [n, k] bool: those that pruned ranking keeps
    asked: int  # the batch's number of queries, with those that were dropped
    fold: Tensor | None = None  # [n]

    def pruned(self) -> "Examples":
        """Only the answers and rivals that a rule backs."""
        return self._replace(answer=self.answer & self.has_rule, rival=self.rival & self.has_rule)

    def outside(self, fold: int) -> "Examples":
        """Only the queries of the other folds."""
        assert self.fold is not None
        kept = self.fold != fold
        answer, rival, has_rule = self.answer[kept], self.rival[kept], self.has_rule[kept]
        return Examples(_rows(self.features, kept), answer, rival, has_rule, self.asked)


def collect(
    work: Callable[[Queries], list[Examples]],
    queries: Queries,
    size: int,
    run: Run,
    time: Allowance,
) -> list[Examples]:
    """Do ``work`` on batches of ``size``, until the queries, the time or the memory run out.

    Each process keeps its own share of the examples.
    """
    parts = batches(queries.size, size, queries.source.device, grow=run.max_time is not None)
    found = overlapped(lambda batch: work(queries.select(batch)), distributed.own_share(parts))
    examples: list[Examples] = []
    held, processes = 0, distributed.world()[1]
    with closing(found), run.bar("ranker", queries.size, "query") as bar:
        for start in range(0, len(parts), processes):
            if start and (time.used() >= 1 or distributed.agree(held > _MAX_BYTES)):
                break
            for part in next(found, []):  # in the last round, a process may have none
                examples.append(part)
                held += sum(tensor.nbytes for tensor in part.features)
            bar.update(sum(map(len, parts[start : start + processes])))
    return examples


def label(ranker: Ranker, found: Findings, known: CSR | None) -> Examples:
    """Tell answers from rivals, with features still raw. ``known`` answers are neither."""
    batch, features = found.batch, ranker.raw_features(found)
    node, source, relation = batch.candidates, batch.source[:, None], batch.relation[:, None]
    csr, hidden = batch.graph.csr, batch.hidden[:, None]
    ranked = batch.rankable(any(kind.needs_no_path for kind in ranker.active))
    answer = node == batch.queries.answer[:, None]
    if batch.queries.withheld is not None:
        answer |= is_hidden(csr, hidden, source, relation, node)
        # Where the answer was made bare, being bare would give it away.
        ranked &= features.bare_candidate | (hidden[..., 0] == source)
    # So would having no edge at all, if only hiding made it so.
    has_edge = total_degrees(csr, node.clamp(min=0)) > 0
    ranked &= ~has_edge | (visible_total_degrees(csr, node, hidden) > 0)
    answer, rival = ranked & answer, ranked & ~answer
    if known is not None:
        rival &= find_edges(known, source, relation, node) < 0
    kept = answer.any(1)
    fold = batch.queries.fold()[kept]
    return Examples(
        _rows(features, kept), answer[kept], rival[kept], batch.has_rule[kept], len(kept), fold
    )


def _rows(features: Features, kept: Tensor) -> Features:
    width = features.dense.size(2)
    query = features.slot // width
    entry = kept.index_select(0, query).nonzero()[:, 0]
    dropped_before = (~kept).cumsum(0).int()
    slot = features.slot - width * dropped_before.index_select(0, query)
    return Features(
        row=features.row[kept],
        bare_source=features.bare_source[kept],
        bare_candidate=features.bare_candidate[kept],
        dense=features.dense[kept],
        slot=slot.index_select(0, entry),
        column=features.column.index_select(0, entry),
        value=features.value.index_select(0, entry),
    )


def choose_scale(ranker: Ranker, examples: list[Examples], names: Collection[str]) -> None:
    """Measure the counts of these kinds against their mean, where they are not zero."""
    kinds = [kind for kind in ranker.count_kinds if kind.name in names]
    if not kinds:
        return
    sums = ranker.scale.new_zeros(3, ranker.scale[..., 0].numel(), dtype=torch.float32)
    for part in examples:
        column, value = part.features.column // CASES, part.features.value
        for total, values in zip(sums, (*value.unbind(1), value.new_ones(len(value)))):
            total.index_add_(0, column, values)
    distributed.add_up(sums)
    mean = (sums[:2] / sums[2]).nan_to_num(1).clamp(1e-30, 1e30).T.view_as(ranker.scale)
    for kind in kinds:
        ranker.scale[:, ranker.columns[kind.name]] = mean[:, ranker.columns[kind.name]]


def choose_centre(ranker: Ranker, examples: list[Examples], names: Collection[str]) -> None:
    """Measure the values of these kinds from their mean over the candidates, if they are centred.

    A relation with few queries leans towards the mean of all, which counts as one more query.
    """
    sums, counts = torch.zeros_like(ranker.centre), torch.zeros_like(ranker.centre[:, :1])
    for part in examples:
        row, dense, listed = part.features.row, part.features.dense, part.answer | part.rival
        share = listed.to(dense) / listed.sum(1, keepdim=True)
        sums.index_add_(0, row, (dense * share[:, None]).sum(2).to(sums))
        counts += row.bincount(minlength=len(counts))[:, None]
    distributed.add_up(sums, counts)
    mean = (sums + sums.sum(0) / counts.sum().clamp(min=1)) / (counts + 1)
    for kind in ranker.dense_kinds:
        if kind.centred and kind.name in names:
            ranker.centre[:, ranker.columns[kind.name]] = mean[:, ranker.columns[kind.name]]


def column_units(ranker: Ranker, examples: list[Examples]) -> Tensor:
    """``[columns]``: 1 over the root mean square of each column that is standardised, or else 1."""
    unit = torch.ones_like(ranker.centre[0], dtype=torch.float32)
    for kind in ranker.dense_kinds:
        if kind.standardised:
            own = ranker.columns[kind.name]
            squares, count = torch.zeros_like(unit[own]).double(), unit.new_zeros(1).double()
            for part in examples:
                values = part.features.dense[:, own].mT[part.answer | part.rival].double()
                squares += values.square().sum(0)
                count += len(values)
            distributed.add_up(squares, count)
            unit[own] = (count / squares).sqrt().where(squares > 1e-30, 0)
    return unit
