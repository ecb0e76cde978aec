"""The parts of an explanation: nodes, steps, paths and the terms of a score."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any, Literal, NamedTuple, Protocol

from torch_polo.files.printing import printable
from torch_polo.results.text import json_float

SIMILAR = "is similar to"  # the relation that node features give; no graph stores its edges
UNTYPED = ("node", "entity")  # what the nodes of a `Data`, or of a file with no types, are called

TermKind = Literal["metapath", "constant", "walker", "prior", "embedding", "other"]


@dataclass(frozen=True)
class Node:
    """A node of the graph.

    Args:
        type: Its node type.
        index: Its index within that type, as in PyG.
        id: Its identifier.
        name: Its name for people; two nodes may share one.

    Example:
        >>> print(Node("Gene", 7, "Gene::3815", "KIT"))
        KIT
    """

    type: str
    index: int
    id: str
    name: str

    def __str__(self) -> str:
        return printable(self.name)


@dataclass(frozen=True)
class Step:
    """One hop of a path.

    Args:
        edge_type: The edge type as the graph stores it.
        inverse: Whether the hop runs against the edge.
        symmetric: Whether the relation is undirected.

    Example:
        >>> print(Step(("Disease", "associates", "Gene"), inverse=True, symmetric=False))
        <-associates-
    """

    edge_type: tuple[str, str, str]
    inverse: bool = False
    symmetric: bool = False

    @property
    def relation(self) -> str:
        """The name of the relation."""
        return self.edge_type[1]

    def __str__(self) -> str:
        shape = "-{}-" if self.symmetric else "<-{}-" if self.inverse else "-{}->"
        return shape.format(printable(self.relation))


class Edge(NamedTuple):
    """An edge in the graph's own direction; a symmetric one has its lower node first."""

    head: Node
    edge_type: tuple[str, str, str]
    tail: Node
    symmetric: bool


@dataclass(frozen=True)
class Path:
    """A path that exists in the graph.

    Args:
        nodes: The nodes in walking order.
        steps: The hop between each node and the next.
        weight: How much the path counts, relative to the others of its term.

    Example:
        >>> drug, gene = Node("Compound", 0, "c0", "Sorafenib"), Node("Gene", 7, "g7", "KIT")
        >>> print(Path((drug, gene), (Step(("Compound", "binds", "Gene")),), 0.5))
        Sorafenib -binds-> KIT
    """

    nodes: tuple[Node, ...]
    steps: tuple[Step, ...]
    weight: float = 1.0

    def __post_init__(self) -> None:
        if len(self.nodes) != len(self.steps) + 1:
            raise ValueError(
                f"a path of {len(self.steps)} steps needs {len(self.steps) + 1} nodes, "
                f"got {len(self.nodes)}"
            )

    def __str__(self) -> str:
        hops = (f" {step} {node}" for step, node in zip(self.steps, self.nodes[1:]))
        return f"{self.nodes[0]}{''.join(hops)}"

    def __repr__(self) -> str:
        return f"Path({self}, weight={self.weight:.3g})"

    def edges(self) -> Iterator[Edge]:
        """Yield the edge under each hop, the same whichever way it is walked."""
        for start, step, end in zip(self.nodes, self.steps, self.nodes[1:]):
            if step.symmetric:
                flip = (end.type, end.index) < (start.type, start.index)
            else:
                flip = step.inverse
            head, tail = (end, start) if flip else (start, end)
            yield Edge(head, step.edge_type, tail, step.symmetric)

    def to_dict(self) -> dict[str, Any]:
        """Return the path as strict JSON values."""
        return {
            "text": str(self),
            "weight": json_float(self.weight),
            "nodes": [asdict(node) for node in self.nodes],
            "steps": [{**asdict(step), "edge_type": list(step.edge_type)} for step in self.steps],
        }


@dataclass(frozen=True)
class Term:
    """One summand of a score.

    Args:
        kind: ``"metapath"``, ``"constant"`` (a rule that names a node), ``"walker"``,
            ``"prior"``, ``"embedding"`` or ``"other"``.
        label: The metapath or rule in words, or the term's name.
        share: What the term adds to the score; it may be negative.
        confidence: The confidence of the metapath or rule.
        count: The number of paths between the pair that follow the metapath.
        paths: The best of its paths. Those of a mined ``"constant"`` term pass through its
            supporters. That of a given one is its body, and need not join the pair.
        is_rule: Whether the metapath is one of the model's rules.
        measured: Whether the confidence was measured on the graph, rather than given in a rule.
        cases: What a measured confidence rests on: the nodes that satisfy a rule's body, or the
            paths of a metapath that were drawn.
        supporters: For a rule with a constant, those of its cases for which it holds.
        description: What the term stands for, in words, where the label does not say.

    Example:
        >>> Term("prior", "prior", 0.25).share
        0.25
    """

    kind: TermKind
    label: str
    share: float
    confidence: float | None = None
    count: int | None = None
    paths: tuple[Path, ...] = ()
    is_rule: bool = False
    measured: bool = False
    cases: int | None = None
    supporters: tuple[Node, ...] = ()
    description: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return the term as strict JSON values."""
        return {
            "kind": self.kind,
            "label": self.label,
            "share": json_float(self.share),
            "confidence": json_float(self.confidence),
            "count": None if self.count is None else int(self.count),
            "is_rule": bool(self.is_rule),
            "paths": [path.to_dict() for path in self.paths],
            "measured": bool(self.measured),
            "cases": None if self.cases is None else int(self.cases),
            "supporters": [asdict(node) for node in self.supporters],
            "description": self.description,
        }


class Explained(Protocol):
    """What tables, drawings and masks read from an ``Explanation``, which in turn calls them."""

    @property
    def source(self) -> Node: ...
    @property
    def target(self) -> Node: ...
    @property
    def relation(self) -> str: ...
    @property
    def score(self) -> float: ...
    @property
    def terms(self) -> tuple[Term, ...]: ...
    @property
    def known(self) -> bool: ...
    @property
    def k(self) -> int: ...
    @property
    def node_shares(self) -> tuple[tuple[Node, float], ...]: ...
    @property
    def direction(self) -> str: ...
    @property
    def rank(self) -> int | None: ...
    @property
    def num_candidates(self) -> int | None: ...
    @property
    def paths(self) -> tuple[Path, ...]: ...
    @property
    def metapaths(self) -> tuple[Term, ...]: ...
    def edges(self) -> dict[Edge, tuple[Term, ...]]: ...
