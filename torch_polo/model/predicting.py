"""Ranked answers, and how good they are."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_polo.evaluation.path_stats import metapath_use
from torch_polo.evaluation.popularity import is_bare, popularity_ranks
from torch_polo.evaluation.ranks import index_edges
from torch_polo.evidence.gather import Shortlist
from torch_polo.graph import Graph, Triples
from torch_polo.graph.names import MISSING, WrongNodeType
from torch_polo.graph.schema import is_edge_type
from torch_polo.limits import MAX_BEAM
from torch_polo.methods import Method
from torch_polo.model.advice import how_to_turn, warn_if_blank, warn_if_stranded, warn_if_wrong_side
from torch_polo.model.questions import as_list, ask, target_edges, warn_if_in_graph
from torch_polo.nn.queries import Queries
from torch_polo.ops import find_edges
from torch_polo.ops.segments import group_rows
from torch_polo.options import Options, checked_count
from torch_polo.results import MetapathStats, Metrics, Predictions
from torch_polo.walk.batches import batches, map_batches

_STATS_QUERIES = 20_000


def orient(graph: Graph, relations: list[int], direction: str) -> list[int]:
    """The query relations that ask for the tails, or the heads, of some relations."""
    if direction not in ("tail", "head"):
        raise ValueError(f"direction must be 'tail' or 'head', not {direction!r}")
    return relations if direction == "tail" else list(map(graph.schema.invert, relations))


def require_rules(agent: Method, pruned: bool) -> None:
    """Refuse ``pruned=True`` where it could only give nothing."""
    if pruned and not agent.can_prune:
        raise ValueError("pruned=True keeps only paths that match a rule, but there are no rules")


def warn_if_untrained(agent: Method, targets: Sequence[int], queries: Queries) -> None:
    """Say so if head queries go to a model that trains on tail queries alone."""
    # The inverse of a target may be a relation of the graph, its mirror, so the id does not tell.
    is_trained = torch.isin(queries.relation, queries.relation.new_tensor([-1, *targets]))
    if not agent.options.head_queries and not is_trained.all():
        warnings.warn(
            "this model trains on tail queries only, so its heads are little better than guesses; "
            "build it with head_queries=True",
            stacklevel=4,
        )


def _ask(graph: Graph, source: Any, relations: list[int], direction: str) -> Queries:
    """As ``ask``, with advice if the names fit the other end of the relation."""
    try:
        return ask(graph, source, relations)
    except WrongNodeType as error:
        schema = graph.schema
        if error.found not in {schema.node_types[schema.target_type(r)] for r in relations}:
            raise
        advised = f"{error}; {how_to_turn(direction)}"
        raise WrongNodeType(advised, error.name, error.found, error.needed) from None


def _candidates(graph: Graph, nodes: Any, kind: int, skip_unknown: bool) -> Tensor:
    try:
        return graph.nodes(nodes, kind, skip_unknown).unique()
    except ValueError as error:
        words = [node for node in nodes if isinstance(node, str)]
        if not skip_unknown and (graph.names[kind].lookup(words) == MISSING).any():
            error.args = (
                f"{error}; skip_unknown=True (--skip-unknown) leaves such candidates out",
            )
        raise


def predict(
    agent: Method,
    targets: Sequence[int],
    source: Any,
    relations: list[int],
    direction: str,
    k: int | None,
    exclude_known: bool,
    candidates: Any,
    pruned: bool,
    progress: bool,
    skip_unknown: bool,
) -> Predictions:
    """See :meth:`PoLo.predict`."""
    graph, count = agent.graph, agent.graph.schema.num_relations
    require_rules(agent, pruned)
    asked = orient(graph, relations, direction)
    if len({relation >= count for relation in relations}) > 1:
        raise ValueError("ask for relations and for inverses of relations in separate calls")
    queries = _ask(graph, source, asked, direction)
    warn_if_wrong_side(graph, queries, direction)
    warn_if_blank(graph, queries.source)
    warn_if_untrained(agent, targets, queries)
    kinds = {graph.schema.target_type(relation) for relation in asked}
    most = max((graph.names[kind].count for kind in kinds), default=0)
    given = None
    if candidates is not None and kinds:
        if len(kinds) > 1:
            raise ValueError("candidates need relations whose answers have one node type")
        given = _candidates(graph, as_list(candidates), min(kinds), skip_unknown)
        most = len(given)
        given = given if most else given.new_full((1,), -1)  # evidence needs a column
    k = most if k is None else checked_count("k", k, max(graph.num_nodes, MAX_BEAM))
    size = max(agent.options.num_candidates, min(k, most))

    def work(batch: Tensor) -> tuple[Tensor, ...]:
        listed = None if given is None else given.expand(len(batch), -1)
        wanted = Shortlist(size, listed, exclude_known)
        node, score, has_path = agent.score(queries.select(batch), wanted, pruned)
        node, by_id = node.sort(dim=1)
        score, order = score.gather(1, by_id).sort(dim=1, descending=True, stable=True)
        node = node.gather(1, order).masked_fill(score == -torch.inf, -1)
        has_path = has_path.gather(1, by_id.gather(1, order)) & (node >= 0)
        filled = (node, -1), (score, -torch.inf), (has_path, False)
        return tuple(pad(t, (0, k - t.size(1)), value=fill).cpu() for t, fill in filled)

    # Equal queries share a search, and those of one relation find its hubs in the cache.
    search, first = group_rows(queries.relation, queries.source)
    width = agent.batch_size(2 * size if given is None else most)
    parts = [first[part] for part in batches(len(first), width, graph.device)]
    empty = tuple(torch.empty(0, k, dtype=t) for t in (torch.int64, torch.float32, torch.bool))
    found = [empty, *map_batches(work, parts, "predict" if progress else None)]
    node, score, has_path = (torch.cat(part).to(graph.device)[search] for part in zip(*found))
    known = find_edges(graph.csr, queries.source[:, None], queries.relation[:, None], node) >= 0
    if relations and relations[0] >= count:
        direction = "head" if direction == "tail" else "tail"
    return Predictions(
        index=graph.local(node),
        score=score,
        known=known,
        source=graph.local(queries.source),
        relation=queries.relation if direction == "tail" else graph.csr.inverse[queries.relation],
        direction=direction,
        graph=graph,
        pruned=pruned,
        has_path=has_path,
    )


def evaluate(
    agent: Method,
    targets: Sequence[int],
    test: Any,
    known: Any,
    direction: str,
    pruned: bool,
    progress: bool,
) -> Metrics:
    """See :meth:`PoLo.evaluate`."""
    graph = agent.graph
    require_rules(agent, pruned)
    edges = target_edges(graph, targets, test, "test")
    queries = Queries.of(graph.csr, edges, direction)
    warn_if_untrained(agent, targets, queries)
    warn_if_in_graph(graph, edges, "test")
    warn_if_stranded(graph, edges, "test")
    if unknown := int((torch.stack(edges) < 0).any(0).sum()):
        warnings.warn(
            f"{unknown:,} of {len(edges.head):,} test edges name a node or relation that the graph "
            "lacks; they count as misses",
            stacklevel=3,
        )
    true = index_edges(
        graph.csr, [edges, *(graph.triples(part, targets) for part in edge_sets(known))]
    )
    label = "evaluate" if progress else None
    ranks = agent.rank(queries, true, pruned=pruned, label=label)
    sides = queries.size // len(edges.head)
    return Metrics(
        ranks=ranks.cpu(),
        relation=edges.rel.repeat(sides).cpu(),
        relation_names=tuple(map(graph.schema.name, range(graph.schema.num_relations))),
        direction=direction,
        pruned=pruned,
        num_unknown=unknown * sides,
        popularity_ranks=popularity_ranks(graph, queries, true).cpu(),
        bare=is_bare(graph.csr, queries).cpu(),
        edge_key=edge_keys(graph, edges).repeat(sides),
    )


def edge_keys(graph: Graph, edges: Triples) -> Tensor:
    """``Metrics.edge_key``. It rests on the nodes' ids, since two graphs may number them apart."""
    ends = pd.DataFrame({"head": graph.node_ids(edges.head), "tail": graph.node_ids(edges.tail)})
    keys = torch.tensor(pd.util.hash_pandas_object(ends, index=False).to_numpy().view(np.int64))
    return keys.masked_fill(((edges.head < 0) | (edges.tail < 0)).cpu(), 0)


