"""From the names in a rule to the ids of a graph."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING, NamedTuple

from torch_polo.graph.schema import suggest
from torch_polo.rules.clause import ANY, Relation, spell, split_inverse
from torch_polo.rules.rule import Rule
from torch_polo.rules.rule_set import RuleSet

if TYPE_CHECKING:
    from torch_polo.graph import Graph


class Unusable(Exception):
    """A rule that does not fit the graph. ``args`` are the reason and its details."""


class Resolved(NamedTuple):
    """A rule in ids. A constant that it lacks is -1."""

    head: int
    body: tuple[int, ...]
    head_constant: int = -1
    body_constant: int = -1


class Resolver:
    """Resolves the rules of one set against one graph, looking each name up once."""

    def __init__(self, rules: RuleSet, graph: Graph) -> None:
        schema = graph.schema
        self.graph, self.schema = graph, schema
        self.inverse: list[int] = schema.inverse.tolist()
        self.source = [schema.source_type(r) for r in range(len(self.inverse))]
        self.target = [schema.target_type(r) for r in range(len(self.inverse))]
        self._relations: dict[Relation, list[int] | tuple[str, str]] = {}
        self._nodes: dict[tuple[str, int], int] = {}
        self._explained_constant = False

        used = {relation for rule in rules for relation in (rule.head, *rule.body)}
        words = {split_inverse(relation) for relation in used if isinstance(relation, str)}
        self._restore_underscores = self._dropped_underscores(words)
        if rules.underscore_inverses:
            self._refuse_twins(words)

    def _dropped_underscores(self, words: set[tuple[str, bool]]) -> bool:
        """Whether the rules say ``x`` for a relation called ``_x``, as PoLo's do for WN18RR.

        A lone ``x^-1`` proves nothing: a PoLo file spells it ``_x``, which may be the name itself.
        """
        known = self.schema.matches
        bare = any(not inverse and not known(name) and known("_" + name) for name, inverse in words)
        return bare and not any(name.startswith("_") and known(name) for name, _ in words)

    def _refuse_twins(self, words: set[tuple[str, bool]]) -> None:
        for name in sorted(name for name, inverse in words if inverse):
            plain, marked = self.schema.matches(name), self.schema.matches("_" + name)
            if plain and marked and set(marked) != {self.inverse[r] for r in plain}:
                raise ValueError(
                    f"'_{name}' in PoLo-format rules may be the inverse of {name!r} or the graph's "
                    f"own relation '_{name}'; rename that relation, or use AnyBURL's format"
                )

    def resolve(self, rule: Rule, wanted: Collection[int]) -> Resolved | None:
        """Return the rule in ids, or None if its head is not in ``wanted``.

        Raises:
            Unusable: If its names have no reading that fits the graph, or several.
        """
        heads = self._candidates(rule.head)
        if not any(head in wanted for head in heads):
            return None
        steps = [self._candidates(relation) for relation in rule.body]
        readings = [(head, body) for head in heads for body in self._paths(head, steps, rule)]
        if not readings:
            raise Unusable("node types do not line up", self._describe_steps([heads, *steps]))
        readings = [reading for reading in readings if reading[0] in wanted]
        if not readings:
            return None
        found = [Resolved(*reading) for reading in readings]
        if rule.has_constants:
            found = self._with_constants(rule, found)
        if len(found) > 1:
            options = " or ".join(self.schema.describe(r.body or [r.head]) for r in found[:3])
            raise Unusable("ambiguous relation name", f"it may be {options}; write edge types")
        return found[0]

    def _paths(self, head: int, steps: list[list[int]], rule: Rule) -> list[tuple[int, ...]]:
        """The readings of a body whose node types chain, at most two for each final type."""
        paths: list[tuple[int, tuple[int, ...]]] = [(self.source[head], ())]
        for step in steps:
            paths = [
                (self.target[r], (*path, r))
                for at, path in paths
                for r in step
                if self.source[r] == at
            ]
            if len(paths) > 2:
                ends = {at for at, _ in paths}
                paths = [p for at in sorted(ends) for p in [p for p in paths if p[0] == at][:2]]
        return [path for at, path in paths if at == self.target[head] or rule.has_constants]

    def _with_constants(self, rule: Rule, readings: list[Resolved]) -> list[Resolved]:
        found, missing = [], (rule.head_constant, 0)
        for head, body, _, _ in readings:
            first = self._node(rule.head_constant, self.target[head])
            last = self._node(rule.body_constant, self.target[body[-1]]) if body else -1
            if first < 0 or (last < 0 and rule.body_constant is not None):
                name, step = (
                    (rule.head_constant, head) if first < 0 else (rule.body_constant, body[-1])
                )
                missing = name, self.target[step]
            else:
                found.append(Resolved(head, body, first, last))
        if not found:
            raise Unusable("unknown constant", self._why_missing(*missing))
        return found

    def _why_missing(self, name: str | None, node_type: int) -> str:
        # The graph's own message lists namesakes or near names, which is slow, so ask only once.
        if not self._explained_constant:
            self._explained_constant = True
            try:
                self.graph.nodes(name, node_type)
            except ValueError as error:
                return str(error)
        return f"{name!r} names no node of its type, or several"

    def _node(self, name: str | None, node_type: int) -> int:
        if name is None:
            return -1
        if (name, node_type) not in self._nodes:
            node = self.graph.find(name, node_type)
            if node < 0 and _bare(name) != name:
                node = self.graph.find(_bare(name), node_type)
            self._nodes[name, node_type] = node
        return self._nodes[name, node_type]

    def _candidates(self, relation: Relation) -> list[int]:
        """Every relation id that a name or an edge type may mean."""
        found = self._relations.get(relation)
        if found is None:
            found = self._relations[relation] = self._look_up(relation) or self._complain(relation)
        if isinstance(found, tuple):
            raise Unusable(*found)
        return found

    def _look_up(self, relation: Relation) -> list[int]:
        name, inverse = split_inverse(relation if isinstance(relation, str) else relation[1])
        ids = self._named(name)
        if not ids and name == ANY and not isinstance(relation, str):
            ids = list(range(self.schema.num_relations))
        ids = [self.inverse[r] for r in ids] if inverse else ids
        if isinstance(relation, str):
            return ids
        types, ends = self.schema.node_types, (relation[0], relation[2])
        for options in (ids, [self.inverse[r] for r in ids]):
            fitting = [r for r in options if (types[self.source[r]], types[self.target[r]]) == ends]
            if fitting:
                return fitting
        return []

    def _named(self, name: str) -> list[int]:
        if ids := self.schema.matches(name) or self.schema.matches(_bare(name)):
            return list(dict.fromkeys(ids))
        if self._restore_underscores and (ids := self.schema.matches("_" + name)):
            return ids
        if name.count("__") >= 2:
            source, rest = name.split("__", 1)
            middle, _, target = rest.rpartition("__")
            return self._look_up((source, middle, target))
        if name.isdecimal() and len(name) < 10 and int(name) < self.schema.num_relations:
            return [int(name)]
        return []

    def _complain(self, relation: Relation) -> tuple[str, str]:
        name, inverse = split_inverse(relation if isinstance(relation, str) else relation[1])
        if name == ANY and not isinstance(relation, str):
            return "unknown relation", f"no edge type links {relation[0]!r} and {relation[2]!r}"
        if inverse and not self._named(name) and self.schema.matches("_" + name):
            return (
                "ambiguous underscore",
                f"the graph has '_{name}' and no {name!r}, and in PoLo's format '_' marks an "
                f"inverse, so the direction is unclear; write '_{name}' or '_{name}^-1' in a Rule, "
                "or use AnyBURL's format",
            )
        if isinstance(relation, str) or not self._named(name):
            names = sorted({edge[1] for edge in self.schema.edge_types})
            # Suggestions are slow, and only the first example of a reason is ever shown.
            first = not any(isinstance(found, tuple) for found in self._relations.values())
            hint = suggest(name, names) if first else ""
            return "unknown relation", f"the graph has no {name!r}{hint}"
        options = self._describe_steps([self._named(name)])
        return "unknown relation", f"the graph has no {spell(relation)[0]!r}, only {options}"

    def _describe_steps(self, steps: list[list[int]]) -> str:
        return ", ".join(" or ".join(self.schema.describe([r]) for r in ids) for ids in steps)


def _bare(name: str) -> str:
    """A name without the angle brackets that AMIE keeps from RDF."""
    return name[1:-1] if len(name) > 2 and name[0] == "<" and name[-1] == ">" else name
