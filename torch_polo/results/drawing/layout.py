"""From an explanation to a scene.

Nodes stand in the even columns, from the source to the target, and relation labels in the odd
ones. An edge takes a slot in every column it crosses and bends only between columns, so no line
runs through any text.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from torch_polo.results.drawing.choice import edge_shares, strongest_paths
from torch_polo.results.drawing.grid import Slot, arrange, join
from torch_polo.results.drawing.scene import (
    EDGE,
    INK,
    MUTED,
    PREDICTED,
    Box,
    Link,
    Point,
    Scene,
    Text,
    type_colours,
)
from torch_polo.results.drawing.wrap import stretched, text_width, wrap
from torch_polo.results.evidence import headline, shown_terms
from torch_polo.results.paths import Edge, Explained, Node, Path, Step, Term
from torch_polo.results.sentences import no_path_notes

_MARGIN = 14.0
_NODE_SIZE, _NODE_LINE, _NODE_WIDTH = 12.0, 14.0, 132.0
_LABEL_SIZE, _LABEL_LINE, _LABEL_WIDTH = 11.0, 12.0, 124.0
_BOLD_FACTOR = 1.13
_MAX_LINES = 3
_THINNEST, _THICKEST = 1.2, 7.0
_TURN = 10.0  # the height of an edge that returns to the column it left


@dataclass(frozen=True)
class _Route:
    """An edge's way through the grid, from left to right."""

    edge: Edge
    slots: list[Slot]
    label: Slot
    lines: list[str]
    terms: tuple[int, ...]


def lay_out(
    explanation: Explained, node_types: Sequence[str] = (), max_nodes: int | None = None
) -> Scene:
    """Return the picture of an explanation's paths and of the edge that they predict.

    Args:
        explanation: What to draw.
        node_types: The order in which types take colours; others follow as they appear.
        max_nodes: Draw only the strongest paths, with so many nodes. ``None`` draws all.
    """
    source, target, terms = explanation.source, explanation.target, shown_terms(explanation)
    listed = sum(len(term.paths) for term in terms)
    if max_nodes is not None:
        terms = strongest_paths(terms, {source, target}, max_nodes)
    paths = [path for term in terms for path in term.paths]
    node_terms, edge_terms = _users(terms)
    layers = _layers(source, target, paths)
    columns: list[list[Slot]] = [[] for _ in range(2 * max(layers.values()) + 2)]

    names, slots = {}, {}
    for node, layer in layers.items():
        is_end = node in (source, target)
        size = _NODE_SIZE * (_BOLD_FACTOR if is_end else 1)
        names[node] = wrap(node.name, size, stretched(node.name, size, _NODE_WIDTH), _MAX_LINES)
        half = len(names[node]) * _NODE_LINE / 2 + 6
        slots[node] = Slot(2 * layer, max(_widest(names[node], size), 28) + 14, half, half)
        slots[node].is_end = is_end
        columns[2 * layer].append(slots[node])

    predicted = Edge(source, (source.type, explanation.relation, target.type), target, False)
    status = "known" if explanation.known else "predicted"
    claim = _route(predicted, slots, columns, (), status)
    routes = [_route(edge, slots, columns, users) for edge, users in edge_terms.items()]
    if not columns[-1]:
        columns.pop()
    arrange(columns)
    for slot in (slot for column in columns for slot in column):
        slot.y += _MARGIN
    spans = _spans(columns)

    shares = edge_shares(terms)
    largest = max(shares.values(), default=0.0) or 1.0
    # The widths use their whole range, unless the shares are too alike to deserve it.
    least = min([largest / 2, *shares.values()])
    links = [_link(claim, slots, spans, PREDICTED, 1.6, dashed=not explanation.known)]
    for route in routes:
        strength = (shares[route.edge] - least) / (largest - least)
        stroke = _THINNEST + (_THICKEST - _THINNEST) * strength
        links.append(_link(route, slots, spans, EDGE, stroke, dashed=False))

    types = list(dict.fromkeys([*node_types, source.type, target.type, *(n.type for n in layers)]))
    colours = {name: type_colours(place) for place, name in enumerate(types)}
    boxes = [
        _box(node, slot, spans, names[node], colours, node_terms[node])
        for node, slot in slots.items()
    ]

    notes = ["No path was found."] if no_path_notes(explanation) else []
    if len({link.stroke for link in links[1:]}) > 1:
        notes.append("A thicker line has a larger share of the score.")
    if len(paths) < listed:
        notes.append(f"Drawn: the strongest {len(paths)} of the {listed} listed paths.")
    if any({path.nodes[0], path.nodes[-1]} != {source, target} for path in paths):
        notes.append("A branch that stops short belongs to a rule that names its last node.")
    width = max([spans[-1][1], *(_MARGIN + text_width(n, _LABEL_SIZE) for n in notes)]) + _MARGIN
    bottom = max(slot.y + slot.below for column in columns for slot in column)
    present = {node.type for node in layers}
    legend = _legend({t: colours[t] for t in types if t in present}, width, bottom + 16)
    bottom = legend[-1].y + legend[-1].height
    texts = [
        Text(note, _MARGIN, bottom + 18 * line, _LABEL_SIZE, MUTED, centred=False)
        for line, note in enumerate(notes, 1)
    ]
    return Scene(
        width=max([width, *(_right_end(swatch) + _MARGIN for swatch in legend)]),
        height=bottom + 18 * len(notes) + _MARGIN,
        title=headline(explanation),
        links=tuple(links),
        nodes=tuple(boxes),
        legend=tuple(legend),
        notes=tuple(texts),
    )


