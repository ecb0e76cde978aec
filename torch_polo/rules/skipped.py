"""The tally of rules that could not be used."""

from __future__ import annotations

from torch_polo.files.printing import printable


class Skipped:
    """Counts skipped rules by reason, and keeps the first example of each."""

    def __init__(self) -> None:
        self.reasons: dict[str, tuple[int, str]] = {}

    def add(self, reason: str, example: str, count: int = 1) -> None:
        before, first = self.reasons.get(reason, (0, example))
        self.reasons[reason] = (before + count, first)

    def update(self, other: Skipped) -> None:
        for reason, (count, example) in other.reasons.items():
            self.add(reason, example, count)

    def __len__(self) -> int:
        return sum(count for count, _ in self.reasons.values())

    def __str__(self) -> str:
        ranked = sorted(self.reasons.items(), key=lambda item: -item[1][0])
        return "; ".join(
            f"{count:,} x {reason} ({'first: ' * (count > 1)}{printable(_shorten(example))})"
            for reason, (count, example) in ranked
        )


def _shorten(text: str, width: int = 400) -> str:
    return text if len(text) <= width else text[: width - 3] + "..."
