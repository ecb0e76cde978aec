"""One rule, written with names."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from torch_polo.rules.clause import ANY, INVERSE, Relation, format_clause, invert, parse_clause


@dataclass(frozen=True, init=False, repr=False, slots=True)
class Rule:
    """A head relation, the metapath that implies it, and a confidence.

    A relation is a name, or a PyG edge type written in the direction of the walk. ``"name^-1"``
    is the inverse of ``"name"``; so is a reversed edge type, and a ``rev_`` one. Two node types
    stand for the one relation between them. Names are checked when the rule meets a graph.

    Args:
        head: The relation that the rule predicts.
        body: The relations along the path from the head's source to its target.
        confidence: How often the head holds where the body does, from 0 to 1.
        head_constant: The id or name of the one target that the rule predicts. The body then
            starts at the source and may end anywhere, or be empty.
        body_constant: The node at which the body of such a rule must end.
        support: The number of head edges that the body explains.
        coverage: The support as a share of all the head's edges.

    Example:
        >>> print(Rule("treats", ["binds", "associates^-1"], 0.18))
        treats(X,Y) <= binds(X,A), associates(Y,A)
        >>> print(Rule("speaks", ["lives_in"], head_constant="French", body_constant="Paris"))
        speaks(X,French) <= lives_in(X,Paris)
    """

    head: Relation
    body: tuple[Relation, ...]
    confidence: float
    head_constant: str | None
    body_constant: str | None
    support: int | None
    coverage: float | None

    def __init__(
        self,
        head: Relation | int,
        body: Iterable[Relation | int],
        confidence: float = 1.0,
        *,
        head_constant: str | int | None = None,
        body_constant: str | int | None = None,
        support: int | None = None,
        coverage: float | None = None,
    ) -> None:
        if isinstance(body, str | set | frozenset | dict) or not hasattr(body, "__iter__"):
            raise TypeError(f"a rule's body is a list of relations in path order, not {body!r}")
        steps = tuple(map(_relation, body))
        if head_constant is None and not steps:
            raise ValueError(f"the rule for {head!r} has an empty body; give it a relation")
        if body_constant is not None and (head_constant is None or not steps):
            raise ValueError("a rule with a body_constant needs a head_constant and a body")
        if support is not None and (not _is_integer(support) or not 0 <= support < 2**63):
            raise ValueError(f"a rule's support is a count of edges, not {support!r}")
        put = object.__setattr__
        put(self, "head", _relation(head))
        put(self, "body", steps)
        put(self, "confidence", _share(confidence, "confidence"))
        put(self, "head_constant", _constant(head_constant))
        put(self, "body_constant", _constant(body_constant))
        put(self, "support", None if support is None else int(support))
        put(self, "coverage", None if coverage is None else _share(coverage, "coverage"))

    @classmethod
    def parse(cls, text: str, confidence: float = 1.0) -> Rule:
        """Read a rule as it prints. Variables are single capital letters.

        Args:
            text: A clause such as ``"aunt(X,Y) <= sister(X,A), parent(A,Y)"``.
            confidence: The rule's confidence.

        Example:
            >>> Rule.parse("treats(X,Y) <= binds(X,A), associates(Y,A)", 0.2)
            Rule('treats', ['binds', 'associates^-1'], 0.2)
        """
        try:
            head, body, head_constant, body_constant = parse_clause(text)
        except ValueError as error:
            raise ValueError(f"cannot read the rule {text!r}: {error}") from None
        return cls(head, body, confidence, head_constant=head_constant, body_constant=body_constant)

    @property
    def has_constants(self) -> bool:
        """Whether the rule names a node, and so is no plain metapath."""
        return self.head_constant is not None

    def replace(self, **changes: Any) -> Rule:
        """Return a copy with the given fields changed.

        Example:
            >>> Rule("a", ["b"]).replace(confidence=0.5)
            Rule('a', ['b'], 0.5)
        """
        return replace(self, **changes)

    def reversed(self) -> Rule:
        """Return the same rule read from target to source.

        Example:
            >>> Rule("a", ["b", "c^-1"]).reversed()
            Rule('a^-1', ['c', 'b^-1'], 1.0)
        """
        if self.has_constants:
            raise ValueError(f"{self} has constants, so it reads in one direction only")
        return self.replace(head=invert(self.head), body=[invert(r) for r in self.body[::-1]])

    def __str__(self) -> str:
        return format_clause(self.head, self.body, self.head_constant, self.body_constant)

    def __repr__(self) -> str:
        optional = ("head_constant", "body_constant", "support", "coverage")
        extra = "".join(f", {k}={v!r}" for k in optional if (v := getattr(self, k)) is not None)
        return f"Rule({self.head!r}, {list(self.body)!r}, {self.confidence!r}{extra})"


def _is_integer(value: Any) -> bool:
    return type(value) is int or (isinstance(value, numbers.Integral) and type(value) is not bool)


def _relation(spec: Any) -> Relation:
    if isinstance(spec, str):
        if not spec or spec == INVERSE:
            raise ValueError("a rule has a relation with an empty name")
        return str(spec)
    if _is_integer(spec) and spec >= 0:
        return str(spec)
    is_words = isinstance(spec, tuple | list) and all(isinstance(word, str) for word in spec)
    if is_words and len(spec) in (2, 3):
        return (spec[0], spec[1] if len(spec) == 3 else ANY, spec[-1])
    raise TypeError(
        f"a relation is a name, an id or a (source type, name, target type) tuple, not {spec!r}"
    )


def _constant(node: Any) -> str | None:
    if node is None:
        return None
    if (isinstance(node, str) and node) or _is_integer(node):
        return str(node)
    raise TypeError(f"a rule's constant is a node's id or name, not {node!r}")


def _share(value: Any, what: str) -> float:
    if type(value) is not float and (isinstance(value, str) or not hasattr(value, "__float__")):
        raise TypeError(f"a rule's {what} is a number, not {value!r}")
    if not 0 <= value <= 1:
        raise ValueError(f"a rule's {what} lies between 0 and 1, not {value!r}")
    return float(value)
