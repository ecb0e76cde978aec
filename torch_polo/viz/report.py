"""Predictions and their explanations as one HTML file."""

import math
import os
import warnings
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor

from torch_polo.files import atomic_write
from torch_polo.progress import progress_bar
from torch_polo.results import Explanation, Metrics, Node, Predictions, Screen
from torch_polo.results.text import counted
from torch_polo.viz import about
from torch_polo.viz.markup import Column, Page, Row, frame_html, row_html
from torch_polo.viz.screen import screen_columns, screen_facts, screen_rows

_COLUMNS = {"score": Column("Score", ".3f"), "probability": Column("Probability")}


class Explainer(Protocol):
    """The part of ``PoLo`` that a report needs. Its held-out edges are used if it has any."""

    def explain(
        self, source: Any, target: Any, relation: Any, /, *, k: int, direction: Any, pruned: bool
    ) -> Explanation: ...


def write_report(
    model: Explainer,
    predictions: Predictions | Screen,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    k: int = 5,
    max_rows: int | None = 500,
    progress: bool = True,
    data_name: str | None = None,
    metrics: Metrics | None = None,
    medical: bool | None = None,
) -> None:
    """Write a searchable, sortable table of predictions, each with its drawing and evidence.

    The file is self-contained and makes no network requests. Ids link to their databases.

    Args:
        model: The model that made the predictions.
        predictions: What ``model.predict`` or ``model.screen`` returned.
        path: The file to write, atomically.
        title: The page's heading; by default it names the query.
        k: How many metapaths each row shows.
        max_rows: The most rows to write, or ``None`` for all. Past it, the report keeps every
            query's first answer, then every second one and so on, higher scores first. The
            page and a warning both say how many were left out. A screen keeps its first rows.
        progress: Whether to show a progress bar when explaining takes a while.
        data_name: What the page calls the graph; by default the model's ``data_name``.
        metrics: The accuracy to state. By default it is measured on the model's test edges, or
            else on its validation edges.
        medical: Whether to say that the predictions are no medical advice. By default the names
            of the node types and relations decide.

    Example:
        >>> import pathlib, tempfile
        >>> from torch_polo import PoLo, datasets
        >>> model = PoLo(datasets.ToyDrugs()[0], "treats", seed=0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "report.html")
        ...     write_report(model, model.predict("Zorbamab", k=2), path)
        ...     "Zorbamab" in path.read_text(encoding="utf-8")
        True
    """
    if not isinstance(predictions, Predictions | Screen):
        raise TypeError(
            "predictions must be what model.predict returns, or model.screen; got "
            f"{type(predictions).__name__}"
        )
    if max_rows is not None and max_rows < 1:
        raise ValueError(f"max_rows must be at least 1, or None for all rows; got {max_rows}")
    if not isinstance(metrics, Metrics | None):
        raise TypeError(
            f"metrics must be what model.evaluate returns, got {type(metrics).__name__}"
        )

    graph, asked = predictions.graph, predictions.relation.unique().tolist()
    direction, pruned = "tail", False
    if isinstance(predictions, Predictions):
        direction, pruned = predictions.direction, predictions.pruned
    if metrics is None:
        accuracy = about.held_out_accuracy(model, asked, direction, pruned)
    else:
        accuracy = about.accuracy_in_words(metrics, "held-out")
    facts = about.facts(graph, data_name or getattr(model, "data_name", None), accuracy)
    medical = about.is_medical(graph, asked) if medical is None else medical
    if isinstance(predictions, Screen):
        _write_screen(model, predictions, path, title, facts, medical, k, max_rows, progress)
        return

    query, place = predictions.positions()
    total = len(query)
    of = f" of “{graph.schema.name(asked[0])}”" if len(asked) == 1 else ""
    queries = counted(len(predictions), "query", "queries")
    summary = f"{counted(total, 'prediction')}{of} for {queries}."
    if predictions.pruned:
        summary += " Only paths that match a rule count."
    if max_rows is not None and total > max_rows:
        score = predictions.score.detach().cpu()[query, place]
        order = score.argsort(descending=True, stable=True)
        keep = order[place[order].argsort(stable=True)][:max_rows].sort().values
        query, place = query[keep], place[keep]
        summary += f" This report holds only the {max_rows:,} best ranked."
        warnings.warn(
            f"the report holds the {max_rows:,} best ranked of {total:,} predictions; "
            "raise max_rows for more, or write them all with Predictions.to_csv",
            stacklevel=2,
        )

    if predictions.held_out is not None and (
        held := int(predictions.held_out.cpu()[query, place].sum())
    ):
        summary += f" Held out from fitting, and so no discovery: {held:,}."

    figures = [name for name in _COLUMNS if getattr(predictions, name) is not None]
    page = Page(
        title=title or _title(predictions),
        lead=summary,
        facts=facts,
        medical=medical,
        columns=[_COLUMNS[name] for name in figures],
    )
    rows = _rows(predictions, query, place, figures)
    explain = partial(model.explain, k=k, direction=direction, pruned=pruned)
    pairs = zip(rows, predictions.relation.cpu()[query].tolist())
    explanations = (explain(row.head.index, row.tail.index, relation) for row, relation in pairs)
    scores = write_page(path, page, rows, explanations, progress)
    differing = sum(
        not math.isclose(score, row.figures[0], rel_tol=1e-3, abs_tol=1e-3)
        for score, row in zip(scores, rows)
    )
    if differing:
        warnings.warn(
            f"in {differing:,} of {len(rows):,} rows the evidence does not sum to the score; "
            "pass the model that made the predictions, as it was then",
            stacklevel=2,
        )


