"""A scene as SVG. It has no ids, styles or scripts, so many can share a page."""

from collections.abc import Iterable

from torch_polo.results.drawing.scene import FONT_FAMILY, Box, Link, Point, Scene, Text
from torch_polo.results.text import escape


def render_svg(scene: Scene) -> str:
    """Return the ``<svg>`` element. Hovering over a node or an edge gives its full name."""
    width, height = f"{scene.width:.0f}", f"{scene.height:.0f}"
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" role="img" aria-label="{escape(scene.title)}" '
        f'font-family="{FONT_FAMILY}" text-anchor="middle">',
        f'<rect width="{width}" height="{height}" fill="#fff"/>',
        *map(_link, scene.links),
        *(_box(box, "node") for box in scene.nodes),
        *(_box(box, "legend") for box in scene.legend),
        *map(_text, scene.notes),
        "</svg>",
    ]
    return "\n".join(parts)


def _link(link: Link) -> str:
    dashes = ' stroke-dasharray="6 4"' if link.dashed else ""
    shapes = (
        f'<path d="M{_points(link.curve[:1])}C{_points(link.curve[1:])}" fill="none" '
        f'stroke="{link.colour}" stroke-width="{link.stroke:.1f}"{dashes}/>'
    )
    if link.arrow:
        shapes += f'<polygon points="{_points(link.arrow)}" fill="{link.texts[0].colour}"/>'
    return _group("edge", link, shapes)


def _box(box: Box, kind: str) -> str:
    shape = (
        f'<rect x="{box.x:.0f}" y="{box.y:.0f}" width="{box.width:.0f}" height="{box.height:.0f}" '
        f'rx="{min(6, box.height / 4):.0f}" fill="{box.fill}" stroke="{box.outline}" '
        f'stroke-width="{box.stroke}"/>'
    )
    return _group(kind, box, shape)


def _group(kind: str, item: Box | Link, shapes: str) -> str:
    terms = f' data-terms="{" ".join(map(str, item.terms))}"' if item.terms else ""
    texts = "".join(map(_text, item.texts))
    return f'<g class="{kind}"{terms}><title>{escape(item.title)}</title>{shapes}{texts}</g>'


def _text(text: Text) -> str:
    weight = ' font-weight="bold"' if text.bold else ""
    anchor = "" if text.centred else ' text-anchor="start"'
    return (
        f'<text x="{text.x:.0f}" y="{text.y:.0f}" font-size="{text.size:.0f}" '
        f'fill="{text.colour}"{weight}{anchor}>{escape(text.text)}</text>'
    )


def _points(points: Iterable[Point]) -> str:
    return " ".join(f"{x:.0f},{y:.0f}" for x, y in points)
