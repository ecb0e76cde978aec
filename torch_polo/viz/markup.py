"""The HTML of a report: a table of any pairs, each of which opens to its explanation."""

import base64
import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from string import Template

from torch_polo.results import Explanation, Node
from torch_polo.results.drawing import FEW_NODES
from torch_polo.results.evidence import evidence_html
from torch_polo.results.paths import UNTYPED
from torch_polo.results.sentences import key_nodes, no_path_notes, summary
from torch_polo.results.text import escape, number
from torch_polo.viz.databases import database_url
from torch_polo.viz.drawing import draw_paths

_MEDICAL_NOTICE = (
    '<p class="notice" role="note"><b>These predictions are hypotheses, not medical advice.</b>\n'
    "They come from patterns in a graph, and a path is not proof of a mechanism.</p>"
)
_MAX_TYPES = 3  # that a column's heading lists


@dataclass(frozen=True)
class Column:
    """A column of figures.

    Args:
        title: Its heading.
        spec: The format of its figures.
        first: The order that a first click sorts by, ``"ascending"`` or ``"descending"``.
    """

    title: str
    spec: str = ".3g"
    first: str = "descending"


@dataclass(frozen=True)
class Row:
    """A pair of the table.

    Args:
        rank: Its place in its list.
        head: The head of its edge.
        relation: The name of its relation.
        tail: Its tail.
        figures: One for each of the page's columns.
        marks: Those of ``"known"``, ``"held-out"`` and ``"no-path"`` that apply.
    """

    rank: int
    head: Node
    relation: str
    tail: Node
    figures: Sequence[float]
    marks: Sequence[str] = ()


@dataclass(frozen=True)
class Page:
    """What a report says besides its rows. All of it is plain text.

    Args:
        title: The heading.
        lead: The line under it.
        facts: Further lines, by their labels.
        medical: Whether to show the medical notice.
        columns: The columns of figures.
    """

    title: str
    lead: str
    facts: Mapping[str, str]
    medical: bool
    columns: Sequence[Column]


def frame_html(page: Page, rows: Sequence[Row]) -> tuple[str, str]:
    """Return the markup before and after the rows."""
    folder = resources.files("torch_polo.viz") / "page"
    template, style, script = (
        (folder / f"report.{kind}").read_text(encoding="utf-8") for kind in ("html", "css", "js")
    )
    head, tail = _type_names([r.head for r in rows]), _type_names([r.tail for r in rows])
    if head == tail or not (head and tail):
        head, tail = f"From {head}".strip(), f"To {tail}".strip()
    values = {
        "title": escape(page.title),
        "lead": escape(page.lead),
        "facts": "".join(
            f"<dt>{escape(label)}</dt><dd>{escape(text)}</dd>" for label, text in page.facts.items()
        ),
        "notice": _MEDICAL_NOTICE if page.medical else "",
        "head": escape(head),
        "tail": escape(tail),
        "figures": "".join(
            f'<th class="number" scope="col" data-first="{escape(column.first)}">'
            f'<button type="button">{escape(column.title)}</button></th>'
            for column in page.columns
        ),
        "layout": "one-relation" if len({row.relation for row in rows}) == 1 else "",
        "style": style,
        "script": script,
        "digest": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }
    before, after = (Template(half).substitute(values) for half in template.split("$rows"))
    return before, after


def row_html(page: Page, row: Row, explanation: Explanation, node_types: Sequence[str]) -> str:
    """Return a row. Its evidence stays in a template, and costs no layout until it opens."""
    # A screen does not know which of its pairs have paths, but their explanations do.
    marks = dict.fromkeys([*row.marks, *(["no-path"] if no_path_notes(explanation) else [])])
    status = " ".join(f'<span class="badge">{mark.replace("-", " ")}</span>' for mark in marks)
    figures = (_figure(x, column.spec) for x, column in zip(row.figures, page.columns, strict=True))
    through = ", ".join(node.name for node, _ in key_nodes(explanation)[:3])
    return (
        f'<tbody class="{" ".join(["prediction", *marks])}">'
        '<tr class="summary"><td><button type="button" aria-expanded="false" '
        f'aria-label="Evidence for {escape(row.head.name)}, {escape(row.tail.name)}"></button></td>'
        f'<td class="number">{row.rank}</td><td>{_named(row.head)}</td>'
        f'<td class="relation">{escape(row.relation)}</td><td>{_named(row.tail)}</td>'
        f'{"".join(figures)}<td class="status">{status}</td>'
        f'<td class="through">{escape(through)}</td></tr>\n'
        f'<template><tr class="details"><td colspan="{7 + len(page.columns)}">'
        f"{_panel(explanation, node_types)}</td></tr></template></tbody>\n"
    )


def _panel(explanation: Explanation, node_types: Sequence[str]) -> str:
    parts = [f'<p class="plain">{escape(sentence)}</p>' for sentence in summary(explanation)]
    if nodes := key_nodes(explanation):
        items = "".join(
            f'<li><span class="share">{share:+.2f}</span>{_named(node, with_type=True)}</li>'
            for node, share in nodes
        )
        parts.append(f'<h2>Key nodes</h2><ul class="key-nodes">{items}</ul>')
    if explanation.paths:
        svg = draw_paths(explanation, node_types=node_types, max_nodes=FEW_NODES).svg
        parts.append(f'<h2>Strongest paths</h2><div class="drawing">{svg}</div>')
    if table := evidence_html(explanation):
        parts.append(f'<section class="full"><h2>All the evidence</h2>{table}</section>')
    return f'<div class="panel">{"".join(parts)}</div>'


def _type_names(nodes: Sequence[Node]) -> str:
    """The nodes' types for a heading; nothing if they have no names, or too many."""
    types = list(dict.fromkeys(node.type for node in nodes))
    return "" if set(types) <= set(UNTYPED) or len(types) > _MAX_TYPES else " / ".join(types)


def _figure(value: float, spec: str) -> str:
    key = f"{value:.9g}" if math.isfinite(value) else "-1e300"  # a missing figure sorts lowest
    return f'<td class="number" data-key="{key}">{number(value, spec)}</td>'


def _named(node: Node, with_type: bool = False) -> str:
    """A node's name, and under it its id, which links to its database if that is known."""
    shown = escape(node.id.removeprefix(f"{node.type}::"))
    if url := database_url(node.id):
        shown = f'<a href="{escape(url)}" target="_blank" rel="noopener noreferrer">{shown}</a>'
    small = [escape(node.type)] if with_type and node.type not in UNTYPED else []
    small += [shown] if url or node.id != node.name else []
    return escape(node.name) + (f" <small>{' · '.join(small)}</small>" if small else "")
