"""Ranked answers to a batch of queries."""

import os
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor

from torch_polo.files import write_csv
from torch_polo.results.edge_frame import edge_frame, global_ids
from torch_polo.results.table import MAX_PRINTED_ROWS, Table, Tabular, rows_left_out
from torch_polo.results.text import counted, json_float, number

if TYPE_CHECKING:
    from torch_polo.graph import Graph

_OPTIONAL = ("held_out", "has_path", "probability")


@dataclass(frozen=True, eq=False, repr=False)
class Predictions(Tabular):
    """The best answers to each of ``n`` queries, best first.

    Indices are local to their node type, as in PyG.

    Args:
        index: ``[n, k]`` The answers, padded with -1.
        score: ``[n, k]`` Their scores, padded with ``-inf``.
        known: ``[n, k]`` Whether the graph already has the edge.
        source: ``[n]`` The node that each query starts from.
        relation: ``[n]`` The relation id of each query.
        direction: ``"tail"`` if the answers are tails, ``"head"`` if they are heads.
        graph: The graph that names the nodes.
        pruned: Whether only paths that match a rule were counted.
        held_out: ``[n, k]`` Whether the edge is one of the model's validation or test edges, and
            so is true but no discovery.
        has_path: ``[n, k]`` Whether a path supports the answer. ``None`` means that all have one.
        probability: ``[n, k]`` The calibrated probability of each edge, if the model gives one.

    Example:
        >>> from torch import tensor
        >>> from torch_geometric.data import Data
        >>> from torch_polo.graph import Graph
        >>> data = Data(edge_index=tensor([[0], [1]]), edge_type=tensor([0]), num_nodes=3)
        >>> data.node_id, data.relation_names = ["Ann", "Bob", "Cy"], ["knows"]
        >>> answers = tensor([[2, 1]]), tensor([[1.5, 0.5]]), tensor([[False, True]])
        >>> Predictions(*answers, tensor([0]), tensor([0]), "tail", Graph.from_data(data))
        2 tail predictions for 1 query
        rank  head  relation  tail  score  known
           1  Ann   knows     Cy    1.500
           2  Ann   knows     Bob   0.500  yes
    """

    index: Tensor
    score: Tensor
    known: Tensor
    source: Tensor
    relation: Tensor
    direction: str
    graph: "Graph"
    pruned: bool = False
    held_out: Tensor | None = None
    has_path: Tensor | None = None
    probability: Tensor | None = None

    def __len__(self) -> int:
        """Return the number of queries."""
        return len(self.source)

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each predicted edge, in query order and without the padding.

        The columns are ``head``, ``relation``, ``tail`` (names), ``rank`` (from 1), ``score``,
        ``known``, ``head_id``, ``tail_id``, ``head_index`` and ``tail_index``. After them come
        ``held_out``, ``has_path`` and ``probability``, each if the predictions have it.
        """
        return self.frame_at(*self.positions())

    def to_dict(self) -> dict[str, Any]:
        """Return the rows of :meth:`to_frame` and the direction as strict JSON values."""
        rows = self.to_frame().to_dict("records")
        for row in rows:
            row |= {name: json_float(row[name]) for name in ("score", "probability") if name in row}
        return {"direction": self.direction, "num_queries": len(self), "predictions": rows}

    def to_csv(self, path: str | os.PathLike[str] | IO[str]) -> None:
        """Write :meth:`to_frame` as CSV, in which a spreadsheet takes no name for a formula.

        Args:
            path: A file name, which is written atomically, or an open text stream.
        """
        write_csv(self.to_frame(), path)

    def nodes(self) -> tuple[Tensor, Tensor]:
        """Return the graph's global ids of the heads and the tails, ``[n, k]``, padded with -1."""
        source = self.source[:, None].where(self.index >= 0, -1)
        head, tail = (source, self.index) if self.direction == "tail" else (self.index, source)
        heads, tails = global_ids(self.graph, head, self.relation[:, None], tail)
        return heads, tails

    def positions(self) -> tuple[Tensor, Tensor]:
        """Return the row and the column in ``index`` of every answer that is not padding."""
        query, place = (self.index.cpu() >= 0).nonzero(as_tuple=True)
        return query, place

    def frame_at(self, query: Tensor, place: Tensor) -> pd.DataFrame:
        """Return the rows of :meth:`to_frame` for some of :meth:`positions`.

        Args:
            query: ``[m]`` Rows of ``index``.
            place: ``[m]`` Columns of ``index``.
        """
        head, tail = self.source.cpu()[query], self.index.cpu()[query, place]
        if self.direction == "head":
            head, tail = tail, head
        score, known = (values.cpu()[query, place] for values in (self.score, self.known))
        figures = {"rank": place + 1, "score": score, "known": known}
        frame = edge_frame(self.graph, head, self.relation.cpu()[query], tail, figures)
        for name in _OPTIONAL:
            if (values := getattr(self, name)) is not None:
                frame[name] = values.detach().cpu()[query, place].numpy()
        return frame

    def _table(self) -> Table:
        query, place = self.positions()
        frame = self.frame_at(query[:MAX_PRINTED_ROWS], place[:MAX_PRINTED_ROWS])
        cells = {
            "rank": [str(rank) for rank in frame["rank"]],
            **{name: list(frame[name]) for name in ("head", "relation", "tail")},
            "score": [number(score) for score in frame["score"]],
        }
        if "probability" in frame:
            cells["probability"] = [number(p, ".3g") for p in frame["probability"]]
        answer_id = frame[f"{self.direction}_id"]
        if (answer_id != frame[self.direction]).any():
            cells[f"{self.direction} id"] = list(answer_id)
        if frame["known"].any():
            cells["known"] = ["yes" if known else "" for known in frame["known"]]

        notes = rows_left_out(len(query))
        if "held_out" in frame and frame["held_out"].any():
            cells["held out"] = ["yes" if held else "" for held in frame["held_out"]]
            notes.append("A held-out edge is a validation or test edge, and so no discovery.")
        if "has_path" in frame and not frame["has_path"].all():
            cells["path"] = ["" if found else "none" for found in frame["has_path"]]
        if unanswered := len(self) - len(torch.unique_consecutive(query)):
            notes.append(f"No answer was found for {counted(unanswered, 'query', 'queries')}.")
        answers = counted(len(query), f"{self.direction} prediction")
        title = f"{answers} for {counted(len(self), 'query', 'queries')}"
        align = "".join(">" if name in ("rank", "score", "probability") else "<" for name in cells)
        return Table(title, list(cells), align, list(zip(*cells.values())), notes)
