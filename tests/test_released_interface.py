"""Names, parameters and flags may be added, but none that was released may go or change.

`released_interface.json` is what this file prints when it is run against the last release.
"""

import argparse
import dataclasses
import inspect
import json
import re
from importlib import import_module
from pathlib import Path

import pytest

PACKAGES = (
    "",
    ".cli",
    ".datasets",
    ".graph",
    ".io",
    ".model",
    ".ops",
    ".results",
    ".rules",
    ".viz",
)
SNAPSHOT = Path(__file__).with_name("released_interface.json")
OPERATORS = ("__call__", "__contains__", "__getitem__", "__iter__", "__len__")


def parameters(function):
    """Each as [name, kind, default], where a default of None means that it is required."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None

    def default(value):
        return None if value is inspect.Parameter.empty else re.sub(r" at 0x\w+", "", repr(value))

    return [[p.name, p.kind.name.lower(), default(p.default)] for p in found]


def fields(cls):
    return [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []


def own_members(cls):
    ours = (base for base in cls.__mro__ if base.__module__.startswith("torch_polo"))
    names = {name for base in ours for name in vars(base)} | set(fields(cls))
    return sorted(name for name in names if not name.startswith("_") or name in OPERATORS)


def look_up(path):
    """Finds `module:name` or `module:name.member`. A field without a default gives None."""
    module, names = path.split(":")
    found = import_module(module)
    for name in names.split("."):
        found = None if name in fields(found) else getattr(found, name)
    return found


def names():
    found, seen = {}, set()
    for package in (f"torch_polo{suffix}" for suffix in PACKAGES):
        for name in import_module(package).__all__:
            value = look_up(path := f"{package}:{name}")
            found[path] = parameters(value) if id(value) not in seen else None
            if inspect.isclass(value) and id(value) not in seen:
                members = (f"{path}.{member}" for member in own_members(value))
                found |= {member: parameters(look_up(member)) for member in members}
            seen.add(id(value))
    return found


def flags():
    from torch_polo.cli.parser import build_parser

    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    found = {}
    for command, parser in commands.choices.items():
        positional = [action for action in parser._actions if not action.option_strings]
        for action in parser._actions:
            for flag in action.option_strings or [f"#{positional.index(action)}"]:
                found[f"{command} {flag}"] = {
                    "nargs": action.nargs,
                    "default": repr(action.default),
                    "required": action.required and action.nargs != "*",
                    "repeats": isinstance(action, argparse._AppendAction),
                    "choices": action.choices and list(action.choices),
                }
    return found


def breaks(old, new):
    """The ways in which a call that fits the `old` parameters may fail, or differ, with `new`."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("var_"):
            if kind not in [kind for _, kind, _ in new]:
                yield f"*{name} is gone"
        elif name not in now:
            yield f"{name} is gone"
        elif now[name][1] not in (kind, "positional_or_keyword"):
            yield f"{name} is now {now[name][1]}"
        elif kind != "keyword_only" and now[name][0] != place:
            yield f"{name} has moved"
        elif default not in (None, now[name][2]):
            yield f"{name} has the default {now[name][2]}, not {default}"
    for name, kind, default in new:
        if default is None and not kind.startswith("var_") and name not in [p[0] for p in old]:
            yield f"{name} is new and required"


def flag_breaks(old, new):
    wider = {(None, "+"), (None, "?"), (None, "*"), ("?", "*"), ("+", "*")}
    kept = {
        "nargs": old["nargs"] == new["nargs"] or (old["nargs"], new["nargs"]) in wider,
        "default": old["default"] == new["default"],
        "required": old["required"] or not new["required"],
        "repeats": new["repeats"] or not old["repeats"],
        "choices": not new["choices"] or set(old["choices"] or [None]) <= set(new["choices"]),
    }
    return [f"{key} is {new[key]}, not {old[key]}" for key in kept if not kept[key]]


def test_released_names_take_their_released_arguments():
    problems = []
    for path, old in json.loads(SNAPSHOT.read_text())["names"].items():
        try:
            new = parameters(look_up(path))
        except (AttributeError, ImportError):
            problems.append(f"{path} is gone")
            continue
        if old is not None:
            problems += [f"{path}: {problem}" for problem in breaks(old, new or [])]
    assert not problems, "\n".join(problems)


def test_released_commands_take_their_released_flags():
    released, now = json.loads(SNAPSHOT.read_text())["flags"], flags()
    problems = [f"{flag} is gone" for flag in released.keys() - now.keys()]
    for flag, new in now.items():
        if flag in released:
            problems += [f"{flag}: {problem}" for problem in flag_breaks(released[flag], new)]
        elif new["required"] and f"{flag.split()[0]} -h" in released:
            problems.append(f"{flag} is new and required")
    assert not problems, "\n".join(problems)


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (lambda a, b=1, d=0, *, e=3, c=2: 0, []),
        (lambda a, b=1: 0, ["c is gone"]),
        (lambda a, b=5, *, c=2: 0, ["b has the default 5, not 1"]),
        (lambda a, d=0, b=1, *, c=2: 0, ["b has moved"]),
        (lambda a, *, b=1, c=2: 0, ["b is now keyword_only"]),
        (lambda a, b=1, *, c=2, d: 0, ["d is new and required"]),
    ],
)
def test_additions_pass_and_other_changes_do_not(new, expected):
    assert list(breaks(parameters(lambda a, b=1, *, c=2: 0), parameters(new))) == expected


if __name__ == "__main__":
    sections = (
        f'"{name}": {{\n' + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in part.items()) + "\n}"
        for name, part in (("names", names()), ("flags", flags()))
    )
    print("{" + ",\n".join(sections) + "}")
