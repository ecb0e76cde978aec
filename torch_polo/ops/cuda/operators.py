"""The operators that have CUDA kernels. Each takes a launcher, then its checked arguments."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_polo.ops.csr import CSR
from torch_polo.ops.cuda.launch import Launcher
from torch_polo.ops.cuda.scores import WARP, Scores
from torch_polo.ops.policy import States
from torch_polo.ops.segments import expand_ranges, group_ptr, to_ptr, top_in_group


def _sample_actions(launch: Launcher, csr: CSR, *args: Any) -> tuple[Tensor, ...]:
    states, (joint, state, noise, _) = States(*args[:6]), args[6:]
    scores = Scores(launch, csr, states, joint)
    scores.score()
    walks = len(state)
    drawn = {
        "relation": state.new_empty(walks),
        "neighbour": state.new_empty(walks),
        "log_prob": noise.new_empty(walks),
    }
    scores.launch("sample_actions", walks, state=state, noise=noise, **drawn)
    return drawn["log_prob"], scores.entropy, drawn["relation"], drawn["neighbour"]


def _action_log_prob(launch: Launcher, csr: CSR, *args: Any) -> Tensor:
    states, (joint, state, relation, neighbour, _) = States(*args[:6]), args[6:]
    scores = Scores(launch, csr, states, joint)
    _, place = scores.score_chosen(state, relation, neighbour, whole=joint)
    log_prob = states.query.new_empty(len(state))
    scores.launch("action_log_prob", len(state), place=place, log_prob=log_prob)
    return log_prob


def _actions_backward(launch: Launcher, csr: CSR, *args: Any) -> tuple[Tensor, ...]:
    states, (joint, state, relation, neighbour) = States(*args[:6]), args[6:10]
    grad_log_prob, grad_entropy, wants_nodes = args[10:]
    scores = Scores(launch, csr, states, joint)
    whole = joint or grad_entropy is not None
    branch, place = scores.score_chosen(state, relation, neighbour, whole)

    ids = state.new_empty(0)
    if wants_nodes and whole:
        node = states.node.unique()
        ids = _neighbours(csr, csr.rowptr[node], csr.rowptr[node + 1])
        ids = torch.cat([ids, node] if joint else [ids]).unique()
    elif wants_nodes:
        segment = csr.rowptr[states.node[state]] + branch - scores.branch_ptr[state]
        segment = segment[(branch >= 0) & (relation != csr.num_relations)].unique()
        ids = _neighbours(csr, segment, segment + 1).unique()

    # Closed actions sort before the first piece, and so belong to none.
    place, order = place.sort(stable=True)
    branches, pieces = len(scores.branch_state), len(scores.piece_branch)
    zeros = states.query.new_zeros
    values = {
        "action_ptr": group_ptr(place // WARP, pieces),
        "place": place,
        "grad_log_prob": grad_log_prob[order],
        "grad_entropy": grad_entropy,
        "line": states.query.new_empty(branches, 2),
        "num_ids": len(ids),
    }
    results = {
        "grad_query": zeros(states.query.shape),
        "grad_rel": zeros(states.rel_emb.shape),
        "ids": ids,
        "grad_nodes": zeros(len(ids), states.node_emb.size(1)),
        "grad_bias": zeros(len(states.node), 2),
    }
    scores.launch("branches_backward", branches, **values, **results)
    scores.launch("pieces_backward", pieces, **values, **results)
    return tuple(results.values())


def _neighbours(csr: CSR, start: Tensor, stop: Tensor) -> Tensor:
    """The neighbours in each range of segments."""
    return csr.col[expand_ranges(csr.segptr[start], csr.segptr[stop])[1]].long()


def _expand_beam(launch: Launcher, csr: CSR, *args: Any) -> tuple[Tensor, ...]:
    states, (ptr, score, width) = States(*args[:6]), args[6:]
    scores = Scores(launch, csr, states, joint=True)
    scores.score()
    query = torch.repeat_interleave(ptr.diff(), output_size=len(score))

    pieces = len(scores.piece_branch)
    best, count = score.new_empty(pieces), ptr.new_empty(pieces)
    scores.launch("bound_pieces", pieces, score=score, best=best, count=count)
    # Back in their own order, the pieces list their paths in the order that settles ties.
    kept = _best_open(best, query[scores.branch_state][scores.piece_branch], width).sort().values

    start = to_ptr(count[kept])
    size = int(start[-1])
    paths = {name: ptr.new_empty(size) for name in ("parent", "relation", "neighbour")}
    paths["total"] = score.new_empty(size)
    scores.launch("expand_pieces", len(kept), score=score, kept=kept, start=start, **paths)
    kept = _best_open(paths["total"], query[paths["parent"]], width)
    return tuple(field[kept] for field in paths.values())


def _best_open(score: Tensor, query: Tensor, width: int) -> Tensor:
    """The items with each query's best scores, leaving out -inf and NaN."""
    is_open = (score > -torch.inf).nonzero()[:, 0]
    return is_open[top_in_group(score[is_open], query[is_open], width)]


def _match_metapath(launch: Launcher, *args: Tensor) -> Tensor:
    given = dict(zip(("childptr", "label", "metapath", "head", "steps"), args))
    paths, length = given["steps"].shape
    match = given["head"].new_empty(paths)
    launch("match_metapath", paths, **given, length=length, match=match)
    return match


OPERATORS: dict[str, Callable[..., Any]] = {
    "sample_actions": _sample_actions,
    "action_log_prob": _action_log_prob,
    "actions_backward": _actions_backward,
    "expand_beam": _expand_beam,
    "match_metapath": _match_metapath,
}
