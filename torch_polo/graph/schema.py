"""Node types and relations, and the ways in which users name them."""

import difflib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torch_polo.limits import MAX_RELATIONS

EdgeType = tuple[str, str, str]

INVERSE_SUFFIX = "^-1"
TWIN_PREFIX = "rev_"


def suggest(word: str, choices: Iterable[str]) -> str:
    """Returns "; did you mean ...?" with the choices nearest to `word`, or "" if none is near."""
    folded = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(word.casefold(), folded, n=3, cutoff=0.7)
    return f"; did you mean {' or '.join(repr(folded[key]) for key in near)}?" if near else ""


def listing(items: Sequence[Any], limit: int = 10) -> str:
    """Joins the first `limit` items and counts the rest."""
    rest = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(map(repr, items[:limit])) + rest


@dataclass(frozen=True)
class Schema:
    """The node types and relations of a graph.

    With `R` edge types, the id `r < R` follows edge type `r` and `r + R` walks it backwards. A
    symmetric relation is its own inverse and leaves `r + R` unused. So do two relations that mirror
    each other, such as `(drug, indication, disease)` and `(disease, indication, drug)`: both keep
    their ids and names, and each is the other's inverse.

    Args:
        node_types: The names of the node types.
        edge_types: `(source type, name, target type)` for each relation.
        symmetric: Whether each relation is undirected. By default none is.
        aliases: Further names for each relation. By default there are none.
        homogeneous: Whether the graph came from a `Data` rather than a `HeteroData`.
        folded: Whether the user's `edge_type` numbers inverses as `r + R`.
        mirrors: Pairs `(r, s)` with `r < s`, in which `s` holds the edges of `r` reversed.

    Example:
        >>> schema = Schema(("Drug", "Gene"), (("Drug", "binds", "Gene"),))
        >>> schema.relation("binds"), schema.relation("binds^-1")
        (0, 1)
        >>> schema.describe([0, 1])
        'Drug -binds-> Gene <-binds- Drug'
    """

    node_types: tuple[str, ...]
    edge_types: tuple[EdgeType, ...]
    symmetric: tuple[bool, ...] = ()
    aliases: tuple[tuple[str, ...], ...] = ()
    homogeneous: bool = False
    folded: bool = False
    mirrors: tuple[tuple[int, int], ...] = ()

    def __post_init__(self) -> None:
        count = len(self.edge_types)
        if count > MAX_RELATIONS:
            raise ValueError(f"the graph has {count:,} relations; the limit is {MAX_RELATIONS:,}")
        for field, value in {
            "node_types": tuple(self.node_types),
            "edge_types": tuple(map(tuple, self.edge_types)),
            "symmetric": tuple(map(bool, self.symmetric)) or (False,) * count,
            "aliases": tuple(map(tuple, self.aliases)) or ((),) * count,
            "mirrors": tuple(map(tuple, self.mirrors)),
        }.items():
            object.__setattr__(self, field, value)
        if len(self.symmetric) != count or len(self.aliases) != count:
            raise ValueError(f"'symmetric' and 'aliases' need one entry for each of {count} types")
        for group in (self.node_types, *self.edge_types, *self.aliases):
            if not all(isinstance(word, str) for word in group):
                raise ValueError(f"types, relations and aliases must be named by text: {group!r}")
        if len(self._type_index) != len(self.node_types):
            raise ValueError(f"a node type is listed twice in {listing(self.node_types)}")
        seen = set()
        for key, symmetric in zip(self.edge_types, self.symmetric):
            if len(key) != 3 or not {key[0], key[2]} <= self._type_index.keys():
                raise ValueError(f"edge type {key!r} does not link two known node types")
            if key in seen:
                raise ValueError(f"edge type {key!r} is listed twice; give each its own name")
            if symmetric and key[0] != key[2]:
                raise ValueError(f"{key!r} cannot be symmetric, since it links two node types")
            seen.add(key)
        for r, s in self.mirrors:
            if not (
                0 <= r < s < count
                and len(self._mirror) == 2 * len(self.mirrors)
                and self.edge_types[r][::2] == self.edge_types[s][::-2]
                and not (self.symmetric[r] or self.symmetric[s])
            ):
                raise ValueError(f"the relations {r} and {s} cannot mirror each other")

    @property
    def num_relations(self) -> int:
        """The number of relations `R`, inverses not counted."""
        return len(self.edge_types)

    @property
    def inverse(self) -> Tensor:
        """The inverse of each relation id, int64 `[2R]`."""
        return self._inverse.clone()

    def invert(self, rel: int) -> int:
        """Returns the id that walks `rel` backwards."""
        count, forward = self.num_relations, self._forward(rel)
        if forward in self._mirror:
            return rel - forward + self._mirror[forward]
        return rel if self.symmetric[forward] else (rel + count) % (2 * count)

    def edge_type(self, rel: int) -> EdgeType:
        """Returns the edge type that `rel` follows or walks backwards."""
        return self.edge_types[self._forward(rel)]

    def source_type(self, rel: int) -> int:
        """Returns the index of the node type at which a step along `rel` starts."""
        return self._type_index[self.edge_type(rel)[0 if rel < self.num_relations else 2]]

    def target_type(self, rel: int) -> int:
        """Returns the index of the node type at which a step along `rel` ends."""
        return self._type_index[self.edge_type(rel)[2 if rel < self.num_relations else 0]]

    def node_type(self, spec: str | int) -> int:
        """Returns the index of a node type given by name or by index."""
        if not isinstance(spec, str):
            if not 0 <= spec < len(self.node_types):
                raise ValueError(f"node type {spec} is outside 0 to {len(self.node_types) - 1}")
            return int(spec)
        if spec not in self._type_index:
            hint = suggest(spec, self.node_types) or f"; the graph has {listing(self.node_types)}"
            raise ValueError(f"unknown node type {spec!r}{hint}")
        return self._type_index[spec]

    def matches(self, name: str | EdgeType) -> list[int]:
        """Returns every relation id that a name, an alias or an edge type may mean.

        `name^-1` and `rev_name` mean the inverse of `name`, unless a relation is called that.
        """
        if not isinstance(name, str):
            ends = self._type_index.get(name[0]), self._type_index.get(name[2])
            found = self.matches(name[1])
            found = [r for r in found if (self.source_type(r), self.target_type(r)) == ends]
            if not found and name[1].startswith(TWIN_PREFIX):
                forward = (name[2], name[1].removeprefix(TWIN_PREFIX), name[0])
                return [self.invert(r) for r in self.matches(forward)]
            return [r for r in found if self.edge_type(r) == tuple(name)] or found
        if name in self._by_name:
            return list(self._by_name[name])
        for forward_name in (name.removesuffix(INVERSE_SUFFIX), name.removeprefix(TWIN_PREFIX)):
            if forward_name != name and (found := self.matches(forward_name)):
                return [self.invert(r) for r in found]
        return []

    def names_inverse(self, name: str) -> bool:
        """Returns whether a name has the form `name^-1` or `rev_name`, and no relation has it."""
        marked = name.endswith(INVERSE_SUFFIX) or name.startswith(TWIN_PREFIX)
        return marked and name not in self._by_name

    def relation(
        self,
        spec: Any,
        source_type: str | int | None = None,
        target_type: str | int | None = None,
    ) -> int:
        """Returns the id in `[0, 2R)` of one relation.

        A name that two mirrored relations share means the first, unless the types say otherwise.

        Args:
            spec: An edge type, a name, an alias, `"source__name__target"` or an id.
            source_type: The node type at which the relation must start.
            target_type: The node type at which it must end.
        """
        every = found = self._candidates(spec)
        wanted = []
        if source_type is not None:
            source = self.node_type(source_type)
            found = [r for r in found if self.source_type(r) == source]
            wanted.append(f"start at {self.node_types[source]}")
        if target_type is not None:
            target = self.node_type(target_type)
            found = [r for r in found if self.target_type(r) == target]
            wanted.append(f"end at {self.node_types[target]}")
        if not found:
            steps = listing([self._typed(r) for r in every])
            raise ValueError(f"relation {spec!r} does not {' and '.join(wanted)}; it is {steps}")
        if len(found) > 1 and found[1:] != [self.invert(found[0])]:
            names = listing([self.name(r) for r in found])
            raise ValueError(
                f"relation {spec!r} is ambiguous; give its edge type or one of {names}"
            )
        return found[0]

    def name(self, rel: int) -> str:
        """Returns the plainest name that `relation` resolves to `rel`."""
        rel = int(rel)
        key = self.edge_type(rel)
        if self.symmetric[self._forward(rel)]:
            rel = self._forward(rel)
        suffix = INVERSE_SUFFIX if rel >= self.num_relations else ""
        if self.matches(key[1] + suffix) == [rel]:
            return key[1] + suffix
        return "__".join(key) + suffix

    def describe(self, metapath: Sequence[int]) -> str:
        """Returns a metapath as text. Padding is skipped, and a sole node type is left out."""
        steps = [int(rel) for rel in metapath if rel >= 0]
        if len(self.node_types) == 1 or not steps:
            return " ".join(map(self._arrow, steps))
        words = [self.node_types[self.source_type(steps[0])]]
        for rel in steps:
            words += [self._arrow(rel), self.node_types[self.target_type(rel)]]
        return " ".join(words)

    def to_json(self) -> dict[str, Any]:
        """Returns the schema as lists and strings, ready for `json.dumps`."""
        return {
            "node_types": list(self.node_types),
            "edge_types": list(map(list, self.edge_types)),
            "symmetric": list(self.symmetric),
            "aliases": list(map(list, self.aliases)),
            "homogeneous": self.homogeneous,
            "folded": self.folded,
            **({"mirrors": list(map(list, self.mirrors))} if self.mirrors else {}),
        }

    @classmethod
    def from_json(cls, value: dict[str, Any]) -> "Schema":
        """Rebuilds a schema from the result of `to_json`."""
        try:
            return cls(**value)
        except TypeError as error:
            raise ValueError(f"not a valid schema: {error}") from None

    @cached_property
    def _type_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.node_types)}

    @cached_property
    def _mirror(self) -> dict[int, int]:
        return dict(self.mirrors) | {s: r for r, s in self.mirrors}

    @cached_property
    def _inverse(self) -> Tensor:
        return torch.tensor(list(map(self.invert, range(2 * self.num_relations))), dtype=torch.long)

    @cached_property
    def _by_name(self) -> dict[str, list[int]]:
        table: dict[str, list[int]] = {}
        for rel, (key, aliases) in enumerate(zip(self.edge_types, self.aliases)):
            for name in dict.fromkeys((key[1], "__".join(key), *aliases)):
                table.setdefault(name, []).append(rel)
        return table

    def _forward(self, rel: int) -> int:
        if not 0 <= rel < 2 * self.num_relations:
            raise ValueError(f"relation id {rel} is outside 0 to {2 * self.num_relations - 1}")
        return int(rel) % self.num_relations

    def _arrow(self, rel: int) -> str:
        name = self.edge_type(rel)[1]
        if self.symmetric[self._forward(rel)]:
            return f"-{name}-"
        return f"-{name}->" if rel < self.num_relations else f"<-{name}-"

    def _typed(self, rel: int) -> str:
        source, target = self.source_type(rel), self.target_type(rel)
        return f"{self.node_types[source]} {self._arrow(rel)} {self.node_types[target]}"

    def _candidates(self, spec: Any) -> list[int]:
        if isinstance(spec, Tensor) and spec.numel() == 1:
            spec = spec.item()
        if isinstance(spec, Integral) and not isinstance(spec, bool):
            count, rel = self.num_relations, int(spec)
            if not 0 <= rel < count * (2 if self.folded else 1):
                raise ValueError(f"unknown relation id {rel}; the graph has ids 0 to {count - 1}")
            return [rel if rel < count else self.invert(rel - count)]
        if is_edge_type(spec):
            spec = tuple(spec)
        elif not isinstance(spec, str):
            raise TypeError(f"a relation is a name, an edge type or an id, not {spec!r}")
        if found := self.matches(spec):
            return found
        name = spec if isinstance(spec, str) else spec[1]
        if namesakes := self.matches(name):
            near = " or ".join(repr(self.edge_type(r)) for r in namesakes[:5])
            raise ValueError(f"unknown edge type {spec!r}; did you mean {near}?")
        names = list(dict.fromkeys(key[1] for key in self.edge_types))
        aliases = [alias for group in self.aliases for alias in group]
        hint = suggest(name, names + aliases) or f"; the graph has {listing(names)}"
        raise ValueError(f"unknown relation {spec!r}{hint}")


def is_edge_type(spec: Any) -> bool:
    """Returns whether `spec` has the form of an edge type: three strings."""
    return (
        isinstance(spec, tuple | list)
        and len(spec) == 3
        and all(isinstance(word, str) for word in spec)
    )
