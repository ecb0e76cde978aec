"""Takes one pair's score apart into terms."""

from dataclasses import replace

import torch

from torch_polo.evidence.pair import Pair
from torch_polo.graph.inputs import NodeLike
from torch_polo.methods import Method
from torch_polo.model.predicting import orient, require_rules
from torch_polo.model.questions import as_list, ask
from torch_polo.ops import find_edges
from torch_polo.options import checked_count
from torch_polo.results import Explanation


@torch.no_grad()
def explain(
    agent: Method,
    head: NodeLike,
    tail: NodeLike,
    relations: list[int],
    *,
    k: int,
    direction: str,
    pruned: bool,
    hide_edge: bool,
) -> Explanation:
    """See :meth:`PoLo.explain`."""
    graph, count = agent.graph, agent.graph.schema.num_relations
    require_rules(agent, pruned)
    asked = orient(graph, relations, direction)
    start, end = (head, tail) if direction == "tail" else (tail, head)
    if len(asked) != 1:
        raise ValueError(f"explain takes one relation, not {len(asked)}")
    query = ask(graph, start, asked)
    goal = graph.nodes(as_list(end), graph.schema.target_type(asked[0]))
    if query.size != 1 or len(goal) != 1:
        raise ValueError("explain takes one source and one target")
    from_tail = (direction == "head") != (relations[0] >= count)
    query = replace(query, answer=goal) if hide_edge else query
    pair = Pair(agent, query, int(goal), from_tail, checked_count("k", k, 10_000))
    score, terms = agent.explain(pair, pruned)
    source, target = pair.nodes([pair.source, pair.target][:: -1 if from_tail else 1])
    return Explanation(
        source=source,
        target=target,
        relation=graph.schema.name(pair.relation % count),
        score=score,
        terms=tuple(terms),
        known=bool(find_edges(graph.csr, query.source, query.relation, goal) >= 0),
        k=pair.k,
    )
