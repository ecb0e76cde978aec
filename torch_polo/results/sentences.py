"""What an explanation comes to, in a few plain sentences."""

from torch_polo.results.paths import UNTYPED, Explained, Node, Term
from torch_polo.results.phrases import path_in_words

_KEY_NODES = 5


def summary(explanation: Explained) -> list[str]:
    """Return the pair's rank, its strongest paths and its strongest rule, as far as it has them.

    If paths and rules are the lesser part of the evidence, the last sentence says that instead.
    """
    sentences = [*rank_notes(explanation), *no_path_notes(explanation)]
    listed = [term for term in explanation.terms if term.paths and term.kind != "constant"]
    # Under the paper's presets the best metapath comes first, and no share is positive.
    if best := max(listed, key=lambda term: max(term.share, 0), default=None):
        example = path_in_words(best.paths[0])
        if best.count is None or best.count == 1:
            sentences.append(f"The strongest path{_part(explanation, best)} is: {example}.")
        else:
            sentences.append(
                f"The strongest kind of path{_part(explanation, best)} occurs {best.count:,} "
                f"times, for example: {example}."
            )
    in_favour = [term for term in explanation.terms if term.share > 0]
    pathless = [term for term in in_favour if term.kind not in ("metapath", "constant")]
    if 2 * sum(term.share for term in pathless) > sum(term.share for term in in_favour):
        largest = max(pathless, key=lambda term: term.share)
        words = f" ({largest.description})" if largest.description else ""
        ending = f"its largest part is “{largest.label}”{words}."
        return [*sentences, f"Most of the evidence in favour shows no path; {ending}"]
    rules = [term for term in in_favour if term.kind == "constant"]
    if best := max(rules, key=lambda term: term.share, default=None):
        given = f"The rule {best.label} applies"
        sentences.append(f"{best.description or given}.")
    return sentences


def rank_notes(explanation: Explained) -> list[str]:
    """Return the sentence that says which question the pair answers, and how well, if known."""
    source, target, relation = explanation.source, explanation.target, explanation.relation
    if explanation.direction == "tail":
        answer, question = target, f"“{source} {relation} …”"
    else:
        answer, question = source, f"“… {relation} {target}”"
    if explanation.num_candidates is None:
        return []
    kind = "" if answer.type in UNTYPED else f"{answer.type} "
    among = f"{explanation.num_candidates:,} {kind}candidate"
    among += "" if explanation.num_candidates == 1 else "s"
    if explanation.rank is None:
        return [f"For {question}, {answer} gets no score, and so no rank among the {among}."]
    return [f"For {question}, {answer} ranks {_ordinal(explanation.rank)} of {among}."]


def no_path_notes(explanation: Explained) -> list[str]:
    """Return the sentence that says that no path joins the pair, if none does."""
    source, target = explanation.source, explanation.target
    for term in explanation.terms:
        if term.supporters or (term.kind == "metapath" and term.count != 0):
            return []
        if term.kind != "constant" and term.paths:
            return []
    return [f"No path was found from {source} to {target}."]


def key_nodes(explanation: Explained) -> list[tuple[Node, float]]:
    """Return the few nodes that the most of the score flows through."""
    return [(node, share) for node, share in explanation.node_shares[:_KEY_NODES] if share > 0]


def _part(explanation: Explained, term: Term) -> str:
    if term.share <= 0:
        return ""
    total = sum(other.share for other in explanation.terms if other.share > 0)
    return f" ({term.share / total:.0%} of the evidence in favour)"


def _ordinal(place: int) -> str:
    last = 0 if place % 100 in (11, 12, 13) else place % 10
    return f"{place:,}" + {1: "st", 2: "nd", 3: "rd"}.get(last, "th")
