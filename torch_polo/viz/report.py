"""Predictions and their explanations as one HTML file."""

import base64
import hashlib
import math
import os
import warnings
from functools import partial
from importlib import resources
from string import Template
from typing import Any, Protocol

import torch

from torch_polo.files import atomic_write
from torch_polo.progress import progress_bar
from torch_polo.results import Explanation, Predictions
from torch_polo.results.evidence import evidence_html
from torch_polo.results.text import counted, escape, number
from torch_polo.viz.drawing import draw_paths

_PROBABILITY_HEADER = (
    '<th class="number" scope="col" data-first="descending">'
    '<button type="button">Probability</button></th>'
)


class Explainer(Protocol):
    """The part of ``PoLo`` that a report needs."""

    def explain(
        self, source: Any, target: Any, relation: Any, /, *, k: int, direction: Any, pruned: bool
    ) -> Explanation: ...


def write_report(
    model: Explainer,
    predictions: Predictions,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    k: int = 5,
    max_rows: int | None = 500,
    progress: bool = True,
) -> None:
    """Write a searchable, sortable table of predictions, each with its drawing and evidence.

    The file is self-contained and makes no network requests. A row takes about 25 kB with 15 paths.

    Args:
        model: The model that made the predictions.
        predictions: What ``model.predict`` returned.
        path: The file to write, atomically.
        title: The page's heading; by default it names the query.
        k: How many metapaths each row shows.
        max_rows: The most rows to write, or ``None`` for all. Past it, the report keeps every
            query's first answer, then every second one and so on, higher scores first. The
            page and a warning both say how many were left out.
        progress: Whether to show a progress bar when explaining takes a while.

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
    if not isinstance(predictions, Predictions):
        raise TypeError(
            f"predictions must be what model.predict returns, got {type(predictions).__name__}"
        )
    if max_rows is not None and max_rows < 1:
        raise ValueError(f"max_rows must be at least 1, or None for all rows; got {max_rows}")

    query, place = predictions.positions()
    total = len(query)
    summary = (
        f"{counted(total, f'{predictions.direction} prediction')} for "
        f"{counted(len(predictions), 'query', 'queries')}."
    )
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

    rows = predictions.frame_at(query, place).to_dict("records")
    relations = predictions.relation.cpu()[query].tolist()
    # Types take colours as they appear: the first colours differ most, and few types are drawn.
    node_types: dict[str, None] = {}
    before, after = _page(
        title or _title(predictions), summary, predictions.probability is not None
    )
    explain = partial(
        model.explain, k=k, direction=predictions.direction, pruned=predictions.pruned
    )
    bar = progress_bar(iterable=rows, desc="explain", disable=not progress, delay=2, leave=False)
    differing = 0
    with bar, atomic_write(path) as temporary, temporary.open("w", encoding="utf-8") as file:
        file.write(before)
        for row, relation in zip(bar, relations):
            explanation = explain(row["head_index"], row["tail_index"], relation)
            differing += not math.isclose(
                explanation.score, row["score"], rel_tol=1e-3, abs_tol=1e-3
            )
            on_paths = (node for found in explanation.paths for node in found.nodes)
            nodes = explanation.source, explanation.target, *on_paths
            node_types |= dict.fromkeys(node.type for node in nodes)
            drawing = draw_paths(explanation, node_types=list(node_types))
            file.write(_row(row, explanation, drawing.svg))
        file.write(after)
    if differing:
        warnings.warn(
            f"in {differing:,} of {len(rows):,} rows the evidence does not sum to the score; "
            "pass the model that made the predictions, as it was then",
            stacklevel=2,
        )


def _title(predictions: Predictions) -> str:
    query, place = predictions.positions()
    if len(predictions) != 1 or len(query) == 0:
        return "Predictions"
    first = predictions.frame_at(torch.zeros(1, dtype=torch.long), place[:1]).iloc[0]
    return f"Predictions for {first['head' if predictions.direction == 'tail' else 'tail']}"


def _page(title: str, summary: str, has_probability: bool) -> tuple[str, str]:
    """Return the markup before and after the rows."""
    folder = resources.files("torch_polo.viz") / "page"
    page, style, script = (
        (folder / f"report.{kind}").read_text(encoding="utf-8") for kind in ("html", "css", "js")
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    values = {"title": escape(title), "summary": summary, "style": style, "script": script}
    values["probability"] = _PROBABILITY_HEADER if has_probability else ""
    before, after = (
        Template(half).substitute(values, digest=digest) for half in page.split("$rows")
    )
    return before, after


def _row(row: dict[str, Any], explanation: Explanation, svg: str) -> str:
    """Return a row. Its evidence stays in a template, and costs no layout until it opens."""
    supporting = [term for term in explanation.metapaths[:1] if term.count != 0]
    marks = {
        "known": row["known"],
        "held-out": row.get("held_out", False),
        "no-path": not row.get("has_path", True),
    }
    classes = [name for name, applies in marks.items() if applies]
    status = " ".join(f'<span class="badge">{name.replace("-", " ")}</span>' for name in classes)
    probability = _figure(row["probability"], ".3g") if "probability" in row else ""
    return (
        f'<tbody class="{" ".join(["prediction", *classes])}">'
        '<tr class="summary"><td><button type="button" aria-expanded="false" '
        f'aria-label="Evidence for {escape(row["head"])}, {escape(row["tail"])}"></button></td>'
        f'<td class="number">{row["rank"]}</td>'
        f"{_node(row['head'], row['head_id'])}"
        f"<td>{escape(row['relation'])}</td>"
        f"{_node(row['tail'], row['tail_id'])}"
        f"{_figure(row['score'], '.3f')}"
        f"{probability}<td>{status}</td>"
        f'<td class="metapath">{escape(supporting[0].label) if supporting else ""}</td></tr>\n'
        f'<template><tr class="details"><td colspan="{8 + bool(probability)}"><div class="panel">'
        f'<div class="drawing">{svg}</div>{evidence_html(explanation)}'
        "</div></td></tr></template></tbody>\n"
    )


def _figure(value: float, spec: str) -> str:
    key = f"{value:.9g}" if math.isfinite(value) else "-1e300"  # a missing figure sorts lowest
    return f'<td class="number" data-key="{key}">{number(value, spec)}</td>'


def _node(name: str, node_id: str) -> str:
    small = "" if node_id == name else f" <small>{escape(node_id)}</small>"
    return f"<td>{escape(name)}{small}</td>"
