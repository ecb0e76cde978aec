"""Rules as logical clauses: from atoms in any order to a path, and back to text."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

Relation = str | tuple[str, str, str]
INVERSE = "^-1"
ANY = "*"  # in an edge type: whichever relation links its two node types

_INNER_VARIABLES = "ABCDEFGHIJKLMNOPQRSTUVWZ"
_SELF = "me_myself_i"  # AnyBURL's stand-in for "the same node again"
_VARIABLE_FIRST = re.compile(r"([A-Z])\s*,\s*(.+)")
_VARIABLE_LAST = re.compile(r"(.*\S)\s*,\s*([A-Z])")
_SYNTAX = "not of the form head(X,Y) <= first(X,A), second(A,Y)"
_NO_PATH = "body is not one path between the head's arguments"


class Argument(NamedTuple):
    text: str
    is_variable: bool


class Atom(NamedTuple):
    relation: str
    source: Argument
    target: Argument


class Clause(NamedTuple):
    head: Relation
    body: tuple[Relation, ...]
    head_constant: str | None
    body_constant: str | None


def split_inverse(name: str) -> tuple[str, bool]:
    """Return a name without its inverse marks, and whether they amount to an inverse."""
    inverse = False
    while name.endswith(INVERSE):
        name, inverse = name[: -len(INVERSE)], not inverse
    return name, inverse


def invert(relation: Relation) -> Relation:
    """Return the relation walked the other way."""
    name, inverse = split_inverse(relation if isinstance(relation, str) else relation[1])
    flipped = name if inverse else name + INVERSE
    return flipped if isinstance(relation, str) else (relation[2], flipped, relation[0])


def spell(relation: Relation) -> tuple[str, bool]:
    """Return one word for a relation, and whether it is walked backwards.

    Edge types become ``source__name__target``, as in PyG's module keys.
    """
    if isinstance(relation, str):
        return split_inverse(relation)
    name, inverse = split_inverse(relation[1])
    source, target = (relation[2], relation[0]) if inverse else (relation[0], relation[2])
    return f"{source}__{name}__{target}", inverse


def format_clause(
    head: Relation, body: Sequence[Relation], head_constant: str | None, body_constant: str | None
) -> str:
    """Write a rule in AnyBURL's notation."""
    letters = len(_INNER_VARIABLES)
    nodes = [_INNER_VARIABLES[i % letters] + "'" * (i // letters) for i in range(-1, len(body))]
    if head_constant is None:
        nodes[0], nodes[-1] = "X", "Y"
    else:
        nodes[0] = "Y" if spell(head)[1] else "X"
        if body_constant is not None:
            nodes[-1] = body_constant
    atoms = ", ".join(_format_atom(r, nodes[i], nodes[i + 1]) for i, r in enumerate(body))
    return f"{_format_atom(head, nodes[0], head_constant or 'Y')} <= {atoms}".rstrip()


def _format_atom(relation: Relation, start: str, end: str) -> str:
    name, inverse = spell(relation)
    return f"{name}({end},{start})" if inverse else f"{name}({start},{end})"


def parse_clause(text: str) -> Clause:
    """Read AnyBURL's notation. A ValueError's message is a reason that many rules can share."""
    head, arrow, body = text.partition("<=")
    if not arrow:
        raise ValueError(_SYNTAX)
    return chain(_parse_atom(head), [_parse_atom(atom) for atom in _split_atoms(body)])


def _split_atoms(text: str) -> list[str]:
    if not text.strip():
        return []
    # Constants may hold commas and brackets of their own, as in "Paris,_Texas_(film)".
    atoms, depth, start = [], 0, 0
    for mark in re.finditer(r"[(),]", text):
        depth += {"(": 1, ")": -1, ",": 0}[mark[0]]
        if mark[0] == "," and depth == 0 and text[start : mark.start()].rstrip().endswith(")"):
            atoms.append(text[start : mark.start()])
            start = mark.end()
    if depth:
        raise ValueError(_SYNTAX)
    return [*atoms, text[start:]]


def _parse_atom(text: str) -> Atom:
    text = text.strip()
    if not text.endswith(")"):
        raise ValueError(_SYNTAX)
    depth = 0
    for start in range(len(text) - 1, -1, -1):
        depth += (text[start] == ")") - (text[start] == "(")
        if depth == 0:
            break
    name, inside = text[:start].strip(), text[start + 1 : -1].strip()
    if depth or not name or "," not in inside or re.search(r"\([^()]*,[^()]*\)", name):
        raise ValueError(_SYNTAX)
    match = _VARIABLE_FIRST.fullmatch(inside) or _VARIABLE_LAST.fullmatch(inside)
    if match is None:
        raise ValueError("an atom has no variable (variables are single capital letters)")
    if _SELF in match.groups():
        raise ValueError("links a node to itself")
    source, target = (Argument(s, len(s) == 1 and "A" <= s <= "Z") for s in match.groups())
    return Atom(name, source, target)


def chain(head: Atom, atoms: Sequence[Atom]) -> Clause:
    """Put a body's atoms in path order, starting at the head's variable."""
    relation: Relation = head.relation
    start, goal = head.source, head.target
    if start == goal or any(atom.source == atom.target for atom in atoms):
        raise ValueError("links a node to itself")
    if not start.is_variable:
        relation, start, goal = invert(relation), goal, start
    if not start.is_variable:
        raise ValueError("head has no variable")

    body, left, at = [], list(atoms), start
    while left:
        touching = [atom for atom in left if at in (atom.source, atom.target)]
        if len(touching) != 1 or not at.is_variable or at == goal:
            raise ValueError(_NO_PATH)
        atom = touching[0]
        left.remove(atom)
        body.append(atom.relation if atom.source == at else invert(atom.relation))
        at = atom.target if atom.source == at else atom.source

    if not goal.is_variable:
        return Clause(relation, tuple(body), goal.text, None if at.is_variable else at.text)
    if at != goal:
        raise ValueError(_NO_PATH)
    return Clause(relation, tuple(body), None, None)