def _users(terms: list[Term]) -> tuple[dict[Node, tuple[int, ...]], dict[Edge, tuple[int, ...]]]:
    """Return the places in ``terms`` of those that use each node, and each edge."""
    nodes: dict[Node, tuple[int, ...]] = defaultdict(tuple)
    edges: dict[Edge, tuple[int, ...]] = defaultdict(tuple)
    for place, term in enumerate(terms):
        for node in dict.fromkeys(node for path in term.paths for node in path.nodes):
            nodes[node] += (place,)
        for edge in dict.fromkeys(edge for path in term.paths for edge in path.edges()):
            edges[edge] += (place,)
    return nodes, edges


def _layers(source: Node, target: Node, paths: list[Path]) -> dict[Node, int]:
    """Put each node in the layer nearest to its mean place along the paths."""

    def span(path: Path) -> int:
        # A path that ends at a rule's constant stops one layer short of the far side.
        return len(path.steps) + ({path.nodes[0], path.nodes[-1]} != {source, target})

    depth = max([1, *map(span, paths)])
    places: dict[Node, list[float]] = defaultdict(list)
    for path in paths:
        reaches = span(path) == len(path.steps)
        stride = depth / max(len(path.steps), 1) if reaches else 1
        for hop, node in enumerate(path.nodes):
            if node not in (source, target):
                place = hop * stride
                places[node].append(place if path.nodes[0] == source else depth - place)

    layers = {target: depth, source: 0}
    for node, found in places.items():
        layers[node] = max(1, min(depth - 1, math.ceil(sum(found) / len(found) - 0.5)))
    used = sorted(set(layers.values()))
    return {node: used.index(layer) for node, layer in layers.items()}


