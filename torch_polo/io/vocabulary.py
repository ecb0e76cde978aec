"""What is known about the relations and node types of public graphs."""

import re
from typing import NamedTuple

from torch_polo.io.lists import EdgeType
from torch_polo.io.words import column_key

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

# Biolink classes that have subclasses, from the general to the specific: each stands in a later
# group than its ancestors. The first group holds the mixins, which are no node's own class.
_BIOLINK_GROUPS = (
    """Entity PhysicalEssence PhysicalEssenceOrOccurrent Occurrent ThingWithTaxon GenomicEntity
    EpigenomicEntity OntologyClass ChemicalOrDrugOrTreatment ChemicalEntityOrGeneOrGeneProduct
    ChemicalEntityOrProteinOrPolypeptide MacromolecularMachineMixin GeneOrGeneProduct
    GeneProductMixin GeneProductIsoformMixin GeneGroupingMixin SubjectOfInvestigation
    ActivityAndBehavior ExposureEvent Outcome PathologicalEntityMixin""",
    "NamedThing",
    """BiologicalEntity ChemicalEntity InformationContentEntity AdministrativeEntity Attribute
    ClinicalEntity PhysicalEntity PlanetaryEntity Activity""",
    """DiseaseOrPhenotypicFeature BiologicalProcessOrActivity OrganismalEntity MolecularEntity
    ChemicalMixture Polypeptide Publication ClinicalIntervention OrganismAttribute
    ClinicalAttribute RegulatoryRegion""",
    """AnatomicalEntity BiologicalProcess MolecularMixture NucleicAcidEntity IndividualOrganism
    PopulationOfIndividualOrganisms CellularOrganism Article""",
    "Transcript SmallMolecule Protein PhenotypicFeature SequenceVariant",
    "RNAProduct",
    "NoncodingRNAProduct",
)
_BIOLINK_DEPTH = {
    name.casefold(): depth for depth, group in enumerate(_BIOLINK_GROUPS) for name in group.split()
}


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


def main_type(cell: str) -> str:
    """Picks a type from a list: Biolink's most specific category, or else the first label."""
    separators = r"[|;,\[\]'\"]" if "biolink:" in cell else r"[|;]"
    types = [part.strip() for part in re.split(separators, cell) if part.strip()]
    keys = {kind: column_key(kind.removeprefix("biolink:")) for kind in types}
    if "biolink:" not in cell and "namedthing" not in keys.values():
        return types[0] if types else ""
    return min(
        types, key=lambda kind: (-_BIOLINK_DEPTH.get(keys[kind], len(_BIOLINK_GROUPS)), kind)
    )
