"""Keeps the best rows of a stream."""

import torch
from torch import Tensor

from torch_polo.ops.segments import lexsort

Columns = dict[str, Tensor]


class Best:
    """The ``top`` pairs with the largest keys, in memory for about twice as many.

    Ties go by relation, head and tail, so the result does not depend on the order of the stream.
    """

    def __init__(self, top: int | None) -> None:
        self.top = top
        self._parts: list[Columns] = []
        self._floor = -torch.inf

    def add(self, key: Tensor, **columns: Tensor) -> None:
        """Offer some rows, with at least the columns ``relation``, ``head`` and ``tail``."""
        kept = (key >= self._floor).nonzero()[:, 0]
        if self._parts and not len(kept):
            return
        self._parts.append({name: t[kept] for name, t in {"key": key, **columns}.items()})
        if self.top is not None and sum(len(part["key"]) for part in self._parts) > 2 * self.top:
            self._floor = float(self.rows()["key"][-1])

    def rows(self) -> Columns:
        """The columns, best first. There are none if nothing was offered."""
        if not self._parts:
            return {}
        rows = {name: torch.cat([part[name] for part in self._parts]) for name in self._parts[0]}
        order = lexsort(-rows["key"], rows["relation"], rows["head"], rows["tail"])[: self.top]
        self._parts = [{name: column[order] for name, column in rows.items()}]
        return self._parts[0]
