"""Scores for a list of pairs, for ``torch-polo predict --queries``."""

import math
from argparse import Namespace
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_polo.model import PoLo
from torch_polo.model.questions import resolve_relations
from torch_polo.ops import find_edges
from torch_polo.progress import progress_bar
from torch_polo.results import Predictions

_PADDING = {"index": -1, "score": -math.inf, "has_path": False}


def score_pairs(model: PoLo, pairs: Sequence[tuple[str, str, str]], args: Namespace) -> Predictions:
    """Lists every ``(head, relation, tail)``, also a known one or one that has no path.

    The pairs that share a source make one query, and are ranked among themselves.
    """
    graph, schema = model.graph, model.graph.schema
    heads, names, tails = zip(*pairs)
    relations = torch.tensor(resolve_relations(graph, model.targets, list(names)))
    queries: dict[tuple[int, int], list[int]] = defaultdict(list)
    for relation in relations.unique().tolist():
        rows = (relations == relation).nonzero()[:, 0].tolist()
        ends = [
            graph.nodes([heads[row] for row in rows], schema.source_type(relation)).tolist(),
            graph.nodes([tails[row] for row in rows], schema.target_type(relation)).tolist(),
        ]
        if relation >= schema.num_relations:
            relation, ends = schema.invert(relation), ends[::-1]
        for source, answer in zip(*(ends if args.direction == "tail" else ends[::-1])):
            queries[source, relation].append(answer)

    with progress_bar(iterable=queries.items(), unit="query", disable=args.quiet, delay=1) as bar:
        answers = [_answer(model, start, asked, nodes, args) for (start, asked), nodes in bar]
    columns = {
        name: pad_sequence([row[name] for row in answers], True, fill).to(answers[0][name].dtype)
        for name, fill in _PADDING.items()
        if name in answers[0]
    }
    source, relation = torch.tensor(list(queries)).T
    asked = relation if args.direction == "tail" else graph.csr.inverse[relation]
    index = columns["index"]
    nodes = (index + graph.answer_range(asked)[0][:, None]).where(index >= 0, -1)
    found = Predictions(
        known=find_edges(graph.csr, source[:, None], asked[:, None], nodes) >= 0,
        source=graph.local(source),
        relation=relation,
        direction=args.direction,
        graph=graph,
        pruned=args.pruned,
        **columns,
    )
    return model.held_out.mark(found)


def _answer(
    model: PoLo, source: int, relation: int, nodes: list[int], args: Namespace
) -> dict[str, Tensor]:
    """Returns one row of each column. The nodes that ``predict`` leaves out come last."""
    candidates = model.graph.local(torch.tensor(nodes).unique())
    found = model.predict(
        model.graph.local(torch.tensor([source])),
        relation,
        k=None,
        direction=args.direction,
        exclude_known=False,
        candidates=candidates,
        pruned=args.pruned,
        progress=False,
    )
    listed = found.index >= 0
    found = replace(found, has_path=listed if found.has_path is None else found.has_path)
    rest = candidates[~torch.isin(candidates, found.index)]
    row = {}
    for name, fill in _PADDING.items():
        if (values := getattr(found, name)) is not None:
            extra = rest if name == "index" else values.new_full(rest.shape, fill)
            row[name] = torch.cat([values[listed], extra])
    return row
