"""Shapes that any renderer can draw. Units are pixels, and y grows downwards."""

import colorsys
from dataclasses import dataclass

Point = tuple[float, float]

INK = "#1f2933"
MUTED = "#52606d"
EDGE = "#7b8794"
PREDICTED = "#b4372b"
FONT_FAMILY = "Helvetica, Arial, 'Liberation Sans', 'DejaVu Sans', sans-serif"

# Hue, lightness and saturation of the outline. Neighbours in the list differ most.
_PALETTE = (
    (210, 0.45, 0.65),
    (28, 0.47, 0.85),
    (135, 0.36, 0.50),
    (275, 0.52, 0.50),
    (52, 0.40, 0.90),
    (345, 0.52, 0.65),
    (180, 0.33, 0.65),
    (215, 0.48, 0.06),
    (85, 0.38, 0.65),
    (310, 0.46, 0.55),
    (240, 0.58, 0.60),
    (15, 0.36, 0.28),
)
_GOLDEN_ANGLE = 137.508


@dataclass(frozen=True)
class Text:
    """One line; ``y`` is its baseline, and ``x`` its middle or, if not centred, its left end."""

    text: str
    x: float
    y: float
    size: float
    colour: str = INK
    bold: bool = False
    centred: bool = True


@dataclass(frozen=True)
class Box:
    """A node or a swatch of the legend; ``x`` and ``y`` are its top left corner."""

    x: float
    y: float
    width: float
    height: float
    fill: str
    outline: str
    stroke: float
    texts: tuple[Text, ...]
    title: str = ""
    terms: tuple[int, ...] = ()


@dataclass(frozen=True)
class Link:
    """An edge. ``curve`` is a start point, then three points for each cubic Bézier piece."""

    curve: tuple[Point, ...]
    arrow: tuple[Point, ...]  # a triangle with its tip first; empty for a symmetric edge
    colour: str
    stroke: float
    dashed: bool
    texts: tuple[Text, ...]
    title: str
    terms: tuple[int, ...] = ()


@dataclass(frozen=True)
class Scene:
    """A whole picture."""

    width: float
    height: float
    title: str
    links: tuple[Link, ...]
    nodes: tuple[Box, ...]
    legend: tuple[Box, ...]
    notes: tuple[Text, ...]


def type_colours(place: int) -> tuple[str, str]:
    """Return the fill and the outline of the node type at ``place``."""
    if place < len(_PALETTE):
        hue, lightness, saturation = _PALETTE[place]
        return _hex(hue, 0.87, saturation), _hex(hue, lightness, saturation)
    turn = place * _GOLDEN_ANGLE
    return _hex(turn, 0.78, 0.55), _hex(turn, 0.35, 0.55)


def _hex(hue: float, lightness: float, saturation: float) -> str:
    channels = colorsys.hls_to_rgb(hue % 360 / 360, lightness, saturation)
    return "#" + "".join(f"{round(255 * channel):02x}" for channel in channels)
