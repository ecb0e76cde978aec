"""Rules: written by hand, read from files or mined, and bound to a graph's ids."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torch_polo.rules.reading import read_rules
from torch_polo.rules.rule import Rule
from torch_polo.rules.rule_set import RuleSet

if TYPE_CHECKING:
    from torch_polo.rules.confidence import metapath_confidence, score_rules
    from torch_polo.rules.mining import mine_rules

__all__ = [
    "Rule",
    "RuleSet",
    "metapath_confidence",
    "mine_rules",
    "read_rules",
    "score_rules",
]

# These need torch, which reading and converting rule files does not.
_HOMES = {
    "metapath_confidence": "confidence",
    "mine_rules": "mining",
    "score_rules": "confidence",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
