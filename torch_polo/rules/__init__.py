"""Rules: written by hand, read from files or mined, and bound to a graph's ids."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torch_polo.rules.reading import as_rule_set, read_rules
from torch_polo.rules.rule import Rule
from torch_polo.rules.rule_set import RuleSet

if TYPE_CHECKING:
    from torch_polo.rules.binding import BoundRules, bind_rules
    from torch_polo.rules.confidence import metapath_confidence, score_rules
    from torch_polo.rules.constants import ConstantRules, constant_evidence
    from torch_polo.rules.mining import mine_rules

__all__ = [
    "BoundRules",
    "ConstantRules",
    "Rule",
    "RuleSet",
    "as_rule_set",
    "bind_rules",
    "constant_evidence",
    "metapath_confidence",
    "mine_rules",
    "read_rules",
    "score_rules",
]

# These need torch, which reading and converting rule files does not.
_HOMES = {
    "BoundRules": "binding",
    "ConstantRules": "constants",
    "bind_rules": "binding",
    "constant_evidence": "constants",
    "metapath_confidence": "confidence",
    "mine_rules": "mining",
    "score_rules": "confidence",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