def _route(
    edge: Edge,
    slots: dict[Node, Slot],
    columns: list[list[Slot]],
    terms: tuple[int, ...],
    status: str = "",
) -> _Route:
    lines = wrap(edge.edge_type[1], _LABEL_SIZE, _LABEL_WIDTH, _MAX_LINES)
    if status:
        lines.append(f"({status})")
    first, last = sorted((slots[edge.head], slots[edge.tail]), key=lambda slot: slot.column)
    crossed = range(first.column + 1, max(last.column, first.column + 2))
    between = [Slot(column, pinned=bool(status)) for column in crossed]
    emptiest = min(between[::2], key=lambda slot: sum(s.above for s in columns[slot.column]))
    label = between[len(between) // 4 * 2] if status else emptiest
    label.width = max(_widest(lines, _LABEL_SIZE), 24)
    label.above = len(lines) * _LABEL_LINE + 8
    label.below = 5 + _TURN * (first.column == last.column)
    for slot in between:
        columns[slot.column].append(slot)
    join([first, *between, last])
    return _Route(edge, [first, *between, last], label, lines, terms)


def _spans(columns: list[list[Slot]]) -> list[tuple[float, float]]:
    """Return the left and right end of each column. Steep lines get a wider gap."""
    spans, x = [], _MARGIN
    for column in columns:
        right = x + max(slot.width for slot in column)
        spans.append((x, right))
        climbs = (abs(s.y - o.y) for s in column for o in s.neighbours if o.column > s.column)
        x = right + min(16 + max(climbs, default=0) / 4, 72)
    return spans


def _link(
    route: _Route,
    slots: dict[Node, Slot],
    spans: list[tuple[float, float]],
    colour: str,
    stroke: float,
    dashed: bool,
) -> Link:
    edge, label = route.edge, route.label
    first, last = route.slots[0], route.slots[-1]
    left, right = spans[label.column]
    middle, start = (left + right) / 2, spans[first.column][1]

    if first.column == last.column:
        first, last = sorted((first, last), key=lambda slot: slot.y)
        turn, low = min(middle + label.width / 2, right - _TURN), label.y + _TURN
        curve = _through([(start, first.y), (left, label.y), (turn, label.y)])
        curve += [(turn + _TURN, label.y), (turn + _TURN, low)]
        curve += _through([(turn, low), (left, low), (start, last.y)])
    else:
        inner = [(x, slot.y) for slot in route.slots[1:-1] for x in spans[slot.column]]
        curve = _through([(start, first.y), *inner, (spans[last.column][0], last.y)])

    half = 4 + stroke / 2
    tip = half if first is slots[edge.head] else -half
    arrow = (middle + tip, label.y), (middle - tip, label.y - half), (middle - tip, label.y + half)
    top = label.y - 10 - (len(route.lines) - 1) * _LABEL_LINE
    ink = MUTED if colour == EDGE else colour
    step = Step(edge.edge_type, inverse=False, symmetric=edge.symmetric)
    return Link(
        curve=tuple(curve),
        arrow=() if edge.symmetric else arrow,
        colour=colour,
        stroke=stroke,
        dashed=dashed,
        texts=tuple(
            Text(line, middle, top + row * _LABEL_LINE, _LABEL_SIZE, ink)
            for row, line in enumerate(route.lines)
        ),
        title=f"{edge.head} {step} {edge.tail}",
        terms=route.terms,
    )


def _through(points: list[Point]) -> list[Point]:
    """Return a Bézier curve that is level at each of ``points``."""
    curve = points[:1]
    for (x0, y0), (x1, y1) in pairwise(points):
        curve += [((x0 + x1) / 2, y0), ((x0 + x1) / 2, y1), (x1, y1)]
    return curve


def _box(
    node: Node,
    slot: Slot,
    spans: list[tuple[float, float]],
    lines: list[str],
    colours: dict[str, tuple[str, str]],
    terms: tuple[int, ...],
) -> Box:
    left, right = spans[slot.column]
    top = slot.y - slot.above
    fill, outline = colours[node.type]
    texts = (
        Text(line, (left + right) / 2, top + 17 + row * _NODE_LINE, _NODE_SIZE, INK, slot.is_end)
        for row, line in enumerate(lines)
    )
    about = node.type if node.id == node.name else f"{node.type}, {node.id}"
    return Box(
        x=left,
        y=top,
        width=right - left,
        height=slot.above + slot.below,
        fill=fill,
        outline=outline,
        stroke=2.4 if slot.is_end else 1.1,
        texts=tuple(texts),
        title=f"{node.name} ({about})",
        terms=terms,
    )


def _legend(colours: dict[str, tuple[str, str]], width: float, y: float) -> list[Box]:
    swatches: list[Box] = []
    x = _MARGIN
    for name, (fill, outline) in colours.items():
        line = wrap(name, _LABEL_SIZE, 240, 1)[0]
        if swatches and x + 17 + text_width(line, _LABEL_SIZE) > width - _MARGIN:
            x, y = _MARGIN, y + 18
        text = Text(line, x + 17, y + 10, _LABEL_SIZE, INK, centred=False)
        swatches.append(Box(x, y, 12, 12, fill, outline, 1.1, (text,), name))
        x = _right_end(swatches[-1]) + 14
    return swatches


def _right_end(swatch: Box) -> float:
    text = swatch.texts[0]
    return text.x + text_width(text.text, text.size)


def _widest(lines: list[str], size: float) -> float:
    return max(text_width(line, size) for line in lines)