def _write_screen(
    model: Any,
    screen: Screen,
    path: str | os.PathLike[str],
    title: str | None,
    facts: dict[str, str],
    medical: bool,
    k: int,
    max_rows: int | None,
    progress: bool,
) -> None:
    shown = screen[:max_rows]
    if len(shown) < len(screen):
        warnings.warn(
            f"the report holds the first {len(shown):,} of {len(screen):,} pairs; CSV and Parquet "
            "hold them all",
            stacklevel=3,
        )
    first, *notes = shown.summary()
    lead, facts = " ".join([f"{first}.", *notes]), facts | screen_facts(screen)
    page = Page(title or "Screen", lead, facts, medical, screen_columns(screen))
    # A known edge was scored as if it were missing.
    pairs = zip(shown.head.tolist(), shown.tail.tolist(), shown.relation.tolist())
    explanations = (model.explain(*pair, k=k, hide_edge=True) for pair in pairs)
    write_page(path, page, screen_rows(shown), explanations, progress)


def write_page(
    path: str | os.PathLike[str],
    page: Page,
    rows: Sequence[Row],
    explanations: Iterable[Explanation],
    progress: bool,
) -> list[float]:
    """Write any list of pairs, taking one explanation at a time. Returns the scores explained."""
    before, after = frame_html(page, rows)
    # Types take colours as they appear: the first colours differ most, and few types are drawn.
    node_types: dict[str, None] = {}
    scores = []
    bar = progress_bar(iterable=rows, desc="explain", disable=not progress, delay=2, leave=False)
    with bar, atomic_write(path) as temporary, temporary.open("w", encoding="utf-8") as file:
        file.write(before)
        for row, explanation in zip(bar, explanations, strict=True):
            on_paths = (node for found in explanation.paths for node in found.nodes)
            nodes = explanation.source, explanation.target, *on_paths
            node_types |= dict.fromkeys(node.type for node in nodes)
            file.write(row_html(page, row, explanation, list(node_types)))
            scores.append(explanation.score)
        file.write(after)
    return scores


def _rows(predictions: Predictions, query: Tensor, place: Tensor, figures: list[str]) -> list[Row]:
    schema, rows = predictions.graph.schema, []
    records = predictions.frame_at(query, place).to_dict("records")
    for record, relation in zip(records, predictions.relation.cpu()[query].tolist()):
        kinds = {"head": schema.source_type(relation), "tail": schema.target_type(relation)}
        head, tail = (
            Node(schema.node_types[kind], record[f"{end}_index"], record[f"{end}_id"], record[end])
            for end, kind in kinds.items()
        )
        marks = {
            "known": record["known"],
            "held-out": record.get("held_out", False),
            "no-path": not record.get("has_path", True),
        }
        values = [record[name] for name in figures]
        applying = [mark for mark, applies in marks.items() if applies]
        rows.append(Row(record["rank"], head, record["relation"], tail, values, applying))
    return rows


def _title(predictions: Predictions) -> str:
    query, place = predictions.positions()
    if len(predictions) != 1 or len(query) == 0:
        return "Predictions"
    first = predictions.frame_at(torch.zeros(1, dtype=torch.long), place[:1]).iloc[0]
    return f"Predictions for {first['head' if predictions.direction == 'tail' else 'tail']}"
