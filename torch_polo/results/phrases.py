"""Steps, paths and rules in English. A relation that is no known verb keeps its arrow."""

import re
from collections.abc import Sequence

from torch_polo.results.paths import SIMILAR, UNTYPED, Node, Path, Step

_NAMED = 5  # supporters that a sentence names

# How a step reads along its edge and against it. The list is closed because spelling does not tell
# a verb from a plural: "treats", but "genres".
_VERBS = {
    "activates": ("activates", "is activated by"),
    "affects": ("affects", "is affected by"),
    "associated with": ("is associated with",) * 2,
    "associates": ("is associated with",) * 2,
    "binds": ("binds", "is bound by"),
    "causes": ("causes", "is caused by"),
    "cites": ("cites", "is cited by"),
    "contains": ("contains", "is contained in"),
    "covaries": ("covaries with",) * 2,
    "downregulates": ("downregulates", "is downregulated by"),
    "encodes": ("encodes", "is encoded by"),
    "expresses": ("expresses", "is expressed in"),
    "includes": ("includes", "is included in"),
    "inhibits": ("inhibits", "is inhibited by"),
    "interacts": ("interacts with",) * 2,
    "interacts with": ("interacts with",) * 2,
    "likes": ("likes", "is liked by"),
    "localizes": ("localizes to", "is the site of"),
    "palliates": ("palliates", "is palliated by"),
    "participates": ("participates in", "involves"),
    "participates in": ("participates in", "involves"),
    "presents": ("presents with", "is present in"),
    "prevents": ("prevents", "is prevented by"),
    "regulates": ("regulates", "is regulated by"),
    "resembles": ("resembles",) * 2,
    "targets": ("targets", "is targeted by"),
    "treats": ("treats", "is treated by"),
    "upregulates": ("upregulates", "is upregulated by"),
    SIMILAR: (SIMILAR,) * 2,
}


def path_in_words(path: Path) -> str:
    """Return a path as a clause, or with its arrows if some relation is no known verb."""
    verbs = [_verb(step) for step in path.steps]
    if not all(verbs):
        return str(path)
    hops = (f"{verb} {node}" for verb, node in zip(verbs, path.nodes[1:]))
    return f"{path.nodes[0]} {', which '.join(hops)}"


def rule_in_words(body: Path, head: Path, cases: int, supporters: Sequence[Node]) -> str:
    """Say how often a rule with constants holds, and for which nodes.

    Args:
        body: The rule's body, as one step from the node of the pair that it is applied to.
        head: Its head, likewise.
        cases: How many other nodes satisfy the body.
        supporters: Those that satisfy the head too.
    """
    own, count = body.nodes[0], len(supporters)
    if not (_verb(body.steps[0]) and _verb(head.steps[0])):
        noun = "node" if own.type in UNTYPED else f"{own.type} node"
    else:
        noun = own.type
    among = f"{count:,} of the {cases:,} other {_plural(noun)}"
    if cases == 1:
        among = f"The only other {noun}"
    named = count if count == _NAMED + 1 else _NAMED  # "and 1 more" is no shorter than the name
    names = ", ".join(map(str, supporters[:named]))
    more = f" and {count - named:,} more" if count > named else ""
    also = re.sub(r"^(is |are )?", r"\1also ", _fact(head, count))
    return f"{among} that, like {own}, {_fact(body, cases)} {also}: {names}{more}"


def _verb(step: Step) -> str | None:
    forms = _VERBS.get(step.relation.removeprefix("biolink:").replace("_", " ").lower())
    if forms is None or (step.symmetric and forms[0] != forms[1]):
        return None  # an undirected edge does not say which end acts on the other
    return forms[step.inverse]


def _fact(path: Path, subjects: int) -> str:
    """What one step says of so many subjects, such as ``treat asthma``."""
    step, node = path.steps[0], path.nodes[1]
    verb = _verb(step)
    first, *rest = (f"{verb} {node}" if verb else f"has the link “{step} {node}”").split(" ")
    if subjects != 1:
        irregular = {"is": "are", "has": "have", "covaries": "covary", "expresses": "express"}
        first = irregular.get(first, first[:-1])
    return " ".join([first, *rest])


def _plural(noun: str) -> str:
    if not re.fullmatch(r"(.* )?[A-Za-z]+", noun):
        return f"{noun} nodes"
    if re.search(r"(ss|x|ch|sh)$", noun):
        return f"{noun}es"
    return noun if noun.endswith("s") else re.sub(r"(?<=[^aeiou])y$", "ie", noun) + "s"
