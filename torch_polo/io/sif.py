"""Cytoscape's simple interaction format: a node, a relation and any number of targets a line."""

import csv
import warnings

from torch_polo.io.column import Column, clean
from torch_polo.io.dialect import is_comment
from torch_polo.io.lists import EdgeList, NodeRecord
from torch_polo.io.options import ReadOptions


def parse_sif(text: str, name: str, options: ReadOptions) -> EdgeList:
    """Parses SIF with no header. A line with one field is a node without edges."""
    # As in Cytoscape, one tab anywhere lets names hold spaces.
    sep = options.sep or ("\t" if "\t" in text else " ")
    heads, relations, tails, nodes, skipped = [], [], [], [], []
    for number, line in enumerate(text.split("\n"), 1):
        cells = _split(line, sep)
        if not cells:
            continue
        if is_comment(line.strip()):
            skipped.append(number)
        elif len(cells) == 1:
            nodes.append(NodeRecord(cells[0]))
        elif len(cells) > 2 and cells[0] and cells[1]:
            for tail in filter(None, cells[2:]):
                heads.append(cells[0])
                relations.append(cells[1])
                tails.append(tail)
        elif options.skip_bad_rows:
            skipped.append(number)
        else:
            raise ValueError(
                f"{name}, line {number}: {cells[:5]} lacks a node or the relation; fill it in, "
                "or skip such rows with skip_bad_rows=True (--skip-bad-rows)"
            )
    if skipped:
        warnings.warn(
            f"{name}, line {skipped[0]}: skipped a comment or an incomplete row "
            f"({len(skipped):,} in all)",
            stacklevel=2,
        )
    return EdgeList.untyped(Column.of(heads), Column.of(relations), Column.of(tails), nodes)


def _split(line: str, sep: str) -> list[str]:
    cells = line.split() if sep == " " else line.split(sep)
    if '"' in line:
        try:
            reader = csv.reader([line.rstrip()], delimiter=sep, skipinitialspace=True, strict=True)
            cells = next(reader)
        except csv.Error:
            pass  # The quotes are part of the names.
    cells = [clean(cell) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells
