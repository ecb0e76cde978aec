"""Evidence in plain words."""

from collections.abc import Sequence

from torch_polo.results.paths import Node, Path

_NAMED = 5  # supporters that a sentence names


def rule_in_words(body: Path, head: Path, cases: int, supporters: Sequence[Node]) -> str:
    """Say how often a rule with constants holds, and for which nodes.

    Args:
        body: The rule's body, as one step from any node that it holds for.
        head: Its head, likewise.
        cases: How many nodes satisfy the body.
        supporters: Those that satisfy the head too.
    """
    names = ", ".join(map(str, supporters[:_NAMED]))
    more = f" and {len(supporters) - _NAMED:,} more" if len(supporters) > _NAMED else ""
    facts = [f"{path.steps[0]} {path.nodes[1]}" for path in (body, head)]
    return (
        f"{len(supporters):,} of the {cases:,} other nodes with {facts[0]} also have {facts[1]}: "
        f"{names}{more}"
    )
