"""The column names that other tools use, and what each column means."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

from torch_polo.io.options import Columns
from torch_polo.io.words import RELATIONS, column_key, is_relation_name

Roles = dict[str, int]  # role -> position of its column

# Earlier entries win, since `source` may be provenance.
_ENDS = (
    ("head", "tail"),
    ("subject", "object"),
    ("startid", "endid"),
    ("x", "y"),
    ("source", "target"),
    ("src", "dst"),
    ("src", "tgt"),
    ("source", "destination"),
    ("from", "to"),
    ("start", "end"),
    ("node1", "node2"),
    ("entity1", "entity2"),
    ("h", "t"),
    ("s", "o"),
    ("u", "v"),
)
_ID_SUFFIXES = ("id", "", "node", "entity", "index", "name", "nodeid")
_TYPE_SUFFIXES = ("type", "category", "kind")
_RELATIONS = (*RELATIONS, "edgelabel", "type", "label", "edge", "r", "p")
_KGX_RELATIONS = ("predicate", "edgelabel")  # `relation` is a finer term beside either
_NODE_ROLES = {
    "id": ("id", "nodeid", "entityid", "identifier", "curie", "node", "entity"),
    "name": ("name", "nodename", "entityname", "displayname", "title", "label"),
    "type": ("type", "nodetype", "entitytype", "kind", "category", "labels"),
}
# Beside another name for the node, a `source` with no `target` says where the row came from.
_QUERY_ROLES = {
    "source": ("sourceid", "head", "subject", "query", "id", "nodeid", "node", "name", "source"),
    "relation": RELATIONS,
}
_NEO4J = re.compile(r"(.*):(START_ID|END_ID|ID|TYPE|LABEL)\s*(?:\((.*)\))?\s*(?:\{.*\})?", re.I)


def id_space(name: str) -> str:
    """Returns ``Person`` for a Neo4j column such as ``:START_ID(Person)``, else nothing."""
    match = _NEO4J.fullmatch(name)
    return (match[3] or "").strip() if match else ""


@dataclass(frozen=True)
class Layout:
    """What one kind of table holds, and how to recognise its header."""

    roles: tuple[str, ...]
    required: tuple[str, ...]
    recognise: Callable[[Sequence[str]], Roles]
    option: str  # the option that names the columns, as messages spell it
    chosen: Columns | None = None

    @property
    def declined(self) -> set[str]:
        """The roles that the user gave to no column."""
        chosen = self.chosen if isinstance(self.chosen, Mapping) else {}
        return {role for role, column in chosen.items() if column in (None, "")}

    @property
    def by_position(self) -> bool:
        """Whether the user chose any column by its number."""
        return not all(isinstance(column, str) for column in self._chosen().values())

    def is_header(self, cells: Sequence[str]) -> bool:
        named = [column for column in self._chosen().values() if isinstance(column, str)]
        if named:
            return all(_positions(cells, name) for name in named)
        return set(self.required) <= self.recognise(cells).keys()

    def chosen_roles(self, header: Sequence[str] | None, width: int, where: str) -> Roles:
        """Returns the roles that the user chose."""
        roles = {
            role: self._position(column, header, width, where)
            for role, column in self._chosen().items()
        }
        if len(set(roles.values())) < len(roles):
            raise ValueError(f"{where}: {self.option} names one column twice")
        return roles

    def assign(
        self, header: Sequence[str] | None, width: int, where: str, hidden: Collection[int] = ()
    ) -> Roles:
        """Returns the chosen roles, and those that the header gives to columns not ``hidden``."""
        roles = self.chosen_roles(header, width, where)
        if header is None:
            return roles
        known = self.recognise(["" if at in hidden else cell for at, cell in enumerate(header)])
        # Types and names belong to the columns they were recognised with.
        if all(known.get(role) == roles[role] for role in self.required if role in roles):
            extra = known
        else:
            extra = {role: at for role, at in known.items() if "_" not in role}
        for role, at in extra.items():
            if role not in {*roles, *self.declined} and at not in roles.values():
                twins = [cell for cell in header if cell.casefold() == header[at].casefold()]
                if len(twins) > 1:
                    raise ValueError(
                        f"{where}: {len(twins)} columns are called {header[at]!r}; "
                        f"give positions with {self.option}"
                    )
                roles[role] = at
        return roles

    def _chosen(self) -> Mapping[str, str | int]:
        if self.chosen is None:
            return {}
        if isinstance(self.chosen, Mapping):
            for role in self.chosen:
                if role not in self.roles:
                    raise ValueError(
                        f"{self.option}: unknown role {role!r}; choose from {', '.join(self.roles)}"
                    )
            if self.declined & set(self.required):
                raise ValueError(f"{self.option}: give a column for {' and '.join(self.required)}")
            return {role: at for role, at in self.chosen.items() if at is not None and at != ""}
        if len(self.chosen) == len(self.required):
            return dict(zip(self.required, self.chosen))
        if not len(self.required) < len(self.chosen) <= min(3, len(self.roles)):
            raise ValueError(
                f"{self.option} takes the {', '.join(self.roles[:3])} columns, "
                f"but got {len(self.chosen)}"
            )
        return dict(zip(self.roles, self.chosen))

    def _position(
        self, column: str | int, header: Sequence[str] | None, width: int, where: str
    ) -> int:
        if not isinstance(column, str):
            if not 0 <= column < width:
                raise ValueError(
                    f"{where}: no column {column}; {self.option} counts from 0 to {width - 1}"
                )
            return int(column)
        found = _positions(header or (), column)
        if len(found) != 1:
            problem = f"{len(found)} columns are" if found else "no column is"
            names = f"the columns are {list(header)}" if header else "there is no header row"
            raise ValueError(f"{where}: {problem} called {column!r}; {names}; mend {self.option}")
        return found[0]


def edge_layout(chosen: Columns | None) -> Layout:
    roles: tuple[str, ...] = ("head", "relation", "tail", "head_type", "tail_type")
    roles += ("head_name", "tail_name")
    roles += ("weight", "label", "negated", "direction")
    return Layout(roles, ("head", "tail"), _edge_roles, "columns= (--columns)", chosen)


def node_layout(chosen: Columns | None) -> Layout:
    option = "node_columns= (--node-columns)"
    return Layout(("id", "name", "type"), ("id",), _node_roles, option, chosen)


def query_layout(chosen: Columns | None) -> Layout:
    roles = ("source", "relation", "target")
    return Layout(roles, ("source",), _query_roles, "columns= (--columns)", chosen)


def _positions(header: Sequence[str], name: str) -> list[int]:
    exact = [at for at, cell in enumerate(header) if cell == name]
    key = column_key(name)
    return exact or [at for at, cell in enumerate(header) if key and column_key(cell) == key]


def _keys(header: Sequence[str]) -> dict[str, int]:
    keys: dict[str, int] = {}
    for at, cell in enumerate(header):
        if match := _NEO4J.fullmatch(cell):
            keys.setdefault(":" + column_key(match[2]), at)
            keys.setdefault(column_key(match[2]), at)
        else:
            keys.setdefault(column_key(re.sub(r":string$", "", cell, flags=re.I)), at)
    return keys


def _first(keys: Mapping[str, int], names: Sequence[str], taken: Roles) -> int | None:
    found = (keys[name] for name in names if name in keys)
    return next((at for at in found if at not in taken.values()), None)


def _fill(roles: Roles, keys: Mapping[str, int], names: Mapping[str, Sequence[str]]) -> Roles:
    for role, candidates in names.items():
        if role not in roles and (at := _first(keys, candidates, roles)) is not None:
            roles[role] = at
    return roles


def _edge_roles(header: Sequence[str]) -> Roles:
    keys = _keys(header)
    for head, tail in _ENDS:
        for suffix in _ID_SUFFIXES:
            if head + suffix not in keys or tail + suffix not in keys:
                continue
            roles = {"head": keys[head + suffix], "tail": keys[tail + suffix]}
            names = {
                "relation": (":type", *(_KGX_RELATIONS if head == "subject" else ()), *_RELATIONS),
                "head_type": [head + end for end in _TYPE_SUFFIXES],
                "tail_type": [tail + end for end in _TYPE_SUFFIXES],
                "head_name": (head + "name", head + "label", head),
                "tail_name": (tail + "name", tail + "label", tail),
            }
            _fill(roles, keys, names)
            # Single letters are also what people call the nodes of a toy graph.
            if len(head + suffix) > 1 or (head, roles.get("relation")) in (
                ("h", keys.get("r", -1)),
                ("s", keys.get("p", -1)),
            ):
                return roles
            if "relation" in roles and is_relation_name(header[roles["relation"]]):
                return roles
    return {}


def _node_roles(header: Sequence[str]) -> Roles:
    keys = _keys(header)
    roles = {role: keys[key] for role, key in (("id", ":id"), ("type", ":label")) if key in keys}
    if "label" in keys and "name" in keys:
        return _fill(roles, keys, {**_NODE_ROLES, "type": (*_NODE_ROLES["type"], "label")})
    return _fill(roles, keys, _NODE_ROLES)


def _query_roles(header: Sequence[str]) -> Roles:
    edge = _edge_roles(header)
    roles = {"source": edge["head"], "target": edge["tail"]} if edge else {}
    return _fill(roles, _keys(header), _QUERY_ROLES)
