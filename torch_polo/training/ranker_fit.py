"""Fits the ranker: chooses its metapaths, gathers evidence on queries, and weighs it."""

import torch
from torch import Tensor

from torch_polo import distributed
from torch_polo.nn.agent import Agent
from torch_polo.nn.queries import Queries
from torch_polo.nn.ranker import NUM_COLUMNS, Evidence, Ranker
from torch_polo.ops import CSR, find_edges
from torch_polo.ops.segments import group_rows, lexsort, rank_in_group
from torch_polo.training.run import Allowance, Run
from torch_polo.training.softmax_fit import Effect, Examples, Problem, fit_weights
from torch_polo.training.split import Split
from torch_polo.walk.evidence import Shortlist, gather_evidence
from torch_polo.walk.guided import guided_walks
from torch_polo.walk.search import batches

_MAX_QUERIES = 60_000
_MAX_BYTES = 1.2e9  # of evidence held at once
_ITERATIONS = 80

P = dict(
    own=30.0,
    pair=30.0,
    body=100.0,
    all=1.0,
    dense=1.0,
    dense_own=10.0,
    c_scale=10.0,
    c_scale_own=100.0,
    c_dense=10.0,
    c_dense_own=100.0,
    c_own=100.0,
)


def fit_ranker(agent: Agent, split: Split, run: Run) -> None:
    """Fit on training queries, then adjust on validation queries.

    The walker and above all the embedding have seen the training edges. Only the validation
    queries can tell how far to trust them on new ones.
    """
    limit = _MAX_QUERIES
    if run.max_steps is not None:
        limit = min(limit, run.max_steps * agent.options.batch_size)
    train, val = _balanced(split.train, limit), split.val.select(slice(limit))
    if not train.size:
        return
    _choose_metapaths(agent, train, run, run.allowance(0.05))
    for pruned in (False, True)[: 2 if len(agent.rules) or len(agent.rules.constants) else 1]:
        share = 0.7 if agent.ranker.is_rule.any() and not pruned else 1.0
        examples = _collect(
            agent, train, split.known, run, run.allowance(0.45 * share), pruned, True
        )
        _weigh(agent, examples, run, run.allowance(0.25 * share), pruned, True)
        del examples
        examples = _collect(agent, val, split.known, run, run.allowance(0.7 * share), pruned, False)
        _weigh(agent, examples, run, run.allowance(0.8 * share), pruned, False)


def _balanced(queries: Queries, limit: int) -> Queries:
    """At most ``limit`` queries, in an order that gives rare relations more than their share."""
    order = lexsort(queries.relation)
    relation = queries.relation[order]
    place = (rank_in_group(relation) + 1) / relation.bincount()[relation].sqrt()
    return queries.select(order[place.argsort(stable=True)[:limit]])


@torch.no_grad()
def _choose_metapaths(agent: Agent, queries: Queries, run: Run, allowance: Allowance) -> None:
    """Take the metapaths that bring the walker to the answers, read in either direction."""
    inverse, found = agent.graph.csr.inverse, []
    for number, batch in enumerate(torch.arange(queries.size).split(512)):
        if number and allowance.used() >= 1:
            break
        part = queries.select(distributed.own_share(batch))
        width = 2 * agent.options.num_walks
        arrivals = guided_walks(agent, part, width, run.generator("metapaths", number))
        share = (arrivals.log_mass - arrivals.log_total(part.size)[arrivals.query]).exp()
        relation = part.relation[arrivals.query]
        group, first = group_rows(relation, *arrivals.steps.unbind(1))
        use = share.new_zeros(len(first)).index_add(0, group, share.sqrt())
        found.append((relation[first], arrivals.steps[first], use))
    relation, body, use = (torch.cat(distributed.gather_rows(torch.cat(p))) for p in zip(*found))
    backwards = _reversed(body, inverse)
    agent.ranker.add_metapaths(
        torch.cat([relation, inverse[relation]]),
        torch.cat([body, backwards]),
        torch.cat([use, use / 4]),
    )


def _reversed(body: Tensor, inverse: Tensor) -> Tensor:
    """Metapaths walked from their ends."""
    place = (body >= 0).sum(1, keepdim=True) - 1 - torch.arange(body.size(1), device=body.device)
    return inverse[body.gather(1, place.clamp(min=0))].masked_fill(place < 0, -1)


def _collect(
    agent: Agent,
    queries: Queries,
    known: CSR,
    run: Run,
    allowance: Allowance,
    pruned: bool,
    training: bool,
) -> list[Examples]:
    """Gather evidence until the queries, the time or the memory run out."""
    wanted = Shortlist(agent.options.num_candidates, use_embedding=not training)
    parts, size = batches(agent, queries.size, 2 * wanted.size), distributed.world()[1]
    examples: list[Examples] = []
    with run.bar("ranker", queries.size, "query") as bar:
        for start in range(0, len(parts), size):
            held = sum(tensor.nbytes for part in examples for tensor in part)
            if allowance.used() >= 1 or distributed.agree(held > _MAX_BYTES):
                break
            for batch in distributed.own_share(parts[start : start + size]):
                part = queries.select(batch)
                evidence = gather_evidence(agent, part, wanted, pruned)
                # Validation answers must stay unknown to the fit on training queries.
                examples.append(_examples(part, evidence, None if training else known))
            bar.update(sum(map(len, parts[start : start + size])))
    if training and not pruned:
        _set_scale(agent.ranker, examples)
    for part in examples:
        part.value.div_(agent.ranker.scale.flatten(0, 1)[part.metapath]).asinh_()
    return [part for part in examples if len(part.row)]


