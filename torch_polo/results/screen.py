"""The best pairs of a whole graph."""

import os
from dataclasses import dataclass, fields, replace
from typing import IO, TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_polo.files import atomic_write, write_csv
from torch_polo.results.edge_frame import edge_frame, global_ids
from torch_polo.results.table import MAX_PRINTED_ROWS, Table, Tabular, rows_left_out
from torch_polo.results.text import counted, json_float, number

if TYPE_CHECKING:
    from torch_polo.graph import Graph

_FIGURES = ("probability", "score", "null_score", "p_value", "fdr")
_LABELS = dict(zip(_FIGURES, ("probability", "score", "by degree", "p-value", "FDR")))
_NAMED_HUBS = 5


@dataclass(frozen=True, eq=False, repr=False)
class Screen(Tabular):
    """``n`` pairs, best first. A slice, a mask or a list of rows selects some: ``screen[:20]``.

    Args:
        head: ``[n]`` Indices within the heads' node type.
        relation: ``[n]`` Relation ids.
        tail: ``[n]`` Indices within the tails' node type.
        probability: ``[n]`` What ``predict_proba`` gives each pair.
        score: ``[n]`` The mean of the scores that ``predict`` gives it in the two directions.
        known: ``[n]`` Whether the graph has the edge.
        held_out: ``[n]`` Whether it is one of the model's validation or test edges.
        graph: The graph that names the nodes.
        num_pairs: How many pairs were screened.
        exact: Whether all of them were scored, or only a shortlist.
        permutations: How many permuted graphs the next three rest on. With none, they are ``None``.
        null_score: ``[n]`` The mean score of pairs with these degrees on the permuted graphs;
            NaN if none had a score.
        p_value: ``[n]`` The chance that such a pair scores as high as this one does.
        fdr: ``[n]`` The false discovery rate among all screened pairs with a p-value this small.

    Example:
        >>> from torch_polo import PoLo, datasets
        >>> model = PoLo(datasets.ToyDrugs()[0], "treats", max_hops=2, embedding=False, seed=0)
        >>> model = model.fit(max_steps=2, progress=False)
        >>> screen = model.screen(top=10, permutations=2)
        >>> screen.sort("p_value")[:3].to_frame()[["head", "tail", "probability", "fdr"]].shape
        (3, 4)
    """

    head: Tensor
    relation: Tensor
    tail: Tensor
    probability: Tensor
    score: Tensor
    known: Tensor
    held_out: Tensor
    graph: "Graph"
    num_pairs: int
    exact: bool = True
    permutations: int = 0
    null_score: Tensor | None = None
    p_value: Tensor | None = None
    fdr: Tensor | None = None

    def __len__(self) -> int:
        """Return the number of pairs that are listed."""
        return len(self.head)

    def __getitem__(self, rows: Any) -> "Screen":
        """Return some of the pairs."""
        if isinstance(rows, str):
            raise TypeError(f"a screen is indexed by rows; for a column, use to_frame()[{rows!r}]")
        rows = rows.cpu().numpy() if isinstance(rows, Tensor) else rows
        index = torch.from_numpy(np.arange(len(self))[rows].flatten()).to(self.head.device)
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        chosen: dict[str, Any] = {k: v[index] for k, v in values.items() if isinstance(v, Tensor)}
        return replace(self, **chosen)

    def sort(self, by: str = "probability") -> "Screen":
        """Return the same pairs in another order. Ties go by probability.

        To choose the top of *all* pairs by p-value, pass ``sort_by`` to ``PoLo.screen``.

        Args:
            by: ``"probability"`` or ``"score"``, largest first; or ``"null_score"``, ``"p_value"``
                or ``"fdr"``, smallest first.
        """
        if by not in _FIGURES:
            raise ValueError(f"by must be one of {', '.join(map(repr, _FIGURES))}, not {by!r}")
        if getattr(self, by) is None:
            raise ValueError(f"this screen has no {by}; run it with permutations, such as 20")
        order = self.probability.argsort(descending=True, stable=True)
        falls = by in ("probability", "score")
        return self[order[getattr(self, by)[order].argsort(descending=falls, stable=True)]]

    def recurring(self, top: int | None = 1000) -> pd.DataFrame:
        """Return the nodes that are in several of the first pairs, commonest first.

        The columns are ``node`` (its name), ``type``, ``pairs``, ``share`` (of the pairs that are
        counted), ``degree`` (its edges in the graph), ``id`` and ``index``.

        Args:
            top: How many pairs to count, or ``None`` for all that are listed.
        """
        graph, csr, (head, tail) = self.graph, self.graph.csr, self[:top].nodes()
        node, count = torch.cat([head, tail[tail != head]]).unique(return_counts=True)
        order = count.argsort(descending=True, stable=True)[: int((count > 1).sum())]
        node, count = node[order], count[order].cpu().numpy()
        degree = csr.segptr[csr.rowptr[node + 1]] - csr.segptr[csr.rowptr[node]]
        return pd.DataFrame(
            {
                "node": graph.node_names(node),
                "type": [graph.schema.node_types[kind] for kind in graph.node_type(node).tolist()],
                "pairs": count,
                "share": count / max(len(head), 1),
                "degree": degree.cpu().numpy(),
                "id": graph.node_ids(node),
                "index": graph.local(node).cpu().numpy(),
            }
        )

    def nodes(self) -> tuple[Tensor, Tensor]:
        """Return the graph's global ids of the heads and of the tails."""
        heads, tails = global_ids(self.graph, self.head, self.relation, self.tail)
        return heads, tails

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each pair.

        The columns are ``head``, ``relation``, ``tail`` (names), ``rank`` (from 1),
        ``probability`` and ``score``; with permutations ``null_score``, ``p_value`` and ``fdr``;
        then ``known``, ``held_out``, ``head_id``, ``tail_id``, ``head_index`` and ``tail_index``.
        """
        figures = {"rank": torch.arange(1, len(self) + 1)}
        for name in (*_FIGURES, "known", "held_out"):
            if (values := getattr(self, name)) is not None:
                figures[name] = values
        return edge_frame(self.graph, self.head, self.relation, self.tail, figures)

    def to_dict(self) -> dict[str, Any]:
        """Return the rows of :meth:`to_frame` and :meth:`recurring` as strict JSON values."""
        rows = self.to_frame().to_dict("records")
        for row in rows:
            row |= {name: json_float(row[name]) for name in _FIGURES if name in row}
        about = {name: getattr(self, name) for name in ("num_pairs", "exact", "permutations")}
        return {**about, "pairs": rows, "recurring": self.recurring().to_dict("records")}

    def to_csv(self, path: str | os.PathLike[str] | IO[str]) -> None:
        """Write :meth:`to_frame` as CSV, in which a spreadsheet takes no name for a formula.

        Args:
            path: A file name, which is written atomically, or an open text stream.
        """
        write_csv(self.to_frame(), path)

    def to_parquet(self, path: str | os.PathLike[str]) -> None:
        """Write :meth:`to_frame` as Parquet, atomically. It needs pyarrow.

        Args:
            path: The file.
        """
        require_parquet()
        with atomic_write(path) as temporary:
            self.to_frame().to_parquet(temporary, engine="pyarrow", index=False)

    def summary(self) -> list[str]:
        """Return a line on what was screened, and then the notes that go with the table."""
        lines = [f"{len(self):,} of {counted(self.num_pairs, 'screened pair')}"]
        if self.fdr is not None:
            lines.append(
                f"Tested against {counted(self.permutations, 'permuted graph')}: "
                f"{int((self.fdr <= 0.05).sum()):,} of these have an FDR of at most 0.05."
            )
        if not self.exact:
            lines.append("Only a shortlist was scored, so a few of the best may be missing.")
        if len(hubs := self.recurring()[:_NAMED_HUBS]):
            named = ", ".join(f"{node} ({count:,})" for node, count in zip(hubs.node, hubs.pairs))
            lines.append(f"Recurring in the first {len(self[:1000]):,} pairs: {named}.")
        return lines

    def _table(self) -> Table:
        frame = self[:MAX_PRINTED_ROWS].to_frame()
        cells = {name: list(map(str, frame[name])) for name in ("rank", "head", "relation", "tail")}
        for name, label in _LABELS.items():
            if name in frame:
                spec = ".2f" if name.endswith("score") else "#.3g"
                cells[label] = [number(value, spec) for value in frame[name]]
        align = "><<<".ljust(len(cells), ">")
        for name in "known", "held_out":
            if frame[name].any():
                cells[name.replace("_", " ")] = ["yes" if flag else "" for flag in frame[name]]
        title, *notes = self.summary()
        notes = rows_left_out(len(self)) + notes
        rows = list(zip(*cells.values()))
        return Table(title, list(cells), align.ljust(len(cells), "<"), rows, notes)


def require_parquet() -> None:
    """Raise an error that says what to install, if Parquet cannot be written."""
    try:
        import pyarrow  # noqa: F401
    except ImportError:
        raise ImportError("Parquet needs pyarrow: pip install 'torch-polo[parquet]'") from None
