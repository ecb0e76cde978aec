"""Stacking the items of a layered drawing so that few lines cross and none overlap."""

from dataclasses import dataclass, field
from itertools import combinations, pairwise

_SWEEPS = 6
_GAP = 9.0


@dataclass(eq=False)
class Slot:
    """Room in a column for a node, a label or a line that passes through.

    ``above`` and ``below`` are measured from ``y``, the height at which lines meet the slot.
    """

    column: int
    width: float = 0.0
    above: float = 0.0
    below: float = 0.0
    pinned: bool = False  # to the top of its column
    is_end: bool = False  # the source or the target
    y: float = 0.0
    neighbours: list["Slot"] = field(default_factory=list, repr=False)


def join(slots: list[Slot]) -> None:
    """Record that one line runs through ``slots``."""
    for left, right in pairwise(slots):
        left.neighbours.append(right)
        right.neighbours.append(left)


def arrange(columns: list[list[Slot]]) -> None:
    """Order each column and set every ``y``, with the top of the drawing at 0."""
    _order(columns)
    for _ in range(2 * _SWEEPS):
        for column in (*columns, *reversed(columns)):
            _stack(column, [_wanted_y(slot) for slot in column])

    slots = [slot for column in columns for slot in column]
    level = min((slot.y for slot in slots if slot.pinned), default=0.0)
    for slot in slots:
        if slot.pinned:
            slot.y = level
    top = min(slot.y - slot.above for slot in slots)
    for slot in slots:
        slot.y -= top


def _order(columns: list[list[Slot]]) -> None:
    """Sort by the barycentre of the previous column, back and forth; keep the best order."""
    for column in columns:
        column.sort(key=lambda slot: not slot.pinned)
        _stack(column, [0.0] * len(column))
    fewest, best = _crossings(columns), [list(column) for column in columns]
    for sweep in range(_SWEEPS):
        if fewest == 0:
            break
        step = -1 if sweep % 2 else 1
        for column in columns[::step]:
            column.sort(key=lambda slot: (not slot.pinned, _mean_y(_beside(slot, -step), slot.y)))
            _stack(column, [0.0] * len(column))
        if (crossings := _crossings(columns)) < fewest:
            fewest, best = crossings, [list(column) for column in columns]
    for column, order in zip(columns, best):
        column[:] = order
        _stack(column, [0.0] * len(column))


def _beside(slot: Slot, side: int) -> list[Slot]:
    return [other for other in slot.neighbours if other.column == slot.column + side]


def _wanted_y(slot: Slot) -> float:
    """Lines run level and fan in only at the ends; pulled by the ends, they form staircases."""
    others = [other for other in slot.neighbours if other.pinned == slot.pinned]
    inner = [other for other in others if not other.is_end]
    return _mean_y(inner or others or slot.neighbours, slot.y)


def _mean_y(slots: list[Slot], default: float) -> float:
    return sum(slot.y for slot in slots) / len(slots) if slots else default


def _crossings(columns: list[list[Slot]]) -> int:
    total = 0
    for column in columns:
        lines = [(slot.y, other.y) for slot in column for other in _beside(slot, 1)]
        total += sum((a[0] - b[0]) * (a[1] - b[1]) < 0 for a, b in combinations(lines, 2))
    return total


def _stack(column: list[Slot], wanted: list[float]) -> None:
    """Place the slots in order, as near to ``wanted`` as their sizes allow (least squares)."""
    offsets = [0.0]
    for upper, lower in pairwise(column):
        offsets.append(offsets[-1] + upper.below + _GAP + lower.above)

    # Slots that would collide move as one block, to the mean of what they want.
    blocks: list[tuple[float, int]] = []
    for y, offset in zip(wanted, offsets):
        total, size = y - offset, 1
        while blocks and blocks[-1][0] / blocks[-1][1] > total / size:
            more, count = blocks.pop()
            total, size = total + more, size + count
        blocks.append((total, size))

    shifts = (total / size for total, size in blocks for _ in range(size))
    for slot, offset, shift in zip(column, offsets, shifts):
        slot.y = offset + shift
