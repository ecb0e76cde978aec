"""Scores candidates with either method, a batch of queries at a time."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_polo import distributed
from torch_polo.nn.agent import Agent
from torch_polo.nn.queries import Queries
from torch_polo.ops import backend, find_edges
from torch_polo.ops.cuda.selection import kernel_for
from torch_polo.ops.segments import drop_repeats, rank_in_group
from torch_polo.walk.beam import answering_paths
from torch_polo.walk.evidence import Shortlist, gather_evidence
from torch_polo.walk.overlap import overlapped

T = TypeVar("T")

# A batch holds about this many beam states, or this many candidates.
_BATCH_STATES = 2**14
_BATCH_CANDIDATES = 2**15


@torch.no_grad()
def score_candidates(
    agent: Agent, queries: Queries, wanted: Shortlist, pruned: bool
) -> tuple[Tensor, Tensor]:
    """``[n, k]`` candidates in no order, and their scores; -inf marks padding."""
    if not agent.options.joint:
        evidence = gather_evidence(agent, queries, wanted, pruned)
        return evidence.candidates, agent.ranker(evidence, pruned)

    paths = answering_paths(agent, queries, pruned)
    place = paths.query, rank_in_group(paths.query)
    width = max(agent.options.beam_width, agent.options.final_width)
    node = paths.query.new_full((queries.size, width), -1)
    score = torch.full_like(node, -torch.inf, dtype=torch.float32)
    node[place], score[place] = paths.nodes[:, -1], paths.log_prob
    node = drop_repeats(node)  # a node's first path is its best
    if wanted.given is not None:
        row = torch.arange(len(node), device=node.device)[:, None] * (agent.graph.num_nodes + 1)
        node = node.where(torch.isin(row + node, row + wanted.given), -1)
    if wanted.exclude_known:
        source, relation, answer = (field[:, None] for field in queries)
        is_new = find_edges(agent.graph.csr, source, relation, node) < 0
        node = node.where(is_new | (node == answer), -1)
    return node, score.masked_fill(node < 0, -torch.inf)


def batches(agent: Agent, count: int, candidates: int) -> list[Tensor]:
    """Split ``count`` queries so that a search's memory is bounded."""
    size = min(_BATCH_STATES // agent.options.beam_width, _BATCH_CANDIDATES // max(candidates, 1))
    device = agent.graph.device
    on_device = agent.options.joint and device.type != "cpu"
    if backend() == "torch" or (on_device and kernel_for("expand_beam", device) is None):
        # The PyTorch forms hold a vector for each edge that they score.
        lengths = agent.graph.csr.segptr[agent.graph.csr.rowptr].diff().double()
        reach = float(lengths.square().sum() / lengths.sum().clamp(min=1))
        size = min(size, int(2**20 / (agent.options.beam_width * (reach + 1))))
    index = torch.arange(count, device=agent.graph.device)
    return list(index.split(max(size, 1))) if count else []


def map_batches(
    work: Callable[[Tensor], T], parts: list[Tensor], label: str | None = None
) -> Iterator[T]:
    """Do ``work`` on each batch, shared out over the processes; all get every result, in order.

    A progress bar with the ``label`` appears if that takes more than a moment.
    """
    size = distributed.world()[1]
    hide = label is None or not distributed.is_first()
    total, done = sum(map(len, parts)), []
    with tqdm(total=total, desc=label, unit="query", disable=hide, delay=1, leave=False) as bar:
        own = distributed.own_share(parts)
        for part, result in zip(own, overlapped(work, own)):
            done.append(result)
            bar.update(min(len(part) * size, total - bar.n))
    shares = distributed.gather(done)
    return (shares[i % size][i // size] for i in range(len(parts)))
