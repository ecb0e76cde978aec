"""What is known about the relation names of public graphs."""

import re
from typing import NamedTuple

from torch_polo.io.lists import EdgeType

# Hetionet abbreviates an edge type to the initials of its ends around that of its verb.
_HETIONET_TYPES = {
    "Anatomy": "A",
    "Biological Process": "BP",
    "Cellular Component": "CC",
    "Compound": "C",
    "Disease": "D",
    "Gene": "G",
    "Molecular Function": "MF",
    "Pathway": "PW",
    "Pharmacologic Class": "PC",
    "Side Effect": "SE",
    "Symptom": "S",
}
_HETIONET_VERBS = {
    "associates": ("DaG",),
    "binds": ("CbG",),
    "causes": ("CcSE",),
    "covaries": ("GcG",),
    "downregulates": ("AdG", "CdG", "DdG"),
    "expresses": ("AeG",),
    "includes": ("PCiC",),
    "interacts": ("GiG",),
    "localizes": ("DlA",),
    "palliates": ("CpD",),
    "participates": ("GpBP", "GpCC", "GpMF", "GpPW"),
    "presents": ("DpS",),
    "regulates": ("Gr>G",),
    "resembles": ("CrC", "DrD"),
    "treats": ("CtD",),
    "upregulates": ("AuG", "CuG", "DuG"),
}
_HETIONET_UNDIRECTED = ("CrC", "DrD", "GcG", "GiG")


class Meaning(NamedTuple):
    """The name that a relation goes by, its other names, and whether it is undirected."""

    name: str
    aliases: tuple[str, ...] = ()
    symmetric: bool = False


def meaning(edge_type: EdgeType) -> Meaning:
    """Spells out Hetionet's abbreviations, and gives IRIs and Biolink terms a short alias."""
    source, relation, target = edge_type
    if source in _HETIONET_TYPES and target in _HETIONET_TYPES:
        for verb, abbreviations in _HETIONET_VERBS.items():
            expected = _HETIONET_TYPES[source] + verb[0] + _HETIONET_TYPES[target]
            if relation in abbreviations and relation.replace(">", "") == expected:
                return Meaning(verb, (relation,), relation in _HETIONET_UNDIRECTED)
    if short := re.fullmatch(r"(?:biolink:|https?://.*[/#])([^/#]+)", relation):
        return Meaning(relation, (short[1],))
    return Meaning(relation)
