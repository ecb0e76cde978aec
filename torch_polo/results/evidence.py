"""An explanation's terms as a table, in text and in HTML."""

import math

from torch_polo.results.paths import UNTYPED, Explained, Path, Term
from torch_polo.results.sentences import key_nodes, no_path_notes, rank_notes
from torch_polo.results.table import Table
from torch_polo.results.text import counted, escape, number

_HEADER = ("share", "confidence", "paths", "evidence")
_BAR_WIDTH = 56


def headline(explanation: Explained) -> str:
    """Return the predicted edge and its score on one line."""
    edge = f"{explanation.source} -{explanation.relation}-> {explanation.target}"
    known = " (known edge)" if explanation.known else ""
    return f"{edge}: score {explanation.score:.3f}{known}"


def shown_terms(explanation: Explained) -> list[Term]:
    """Return the first ``k`` metapaths, one term for all the others, and the other kinds."""
    shown: list[Term] = []
    rest: list[Term] = []
    for place, term in enumerate(explanation.metapaths):
        (shown if place < explanation.k or term.paths else rest).append(term)
    if rest:
        counts = [term.count for term in rest if term.count is not None]
        shown.append(
            Term(
                kind="other",
                label=counted(len(rest), "other metapath" if shown else "metapath"),
                share=sum(term.share for term in rest),
                count=sum(counts) if len(counts) == len(rest) else None,
            )
        )
    return shown + [term for term in explanation.terms if term.kind != "metapath"]


def evidence_table(explanation: Explained) -> Table:
    """Return the shown terms, each followed by its paths."""
    rows = []
    for term in shown_terms(explanation):
        rows.append([*_figures(term), _label(term)])
        lines = [term.description] if term.description and term.kind == "constant" else []
        rows += [["", "", "", f"  {line}"] for line in (*lines, *term.paths)]
    notes = [*rank_notes(explanation), *no_path_notes(explanation), *key_node_notes(explanation)]
    return Table(headline(explanation), _HEADER, "><><", rows, notes)


def key_node_notes(explanation: Explained) -> list[str]:
    """Return the line that names the key nodes, if there are any."""
    nodes = [
        f"{node}{'' if node.type in UNTYPED else f' ({node.type})'} {share:+.3f}"
        for node, share in key_nodes(explanation)
    ]
    return [f"Key nodes: {', '.join(nodes)}"] if nodes else []


def evidence_html(explanation: Explained) -> str:
    """Return the same table as HTML. A row's ``data-term`` matches its edges in the drawing."""
    terms = shown_terms(explanation)
    if not terms:
        return ""
    largest = max((abs(term.share) for term in terms if math.isfinite(term.share)), default=0.0)
    rows = []
    for place, term in enumerate(terms):
        share, *others = (
            f'<td style="vertical-align:top">{figure}</td>' for figure in _figures(term)
        )
        words = f'<div class="words">{escape(term.description)}</div>' if term.description else ""
        paths = words + "".join(map(_path_html, term.paths))
        link = f' data-term="{place}"' if term.paths else ""
        rows.append(
            f'<tr{link}>{share}<td style="vertical-align:top">{_bar(term.share, largest)}</td>'
            f'{"".join(others)}<td style="text-align:left"><b>{escape(_name(term))}</b>{paths}'
            "</td></tr>"
        )
    return (
        '<table class="evidence"><thead><tr><th>share</th><td></td><th>confidence</th>'
        '<th>paths</th><th style="text-align:left">evidence</th></tr></thead>'
        f"<tbody>{''.join(rows)}</tbody></table>"
    )


def _figures(term: Term) -> list[str]:
    return [number(term.share, "+.3f"), _confidence(term), number(term.count, ",")]


def _confidence(term: Term) -> str:
    """The figure, and where it comes from."""
    if not (figure := number(term.confidence)):
        return ""
    if not term.measured:
        return f"{figure} given"
    cases = "" if term.cases is None else f" on {counted(term.cases, 'case')}"
    return f"{figure} measured{cases}"


def _name(term: Term) -> str:
    return f"{term.label}  [rule]" if term.is_rule else term.label


def _label(term: Term) -> str:
    """A rule's sentence is long, and gets a line of its own."""
    inline = term.description and term.kind != "constant"
    return f"{_name(term)}: {term.description}" if inline else _name(term)


def _path_html(path: Path) -> str:
    arrow = "opacity:.68;display:inline-block;text-indent:0"  # a block is not broken at hyphens
    hops = "".join(
        f' <span style="{arrow}">{escape(str(step))}</span> {escape(node.name)}'
        for step, node in zip(path.steps, path.nodes[1:])
    )
    style = "margin-left:2.5em;text-indent:-1.5em"
    return f'<div class="path" style="{style}">{escape(path.nodes[0].name)}{hops}</div>'


def _bar(share: float, largest: float) -> str:
    length = _BAR_WIDTH * abs(share) / largest if largest and math.isfinite(share) else 0
    colour = "#2f7ec1" if share > 0 else "#d0673a"
    return (
        f'<span style="display:inline-block;height:.7em;border-radius:2px;'
        f'width:{length:.0f}px;background:{colour}"></span>'
    )
