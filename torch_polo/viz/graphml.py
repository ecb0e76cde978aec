"""An explanation's subgraph as GraphML, for Cytoscape, Gephi and networkx."""

import math
import os
import re
from xml.sax.saxutils import escape

from torch_polo.files import atomic_write
from torch_polo.files.printing import spell_out
from torch_polo.results import Explanation

# XML 1.0 cannot hold these, even as character references.
_ILLEGAL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")

_COLUMNS = {
    "graph": {"name": "string"},
    "node": {
        "name": "string",
        "node_id": "string",
        "type": "string",
        "index": "int",
        "role": "string",
    },
    "edge": {
        "interaction": "string",
        "role": "string",
        "symmetric": "boolean",
        "share": "double",
        "evidence": "string",
        "score": "double",
    },
}


def write_graphml(explanation: Explanation, path: str | os.PathLike[str]) -> None:
    """Write the nodes and edges of an explanation's paths, and the edge that they predict.

    Nodes have ``name``, ``node_id``, ``type``, ``index`` and ``role`` (``source``, ``target`` or
    ``path``). Edges point as in the graph, and have ``interaction`` (the relation) and ``role``.
    Those with role ``path`` add ``symmetric``, ``evidence`` (the terms that use them) and
    ``share`` (the sum of those terms). The one with role ``predicted`` or ``known`` adds ``score``.

    Args:
        explanation: What ``PoLo.explain`` returned.
        path: The file to write, atomically.

    Example:
        >>> import pathlib, tempfile
        >>> from torch_polo.results import Node
        >>> ann, bob = Node("person", 0, "0", "Ann"), Node("person", 1, "1", "Bob")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = pathlib.Path(folder, "paths.graphml")
        ...     write_graphml(Explanation(ann, bob, "knows", 0.0, ()), file)
        ...     file.read_text().count("<node ")
        2
    """
    source, target = explanation.source, explanation.target
    nodes = dict.fromkeys([source, target, *(n for p in explanation.paths for n in p.nodes)])
    ids = {node: f"n{place}" for place, node in enumerate(nodes)}

    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">',
        *(
            f'<key id="{owner}_{name}" for="{owner}" attr.name="{name}" attr.type="{kind}"/>'
            for owner, columns in _COLUMNS.items()
            for name, kind in columns.items()
        ),
        '<graph id="explanation" edgedefault="directed">',
        _data("graph", name=f"{source.name} {explanation.relation} {target.name}"),
    ]
    for node, key in ids.items():
        role = "source" if node == source else "target" if node == target else "path"
        data = _data(
            "node", name=node.name, node_id=node.id, type=node.type, index=node.index, role=role
        )
        lines.append(f'<node id="{key}">{data}</node>')

    role = "known" if explanation.known else "predicted"
    data = _data("edge", interaction=explanation.relation, role=role, score=explanation.score)
    lines.append(f'<edge id="e0" source="{ids[source]}" target="{ids[target]}">{data}</edge>')
    for place, (edge, terms) in enumerate(explanation.edges().items(), 1):
        data = _data(
            "edge",
            interaction=edge.edge_type[1],
            role="path",
            symmetric="true" if edge.symmetric else "false",
            share=sum(term.share for term in terms),
            evidence="; ".join(term.label for term in terms),
        )
        ends = f'source="{ids[edge.head]}" target="{ids[edge.tail]}"'
        lines.append(f'<edge id="e{place}" {ends}>{data}</edge>')
    lines += ["</graph>", "</graphml>", ""]

    with atomic_write(path) as temporary:
        temporary.write_text("\n".join(lines), encoding="utf-8")


def _data(owner: str, **values: str | float) -> str:
    """Return the ``<data>`` elements. Readers disagree on infinity, so it is left out."""
    return "".join(
        f'<data key="{owner}_{name}">{_text(str(value))}</data>'
        for name, value in values.items()
        if isinstance(value, str) or math.isfinite(value)
    )


def _text(value: str) -> str:
    return escape(_ILLEGAL.sub(spell_out, value), {"\r": "&#13;"})
