"""One table, rendered for a terminal or for a notebook."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch_polo.files.printing import printable
from torch_polo.results.text import display_width, escape

MAX_PRINTED_ROWS = 50


@dataclass(frozen=True)
class Table:
    """Rows of text under a title.

    Args:
        title: The line above the table.
        header: The name of each column.
        align: ``<`` or ``>`` for each column.
        rows: The cells, not yet escaped.
        notes: The lines below the table.
    """

    title: str
    header: Sequence[str]
    align: str
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def text(self) -> str:
        lines = [printable(self.title)]
        if self.rows:
            grid = [[printable(cell) for cell in row] for row in (self.header, *self.rows)]
            widths = [max(map(display_width, column)) for column in zip(*grid)]
            lines += ["  ".join(map(_pad, row, widths, self.align)).rstrip() for row in grid]
        return "\n".join([*lines, *map(printable, self.notes)])

    def html(self) -> str:
        parts = [f"<p><b>{escape(self.title)}</b></p>"]
        if self.rows:
            body = "".join(self._html_row("td", row) for row in self.rows)
            head = self._html_row("th", self.header)
            parts.append(f"<table><thead>{head}</thead><tbody>{body}</tbody></table>")
        parts += [f"<p>{escape(note)}</p>" for note in self.notes]
        return notebook_block("".join(parts))

    def _html_row(self, tag: str, row: Sequence[str]) -> str:
        sides = ("left" if side == "<" else "right" for side in self.align)
        cells = (
            f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>'
            for cell, side in zip(row, sides)
        )
        return f"<tr>{''.join(cells)}</tr>"


class Tabular:
    """A result that prints, and displays in a notebook, as one table."""

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def _table(self) -> Table:
        raise NotImplementedError


def notebook_block(markup: str) -> str:
    """Wrap ``markup`` so that a notebook does not typeset names with ``$`` as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{markup}</div>'


def rows_left_out(total: int, where: str = "to_frame()") -> list[str]:
    """Return the note for a table of ``total`` rows that is cut short, if it is."""
    rest = total - MAX_PRINTED_ROWS
    return [f"... and {rest:,} more; {where} has them all."] if rest > 0 else []


def _pad(cell: str, width: int, side: str) -> str:
    space = " " * (width - display_width(cell))
    return cell + space if side == "<" else space + cell
