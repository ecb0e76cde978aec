"""Gathers the evidence on queries with known answers, for the ranker to be fitted on."""

from contextlib import closing
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from torch_polo import distributed
from torch_polo.nn.agent import Agent
from torch_polo.nn.queries import Queries
from torch_polo.nn.ranker import COLUMNS, Evidence, Ranker
from torch_polo.ops import CSR, find_edges
from torch_polo.training.run import Allowance, Run
from torch_polo.walk.evidence import Shortlist, gather_evidence
from torch_polo.walk.overlap import overlapped
from torch_polo.walk.search import batches

_MAX_BYTES = 1.6e9  # of evidence that is held at once


class Examples(NamedTuple):
    """The evidence on a batch of queries whose answer is among the candidates."""

    row: Tensor  # [n]
    answer: Tensor  # [n], the answer's column
    rival: Tensor  # [n, k]: whether the candidate takes part, the answer included
    dense: Tensor  # [n, columns, k]
    slot: Tensor  # [entries] int32
    metapath: Tensor  # [entries] int32
    value: Tensor  # [entries, 2]: raw counts until `rescale` has run


def collect(
    agent: Agent, queries: Queries, wanted: Shortlist, known: CSR | None, run: Run, time: Allowance
) -> list[Examples]:
    """Go on until the queries, the time or the memory run out. ``known`` answers are no rivals."""
    parts, size = batches(agent, queries.size, 2 * wanted.size), distributed.world()[1]

    def work(batch: Tensor) -> Examples:
        part = queries.select(batch)
        return _keep(part, gather_evidence(agent, part, wanted, False), known)

    found = overlapped(work, distributed.own_share(parts))
    examples: list[Examples] = []
    held = 0
    with closing(found), run.bar("ranker", queries.size, "query") as bar:
        for start in range(0, len(parts), size):
            if time.used() >= 1 or distributed.agree(held > _MAX_BYTES):
                break
            for part in islice(found, 1):  # in the last round, a process may have none
                examples.append(part)
                held += sum(tensor.nbytes for tensor in part)
            bar.update(sum(map(len, parts[start : start + size])))
    return [part for part in examples if len(part.row)]


def _keep(queries: Queries, evidence: Evidence, known: CSR | None) -> Examples:
    node, counts = evidence.candidates, evidence.counts
    is_answer, rival = (node == queries.answer[:, None]) & evidence.supported, evidence.supported
    if known is not None:
        other = find_edges(known, queries.source[:, None], queries.relation[:, None], node) >= 0
        rival = is_answer | (rival & ~other)
    found, width = is_answer.any(1), node.size(1)
    query = counts.slot // width
    kept = found[query].nonzero()[:, 0]
    slot = counts.slot + ((found.cumsum(0) - 1)[query] - query) * width
    return Examples(
        evidence.row[found],
        is_answer[found].byte().argmax(1),
        rival[found],
        evidence.dense[found].transpose(1, 2).contiguous(),
        slot.int()[kept],
        counts.metapath.int()[kept],
        Ranker.raw_features(counts)[kept],
    )


def choose_scale(ranker: Ranker, examples: list[Examples]) -> None:
    """Measure each metapath's counts against their mean, where they are not zero."""
    sums = ranker.scale.new_zeros(3, ranker.is_rule.numel())
    for part in examples:
        metapath = part.metapath.long()
        for total, values in zip(sums, (*part.value.unbind(1), None)):
            total += metapath.bincount(values, minlength=len(total))
    distributed.add_up(sums)
    mean = (sums[:2] / sums[2]).nan_to_num(1).clamp(1e-30, 1e30)
    ranker.scale.copy_(mean.T.view_as(ranker.scale))


def rescale(ranker: Ranker, examples: list[Examples]) -> None:
    """Turn raw counts into the ranker's features."""
    for part in examples:
        ranker.tame_(part.value, part.metapath)


def choose_centre(ranker: Ranker, examples: list[Examples]) -> None:
    """Measure the terms that every candidate has against their mean over the candidates.

    This shifts all of a query's scores alike. It makes a share read as for or against.
    """
    sums, counts = torch.zeros_like(ranker.centre), torch.zeros_like(ranker.centre[:, :1])
    for part in examples:
        share = part.rival.to(part.dense) / part.rival.sum(1, keepdim=True)
        sums.index_add_(0, part.row, (part.dense @ share[..., None])[..., 0].to(sums))
        counts += part.row.bincount(minlength=len(counts))[:, None]
    distributed.add_up(sums, counts)
    mean = (sums + sums.sum(0) / counts.sum().clamp(min=1)) / (counts + 1)
    for name in "walker", "prior", "embedding":
        ranker.centre[:, COLUMNS[name]] = mean[:, COLUMNS[name]]


def backed_by_rules(ranker: Ranker, part: Examples) -> Examples:
    """Keep only the rivals that a rule supports. A query whose answer has none gets no rivals."""
    backed = part.dense[:, COLUMNS["imported"].start] > 0
    backed.view(-1)[part.slot[ranker.is_rule.flatten()[part.metapath]]] = True
    rival = part.rival & backed & backed.gather(1, part.answer[:, None])
    return part._replace(rival=rival.scatter(1, part.answer[:, None], True))
