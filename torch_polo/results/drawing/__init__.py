"""The picture of an explanation: its geometry, and that geometry as SVG."""

from torch_polo.results.drawing.choice import FEW_NODES
from torch_polo.results.drawing.layout import lay_out
from torch_polo.results.drawing.scene import Scene
from torch_polo.results.drawing.svg import render_svg

__all__ = ["FEW_NODES", "Scene", "lay_out", "render_svg"]
