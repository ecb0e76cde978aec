"""What a report shows of a screen."""

from torch_polo.results import Node, Screen
from torch_polo.viz.markup import Column, Row

_PROBABILITY = (
    "The chance that the pair is true, if the graph lacks only as many true edges as were held out "
    "for validation. Most graphs lack more, so it is cautious. It rests on a search from each end; "
    "a row shows the search from the first."
)
_DEGREE = (
    "Lift is how much the pair's score exceeds that of equally connected pairs on graphs whose "
    "edges were shuffled. The p-value is the chance of such a score there. FDR is the share of "
    "chance findings to expect among all screened pairs with a p-value this small."
)


def screen_columns(screen: Screen) -> list[Column]:
    """Return the columns of figures."""
    tests = [
        Column("Lift", "+.1f"),
        *(Column(name, ".2g", "ascending") for name in ("p-value", "FDR")),
    ]
    return [Column("Probability"), *(tests if screen.permutations else [])]


def screen_facts(screen: Screen) -> dict[str, str]:
    """Return the lines that explain those columns, by their labels."""
    return {"Probability": _PROBABILITY, **({"Degree": _DEGREE} if screen.permutations else {})}


def screen_rows(screen: Screen) -> list[Row]:
    """Return a row for each pair."""
    schema, rows = screen.graph.schema, []
    for record, relation in zip(screen.to_frame().to_dict("records"), screen.relation.tolist()):
        kinds = {"head": schema.source_type(relation), "tail": schema.target_type(relation)}
        head, tail = (
            Node(schema.node_types[kind], record[f"{end}_index"], record[f"{end}_id"], record[end])
            for end, kind in kinds.items()
        )
        figures = [record["probability"]]
        if screen.permutations:
            figures += [record["score"] - record["null_score"], record["p_value"], record["fdr"]]
        marks = [name.replace("_", "-") for name in ("known", "held_out") if record[name]]
        rows.append(Row(record["rank"], head, record["relation"], tail, figures, marks))
    return rows
