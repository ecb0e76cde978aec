"""The rows and columns in which a report shows predictions or a screen."""

from collections.abc import Sequence

import pandas as pd

from torch_polo.graph import Graph
from torch_polo.results import Node
from torch_polo.viz.markup import Column, Row

# By their names in a result's `to_frame()`.
COLUMNS = {
    "score": Column("Score", ".3f"),
    "probability": Column("Probability"),
    "lift": Column("Lift", "+.1f"),
    "p_value": Column("p-value", ".2g", "ascending"),
    "fdr": Column("FDR", ".2g", "ascending"),
}
_PROBABILITY = (
    "The chance that the pair is true, if the graph lacks only as many true edges as were held out "
    "for validation. Most graphs lack more, so it is cautious. It rests on a search from each end; "
    "a row shows one of the two."
)
_DEGREE = (
    "Lift is how much the pair's score exceeds that of equally connected pairs on graphs whose "
    "edges were shuffled. The p-value is the chance of such a score there. FDR is the share of "
    "chance findings to expect among all screened pairs with a p-value this small."
)


def column_facts(figures: Sequence[str]) -> dict[str, str]:
    """Return the lines that explain some of :data:`COLUMNS`, by their labels."""
    facts = {"Probability": _PROBABILITY} if "probability" in figures else {}
    return facts | ({"Degree": _DEGREE} if "lift" in figures else {})


def rows_of(
    frame: pd.DataFrame, graph: Graph, relations: Sequence[int], figures: Sequence[str]
) -> list[Row]:
    """Return a row with these ``figures`` for each edge of ``frame``, whose relations are given."""
    schema, rows = graph.schema, []
    for record, relation in zip(frame.to_dict("records"), relations, strict=True):
        kinds = {"head": schema.source_type(relation), "tail": schema.target_type(relation)}
        head, tail = (
            Node(schema.node_types[kind], record[f"{end}_index"], record[f"{end}_id"], record[end])
            for end, kind in kinds.items()
        )
        marks = {
            "known": record["known"],
            "held-out": record.get("held_out", False),
            "no-path": not record.get("has_path", True),
        }
        values = [record[name] for name in figures]
        applying = [mark for mark, applies in marks.items() if applies]
        rows.append(Row(record["rank"], head, record["relation"], tail, values, applying))
    return rows
