"""The ranker: a candidate's score is a sum of terms, so each term's share of it is exact."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_polo.evidence.base import CountEvidence, Evidence, Kind
from torch_polo.evidence.edgeless import Edgeless
from torch_polo.evidence.gather import Findings
from torch_polo.nn.agent import Agent
from torch_polo.ops.dense_rows import dot_rows, join_columns, subtract_rows
from torch_polo.ops.lookup import visible_degrees
from torch_polo.ops.sparse_product import sparse_product

# A pair's case is `2 * (its source is bare) + (its candidate is bare)`. A node is bare if it has no
# edge of the query's relation, like a disease with no known drug.
CASES = 4


class Features(NamedTuple):
    """The evidence on ``m`` candidates, laid out as the weights are."""

    cell: Tensor  # [m]: the query's relation and the pair's case, in the flattened [rows, CASES]
    dense: Tensor  # [m, columns]
    slot: Tensor  # [entries] int32: each count's candidate
    column: Tensor  # [entries] int32: its place in the flattened [rows, width, CASES]
    value: Tensor  # [entries, 2]

    def select(self, index: Tensor) -> "Features":
        """Some of the candidates, each once."""
        own = (tensor.index_select(0, index) for tensor in (self.cell, self.dense))
        entries = self.slot, self.column, self.value
        return Features(*own, *_entries_of(index, len(self.cell), *entries))


def _entries_of(index: Tensor, size: int, slot: Tensor, *rest: Tensor) -> list[Tensor]:
    """A copy of the entries of some of ``size`` candidates, whose slots follow ``index``."""
    number = slot.new_full((size,), -1)
    number[index] = torch.arange(len(index), dtype=torch.int32, device=index.device)
    slot = number.index_select(0, slot)
    entry = (slot >= 0).nonzero()[:, 0]
    return [tensor.index_select(0, entry) for tensor in (slot, *rest)]


class Ranker(nn.Module):
    """Scores a candidate as ``Σ w · asinh(count / scale) + Σ v · (value - centre)``.

    The sums run over the columns of the kinds of evidence. Each query relation and each case has
    its own weights. There are two sets of them: index 0 for all evidence, and 1 for pruned ranking.
    A candidate with features and no edges has a third set, over the columns that need no edges.

    Args:
        kinds: The kinds of evidence.
        rows: The number of query relations.

    Attributes:
        columns: By a kind's name, its part of the dense columns or of the counts' width.
        idle: The names of the kinds that have no weights, and so are not computed.
    """

    scale: Tensor  # [rows, width, 2]: each count's mean where it is not zero
    centre: Tensor  # [rows, columns]: the value that counts as nothing
    count_weight: Tensor  # [2, rows, width, CASES, 2]
    dense_weight: Tensor  # [2, rows, CASES, columns]
    edgeless_weight: Tensor  # [rows, 2, columns], by whether the source is bare

    def __init__(self, kinds: Sequence[Kind], rows: int) -> None:
        super().__init__()
        self.kinds = tuple(kinds)
        self.dense_kinds = tuple(kind for kind in kinds if isinstance(kind, Evidence))
        self.count_kinds = tuple(kind for kind in kinds if isinstance(kind, CountEvidence))
        self.columns: dict[str, slice] = {}
        self.idle: set[str] = set()
        columns = self._lay_out({kind.name: len(kind.columns) for kind in self.dense_kinds})
        width = self._lay_out({kind.name: kind.width for kind in self.count_kinds})
        # These are stored by kind and column; see `named_parts`.
        for name, tensor in {
            "scale": torch.ones(rows, width, 2),
            "centre": torch.zeros(rows, columns),
            "count_weight": torch.zeros(2, rows, width, CASES, 2),
            "dense_weight": torch.zeros(2, rows, CASES, columns),
            "edgeless_weight": torch.zeros(rows, 2, columns),
        }.items():
            self.register_buffer(name, tensor, persistent=False)

    @property
    def active(self) -> list[Kind]:
        """The kinds that are not idle."""
        return [kind for kind in self.kinds if kind.name not in self.idle]

    @property
    def ranks_pathless(self) -> bool:
        """Whether it has weights by which to score candidates that no path reaches."""
        parts = (self.columns[kind.name] for kind in self.dense_kinds if kind.needs_no_path)
        return any(bool(self.dense_weight[0, ..., part].any()) for part in parts)

    @property
    def places_edgeless(self) -> bool:
        """Whether candidates with features and no edges get weights of their own."""
        return any(isinstance(kind, Edgeless) for kind in self.active)

    def reset(self, agent: Agent) -> None:
        """Forget what was fitted, and take each kind's initial weights."""
        self.idle.clear()
        self._clear()
        for kind in self.dense_kinds:
            initial = self.centre.new_tensor(kind.initial_weights())
            self.dense_weight[0, ..., self.columns[kind.name]] = initial
        for counted in self.count_kinds:
            for pruned in False, True:
                own = self.count_weight[int(pruned), :, self.columns[counted.name]]
                own[..., 0] = counted.initial_weights(agent, pruned)[..., None]

    def switch_off(self, name: str) -> None:
        """Make a kind idle."""
        self.idle.add(name)
        if any(kind.name == name for kind in self.dense_kinds):
            for weight in self.dense_weight, self.edgeless_weight:
                weight[..., self.columns[name]] = 0
        else:
            self.count_weight[:, :, self.columns[name]] = 0

    def flat_weights(self, pruned: bool) -> Tensor:
        """A copy of one set of weights, as the loss takes them."""
        return torch.cat([part.flatten() for part in self._weight_set(pruned)]).float()

    def set_flat_weights(self, pruned: bool, weight: Tensor) -> None:
        """The reverse of :meth:`flat_weights`."""
        parts = self._weight_set(pruned)
        for part, own in zip(parts, weight.split([part.numel() for part in parts])):
            part.copy_(own.view_as(part))

    def raw_features(self, found: Findings, index: Tensor | None = None) -> Features:
        """Lay out the evidence on the flattened candidates, or on those of a distinct ``index``.

        A kind that was not computed has 0.
        """
        batch, width = found.batch, self.scale.size(1)
        shape, zero = batch.candidates.shape, batch.candidates.new_zeros((), dtype=torch.float32)
        blocks = [
            found.values.get(k.name, zero.expand(*shape, len(k.columns))) for k in self.dense_kinds
        ]
        dense = join_columns([block.flatten(0, 1) for block in blocks], index)
        own = visible_degrees(batch.graph.csr, batch.source, batch.relation, batch.hidden)
        case = 2 * (own == 0)[:, None] + (batch.description.answers == 0)
        cell = (CASES * batch.agent.row(batch.relation)[:, None] + case).flatten()
        case = case.flatten().int()
        entries = []
        for name, counts in found.counts.items():
            part, column = self.columns[name], counts.column.int()
            if (own_width := part.stop - part.start) < width:
                column = column + column // own_width * (width - own_width) + part.start
            column = case.index_select(0, counts.slot).add_(column, alpha=CASES)
            entries.append((counts.slot.int(), column, counts.value))
        entries = entries or [(case[:0], case[:0], dense.new_empty(0, 2))]
        if index is None:
            return Features(cell, dense, *map(torch.cat, zip(*entries)))
        joined = entries[0] if len(entries) == 1 else map(torch.cat, zip(*entries))
        return Features(cell[index], dense, *_entries_of(index, len(cell), *joined))

    def normalise_(self, features: Features) -> Features:
        """Turn raw features into what the weights multiply, in place."""
        # A shift divides by CASES several times faster, and gathers are fastest for single numbers.
        scale = self.scale.float().view(torch.int64).flatten().index_select(0, features.column >> 2)
        x = features.value.div_(scale.view(torch.float32).view(-1, 2)).clamp_(max=1e18)
        x.add_(x.square().add_(1).sqrt_()).log_()  # asinh; torch's own is not vectorised
        subtract_rows(features.dense, self.centre.float(), features.cell >> 2)
        return features

    def features(self, found: Findings) -> Features:
        """What the weights multiply. The cells of ``edgeless_weight`` follow the usual ones."""
        features = self.normalise_(self.raw_features(found))
        if found.batch.pruned or not self.edgeless_weight.any():
            return features
        own = len(self.centre) * CASES + features.cell // 2
        return features._replace(cell=own.where(found.batch.edgeless.flatten(), features.cell))

    def forward(self, features: Features, pruned: bool) -> Tensor:
        """``[m]`` scores."""
        weight, size = self.count_weight[int(pruned)].view(-1, 2).float(), len(features.cell)
        counted = sparse_product(features.slot, features.column, features.value, weight, size)
        return dot_rows(features.dense, self._by_cell(pruned), features.cell).add_(counted)

    def dense_weights(self, features: Features, pruned: bool) -> Tensor:
        """``[m, columns]``: what each dense value is multiplied by."""
        return self._by_cell(pruned).index_select(0, features.cell)

    def shares(self, features: Features, pruned: bool) -> dict[str, Tensor]:
        """For a single candidate: by a kind's name, each of its columns' share of the score."""
        dense = features.dense[0] * self.dense_weights(features, pruned)[0]
        by_entry = self.count_weight[int(pruned)].view(-1, 2)[features.column].float()
        counted = dense.new_zeros(self.scale.size(1))
        place = features.column // CASES % max(len(counted), 1)
        counted.index_add_(0, place, (features.value * by_entry).sum(1))
        return {
            kind.name: (dense if isinstance(kind, Evidence) else counted)[self.columns[kind.name]]
            for kind in self.kinds
        }

    def weights(self, features: Features, pruned: bool) -> dict[str, Tensor]:
        """For a single candidate: by a kind's name, the weights of its dense columns."""
        weight = self.dense_weights(features, pruned)[0]
        return {kind.name: weight[self.columns[kind.name]] for kind in self.dense_kinds}

    def named_parts(self, kind: Kind) -> Iterator[tuple[str, Tensor]]:
        """Views of what was fitted for a kind, under the names by which they are stored."""
        part = self.columns[kind.name]
        if isinstance(kind, Evidence):
            for place, column in enumerate(kind.columns, part.start):
                yield f"{kind.name}.{column}.weight", self.dense_weight[..., place]
                yield f"{kind.name}.{column}.centre", self.centre[:, place]
                if Edgeless.name in self.columns:
                    yield f"{kind.name}.{column}.edgeless", self.edgeless_weight[..., place]
        else:
            yield f"{kind.name}.weight", self.count_weight[:, :, part]
            yield f"{kind.name}.scale", self.scale[:, part]

    def _by_cell(self, pruned: bool) -> Tensor:
        tables = self.dense_weight[int(pruned)].flatten(0, 1), self.edgeless_weight.flatten(0, 1)
        return torch.cat(tables).float()

    def _weight_set(self, pruned: bool) -> tuple[Tensor, Tensor]:
        return self.count_weight[int(pruned)], self.dense_weight[int(pruned)]

    def _lay_out(self, widths: dict[str, int]) -> int:
        start = 0
        for name, width in widths.items():
            self.columns[name] = slice(start, start + width)
            start += width
        return start

    def _clear(self) -> None:
        self.scale.fill_(1)
        for tensor in self.centre, self.count_weight, self.dense_weight, self.edgeless_weight:
            tensor.zero_()

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        for kind in self.active:
            for name, view in self.named_parts(kind):
                destination[prefix + name] = view.clone(memory_format=torch.contiguous_format)

    def _load_from_state_dict(  # type: ignore[override]
        self,
        state: dict[str, Tensor],
        prefix: str,
        metadata: Any,
        strict: bool,
        missing: list[str],
        unexpected: list[str],
        errors: list[str],
    ) -> None:
        """A column that the state lacks has weight zero, and a kind that it lacks is idle."""
        stored = {key.removeprefix(prefix): t for key, t in state.items() if key.startswith(prefix)}
        if not stored:
            missing.append(prefix + "*")
            return
        self._clear()
        self.idle = {kind.name for kind in self.kinds}
        for kind in self.kinds:
            for name, view in self.named_parts(kind):
                if (tensor := stored.pop(name, None)) is None:
                    continue
                self.idle.discard(kind.name)
                if tensor.shape == view.shape:
                    view.copy_(tensor)
                else:
                    errors.append(f"{prefix}{name} must have the shape {list(view.shape)}")
        unexpected.extend(prefix + name for name in stored)
        if (self.scale <= 0).any():
            errors.append(f"each scale in {prefix}* must be positive")
