"""``torch-polo info``."""

from argparse import Namespace
from typing import Any

import pandas as pd

from torch_polo.cli.console import columns, show
from torch_polo.cli.sources import read_source
from torch_polo.files.printing import printable
from torch_polo.io import summarise

_MAX_ROWS = 40
_SYMMETRY = {
    None: "",
    "declared": "yes",
    "mirrored": "likely: {:.0%} of edges are mirrored",
    "ordered": "likely: each pair has its lower id first",
}
_SHORTCUTS = {
    "reverse_in_graph": "have their reverse in the graph",
    "linked_by_other_relation": "join nodes that another relation already links",
    "unknown": "name a node or relation that the graph lacks, and count as misses",
}


def run(args: Namespace) -> None:
    summary = summarise(read_source(args).dataset, args.hubs)
    relations = pd.DataFrame(summary["relations"])
    relations["aliases"] = relations["aliases"].map("|".join)
    sections = (_counts, _understood, _node_types, _relations, _hubs, _splits)
    show(args, "\n\n".join(filter(None, (part(summary) for part in sections))), summary, relations)


def _counts(summary: dict[str, Any]) -> str:
    counts = (
        ("nodes", summary["num_nodes"]),
        ("edges", summary["num_edges"]),
        ("relations", summary["num_relations"]),
        ("repeated rows", summary["num_duplicates"]),
        ("isolated nodes", summary["num_isolated"]),
    )
    return ", ".join(f"{name}: {count:,}" for name, count in counts if count).capitalize()


def _understood(summary: dict[str, Any]) -> str:
    return "\n".join(map(printable, summary["understood"]))


def _largest(header: list[str], rows: list[list[Any]]) -> str:
    """Lists the rows with the greatest counts, which are in the second column."""
    text = columns(header, sorted(rows, key=lambda row: -row[1])[:_MAX_ROWS])
    rest = len(rows) - _MAX_ROWS
    return text + (f"\n... and {rest:,} more; --json has them all" if rest > 0 else "")


def _node_types(summary: dict[str, Any]) -> str:
    return _largest(["node type", "nodes"], list(map(list, summary["node_types"].items())))


def _relations(summary: dict[str, Any]) -> str:
    header = ["relation", "edges", "from", "to", "alias", "symmetric", "inverse of"]
    rows = [
        [
            row["relation"],
            row["num_edges"],
            row["head_type"],
            row["tail_type"],
            ", ".join(row["aliases"]),
            _SYMMETRY[row["symmetry"]].format(row["mirrored_share"]),
            row["inverse"] or "",
        ]
        for row in summary["relations"]
    ]
    typed = len(summary["node_types"]) > 1
    keep = [0, 1, *((2, 3) if typed else ()), *(at for at in (4, 5, 6) if any(r[at] for r in rows))]
    return _largest([header[at] for at in keep], [[row[at] for at in keep] for row in rows])


def _hubs(summary: dict[str, Any]) -> str:
    rows = [[hub["name"], hub["degree"], hub["type"]] for hub in summary["hubs"]]
    return columns(["hub", "degree", "type"], rows)


def _splits(summary: dict[str, Any]) -> str:
    if not summary["splits"]:
        return ""
    lines = ["Split: " + ", ".join(f"{n:,} {name}" for name, n in summary["splits"].items())]
    if summary["target"]:
        lines.append(printable(f"Target: {summary['target']}"))
    leaks = []
    for name, found in summary["leaks"].items():
        if isinstance(found, dict):
            leaks += [f"{n:,} {name} edges {_SHORTCUTS[kind]}" for kind, n in found.items() if n]
        elif found:
            leaks.append(f"{found:,} edges are in both {name.replace('_', ' ')}")
    return "\n".join([*lines, *(leaks or ["No leaks between the splits"])])