def edge_sets(known: Any) -> list[Any]:
    """``known`` is a list of edge sets, but one set alone is understood too."""
    if known is None:
        return []
    known = list(known) if isinstance(known, Iterator) else known
    if not isinstance(known, list | tuple) or isinstance(known, Triples) or is_edge_type(known):
        return [known]
    first = known[0] if known else None
    is_row = isinstance(first, list | tuple) and len(first) > 0 and np.isscalar(first[0])
    if is_row or (isinstance(first, Tensor) and first.dim() == 1):
        return [known]
    return [part for part in known if part is not None]


def metapath_stats(agent: Method, edges: Triples, seed: int) -> MetapathStats:
    """See :meth:`PoLo.metapath_stats`."""
    schema, queries = agent.graph.schema, Queries(*edges)
    usable = (torch.stack(edges) >= 0).all(0).nonzero()[:, 0]
    if not len(usable):
        raise ValueError("there is no edge of the target relations between known nodes")
    queries = queries.select(usable[:: len(usable) // _STATS_QUERIES + 1])
    walks = agent.options.num_walks
    if "num_walks" in agent.left_open:  # enough for a gradient, but too few for a table
        walks = Options.num_walks
    found = metapath_use(agent, queries, walks, seed)
    return MetapathStats(
        relation=tuple(map(schema.name, found.relation.tolist())),
        metapath=tuple(schema.describe(steps) or "(stays put)" for steps in found.steps.tolist()),
        use=found.use.cpu(),
        accuracy=found.accuracy.cpu(),
        is_rule=found.is_rule.cpu(),
    )
