"""Which relations go together at a node."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_polo.ops import ALL, CSR
from torch_polo.ops.csr import per_graph
from torch_polo.ops.linear import linear
from torch_polo.ops.lookup import blocked, degrees, neighbours, visible_degrees
from torch_polo.ops.random import mix
from torch_polo.ops.segments import expand_ranges, group_rows, rank_in_group, to_ptr

_SMOOTHING = 2.0  # failures added to each count, so that one case is no certainty
_CHUNK_CELLS = 2**22  # of a table of nodes by relations


def role_confidences(csr: CSR, relation: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
    """For each query and each relation ``b``, how often other nodes with ``b`` are answers.

    With ``t`` the inverse of the query's relation, and the candidate itself not counted::

        confidence = nodes with both b and t / (nodes with b + 2)        for b ≠ t

    Args:
        csr: The graph.
        relation: ``[n]`` query relations.
        hidden: ``[n, 3]``, what each query does not see.

    Returns:
        ``[n, 2, relations]``: for a candidate with ``b`` that lacks ``t``, and for one that has
        it. The entries for ``t`` itself are negative. Also ``[n]``, a yardstick for them: the share
        of all (node, relation) pairs that are of ``t``.
    """
    role = csr.inverse[relation]
    roles, row = role.unique(return_inverse=True)
    both = _cooccurrence(csr, tuple(roles.tolist()))[row]  # [n, relations]
    having = _nodes_having(csr).repeat(len(role), 1)
    if (hidden[:, 0] >= 0).any():
        _take_away_hidden(csr, role, hidden, both, having)
    confidence = torch.stack([both, (both - 1).clamp_(min=0)], dim=1)
    confidence /= (having - 1 + _SMOOTHING)[:, None]
    usual = having.gather(1, role[:, None])[:, 0] / having.sum(1).clamp(min=1)
    return confidence.scatter_(2, role[:, None, None].expand(-1, 2, 1), -1), usual


@per_graph
def best_for_role(csr: CSR, relations: tuple[int, ...], k: int) -> Tensor:
    """``[relations, k]``: the nodes with the highest mean confidence, padded with -1.

    Whether a node answers the relation already plays no part, so a hidden answer gains nothing.
    """
    roles = csr.inverse[list(relations)]
    both, rows = _cooccurrence(csr, tuple(roles.tolist())).clone(), torch.arange(len(roles))
    both[rows, roles] = 0
    weight = 1 / (_nodes_having(csr) - 1 + _SMOOTHING)
    best, node = both.new_zeros(len(roles), k), roles.new_full((len(roles), k), -1)
    group, order = _alike(csr)[0].sort(stable=True)  # no more than k equals can be among the best
    for chunk, has in _presence(csr, order[rank_in_group(group) < k]):
        answers = has[:, roles].T  # [roles, nodes]
        own = (
            linear(weight[None], has) - weight[roles, None]
        ) * answers  # what each adds to its own counts
        mean = (linear(both * weight, has) - own) / (has.sum(1) - answers).clamp(min=1)
        best, place = torch.cat([best, mean], dim=1).topk(k, dim=1)
        node = torch.cat([node, chunk.expand(len(roles), -1)], dim=1).gather(1, place)
    return node.masked_fill(best < 1e-4, -1)


@per_graph
def _alike(csr: CSR) -> tuple[Tensor, Tensor]:
    """:func:`group_rows` of the nodes' sets of relations, each known by the sum of its hashes."""
    hashes = mix(0, torch.arange(csr.num_relations, device=csr.col.device))
    return group_rows(to_ptr(hashes[csr.rel.long()])[csr.rowptr].diff())


def _take_away_hidden(csr: CSR, role: Tensor, hidden: Tensor, both: Tensor, having: Tensor) -> None:
    """Correct the counts, in place, for the nodes that hiding leaves without a relation."""
    start, step, end = hidden.unbind(1)
    owner, far = neighbours(csr, start.where(end == ALL, -1), step)
    every = torch.arange(len(start), device=start.device)
    query, node = torch.cat([every, every, owner]), torch.cat([start, end, far])
    query, node = query[node >= 0], node[node >= 0]
    _, first = group_rows(query, node)
    query, node = query[first], node[first]
    had_role = degrees(csr, node, role[query]) > 0
    has_role = visible_degrees(csr, node, role[query], hidden[query]) > 0

    owner, segment = expand_ranges(csr.rowptr[node], csr.rowptr[node + 1])
    query, node, step = query[owner], node[owner], csr.rel[segment].long()
    stays = torch.ones_like(step, dtype=torch.bool)
    hit = (blocked(csr, hidden[query], node, step) != -1).nonzero()[:, 0]
    stays[hit] = visible_degrees(csr, node[hit], step[hit], hidden[query[hit]]) > 0
    cell = query * csr.num_relations + step
    having.view(-1).index_add_(0, cell, stays.float() - 1)
    both.view(-1).index_add_(0, cell, (stays & has_role[owner]).float() - had_role[owner].float())


@per_graph
def _nodes_having(csr: CSR) -> Tensor:
    """``[relations]``: how many nodes have an edge of each relation."""
    return csr.rel.bincount(minlength=csr.num_relations).float()


def _cooccurrence(csr: CSR, roles: tuple[int, ...]) -> Tensor:
    """``[roles, relations]``: how many nodes have edges of both."""
    rows = _rows(csr)
    if missing := [role for role in roles if role not in rows]:
        group, first = _alike(csr)
        alike = group.bincount()[group]
        table = sum(
            linear(has[:, missing].T * alike[chunk], has.T) for chunk, has in _presence(csr, first)
        )
        rows.update(zip(missing, table))  # type: ignore[arg-type]
    return torch.stack([rows[role] for role in roles])


@per_graph
def _rows(csr: CSR) -> dict[int, Tensor]:
    return {}


def _presence(csr: CSR, nodes: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Chunks of some nodes, each with ``[nodes, relations]``: 1 where the node has the relation."""
    for chunk in nodes.split(max(1, _CHUNK_CELLS // max(1, csr.num_relations))):
        owner, segment = expand_ranges(csr.rowptr[chunk], csr.rowptr[chunk + 1])
        has = torch.zeros(len(chunk), csr.num_relations, dtype=torch.float32, device=chunk.device)
        has[owner, csr.rel[segment].long()] = 1
        yield chunk, has