def _examples(queries: Queries, evidence: Evidence, known: CSR | None) -> Examples:
    """Keep the queries whose answer was found. Their values are still raw counts."""
    node, counts = evidence.candidates, evidence.counts
    is_answer, rival = (node == queries.answer[:, None]) & evidence.supported, evidence.supported
    if known is not None:
        other = find_edges(known, queries.source[:, None], queries.relation[:, None], node) >= 0
        rival = is_answer | (rival & ~other)
    found, width = is_answer.any(1), node.size(1)
    query = counts.slot // width
    kept = found[query].nonzero()[:, 0]
    slot = counts.slot + ((found.cumsum(0) - 1)[query] - query) * width
    value = torch.stack([counts.paths[kept].float(), counts.damped[kept]], dim=1).clamp_(max=1e30)
    return Examples(
        evidence.row[found],
        is_answer[found].byte().argmax(1),
        rival[found],
        evidence.dense[found],
        slot[kept].int(),
        counts.metapath[kept].int(),
        value,
    )


def _set_scale(ranker: Ranker, examples: list[Examples]) -> None:
    """Measure each metapath's counts against their mean, where they are not zero."""
    sums = ranker.scale.new_zeros(ranker.is_rule.numel(), 3)
    for part in examples:
        sums[:, :2].index_add_(0, part.metapath, part.value.to(sums))
        sums[:, 2] += part.metapath.bincount(minlength=len(sums))
    distributed.add_up(sums)
    mean = (sums[:, :2] / sums[:, 2:]).nan_to_num(1).clamp(1e-30, 1e30)
    ranker.scale.copy_(mean.view_as(ranker.scale))


def _weigh(
    agent: Agent,
    examples: list[Examples],
    run: Run,
    allowance: Allowance,
    pruned: bool,
    training: bool,
) -> None:
    ranker = agent.ranker
    count = sum(distributed.gather(sum(len(part.row) for part in examples)))
    if not count:
        return
    sparse, dense = ranker.metapath_weight[int(pruned)], ranker.dense_weight[int(pruned)]
    base = torch.cat([sparse.flatten(), dense.flatten()]).float()
    problem = Problem(examples, ranker.is_rule.numel(), len(dense))
    effects = _effects(agent, base, training)
    weight, loss = fit_weights(problem, base, effects, _ITERATIONS, allowance)
    for buffer, part in zip((sparse, dense), weight.split([sparse.numel(), dense.numel()])):
        buffer.copy_(part.view_as(buffer))
    if not pruned:
        run.report({"stage": "ranker", "step": count, "time": run.elapsed(), "loss": loss / count})


def _effects(agent: Agent, base: Tensor, training: bool) -> list[Effect]:
    ranker, inverse = agent.ranker, agent.graph.csr.inverse
    rows, width = ranker.is_rule.shape
    body, head = ranker.metapaths.flatten(0, 1), ranker.relations.repeat_interleave(width)
    used = (body[:, :1] >= 0).expand(-1, 2).flatten().float()
    own = torch.arange(len(body), device=base.device)
    cell = torch.arange(rows * NUM_COLUMNS, device=base.device)

    def on_metapaths(group: Tensor, penalty: float, factor: Tensor | None = None) -> Effect:
        index = torch.stack([2 * group, 2 * group + (factor is None)], dim=1).flatten()
        factor = used if factor is None else factor
        return Effect(torch.cat([index, 0 * cell]), torch.cat([factor, 0.0 * cell]), penalty)

    def on_dense(group: Tensor, penalty: float) -> Effect:
        return Effect(
            torch.cat([0 * used.long(), group]), torch.cat([0 * used, 1.0 + 0 * cell]), penalty
        )

    if not training:
        fitted = base[: len(used)]
        return [
            on_metapaths(0 * own, P["c_scale"], fitted),
            on_metapaths(own // width, P["c_scale_own"], fitted),
            on_metapaths(own, P["c_own"]),
            on_dense(cell % NUM_COLUMNS, P["c_dense"]),
            on_dense(cell, P["c_dense_own"]),
        ]
    flip = inverse[head] < head
    forward = _reversed(body, inverse).where(flip[:, None], body)
    return [
        on_metapaths(own, P["own"]),
        on_metapaths(group_rows(head.minimum(inverse[head]), *forward.unbind(1))[0], P["pair"]),
        on_metapaths(group_rows(*body.unbind(1))[0], P["body"]),
        on_metapaths(2 * (body >= 0).sum(1) + ranker.is_rule.flatten(), P["all"]),
        on_dense(cell % NUM_COLUMNS, P["dense"]),
        on_dense(cell, P["dense_own"]),
    ]
