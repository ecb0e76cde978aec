"""An explanation's paths as an SVG picture."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from torch_polo.files import atomic_write
from torch_polo.results import Explanation
from torch_polo.results.drawing import lay_out, render_svg


@dataclass(frozen=True)
class Drawing:
    """A picture that a notebook displays.

    Args:
        svg: Its ``<svg>`` element.

    Example:
        >>> Drawing("<svg/>").svg
        '<svg/>'
    """

    svg: str = field(repr=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the picture to an SVG file, atomically.

        Args:
            path: The file to write.
        """
        suffix = Path(path).suffix.lower()
        if suffix not in (".svg", ""):
            raise ValueError(
                f"cannot save {path}: a drawing is SVG, so end the name in .svg; "
                f"for {suffix} use plot_paths(explanation).figure.savefig(path)"
            )
        with atomic_write(path) as temporary:
            temporary.write_text(self.svg + "\n", encoding="utf-8")

    def _repr_svg_(self) -> str:
        return self.svg


def draw_paths(
    explanation: Explanation, *, node_types: Sequence[str] = (), max_nodes: int | None = None
) -> Drawing:
    """Draw the paths of an explanation, from its source on the left to its target on the right.

    Args:
        explanation: What ``PoLo.explain`` returned.
        node_types: The order in which node types take colours. Give one list to colour several
            drawings alike; its first types differ most. By default it is the order of appearance.
        max_nodes: Draw only the strongest paths, with at most so many nodes, or else the best
            path alone. ``None`` draws every listed path.

    Example:
        >>> from torch_polo.results import Node
        >>> ann, bob = Node("person", 0, "0", "Ann"), Node("person", 1, "1", "Bob")
        >>> draw_paths(Explanation(ann, bob, "knows", 0.0, ())).svg
        '<svg ...>Ann</text>...</svg>'
    """
    return Drawing(render_svg(lay_out(explanation, node_types, max_nodes)))
