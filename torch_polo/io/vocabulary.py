"""What is known about the relations and node types of public graphs."""

import re
from typing import NamedTuple

from torch_polo.io.lists import EdgeType
from torch_polo.io.words import column_key

HETIONET_EDGE_TYPES = {  # by abbreviation
    "AdG": ("Anatomy", "downregulates", "Gene"),
    "AeG": ("Anatomy", "expresses", "Gene"),
    "AuG": ("Anatomy", "upregulates", "Gene"),
    "CbG": ("Compound", "binds", "Gene"),
    "CcSE": ("Compound", "causes", "Side Effect"),
    "CdG": ("Compound", "downregulates", "Gene"),
    "CpD": ("Compound", "palliates", "Disease"),
    "CrC": ("Compound", "resembles", "Compound"),
    "CtD": ("Compound", "treats", "Disease"),
    "CuG": ("Compound", "upregulates", "Gene"),
    "DaG": ("Disease", "associates", "Gene"),
    "DdG": ("Disease", "downregulates", "Gene"),
    "DlA": ("Disease", "localizes", "Anatomy"),
    "DpS": ("Disease", "presents", "Symptom"),
    "DrD": ("Disease", "resembles", "Disease"),
    "DuG": ("Disease", "upregulates", "Gene"),
    "GcG": ("Gene", "covaries", "Gene"),
    "GiG": ("Gene", "interacts", "Gene"),
    "GpBP": ("Gene", "participates", "Biological Process"),
    "GpCC": ("Gene", "participates", "Cellular Component"),
    "GpMF": ("Gene", "participates", "Molecular Function"),
    "GpPW": ("Gene", "participates", "Pathway"),
    "Gr>G": ("Gene", "regulates", "Gene"),
    "PCiC": ("Pharmacologic Class", "includes", "Compound"),
}
HETIONET_SYMMETRIC = ("CrC", "DrD", "GcG", "GiG")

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
    known = HETIONET_EDGE_TYPES.get(relation)
    if known and known[::2] == (source, target):
        return Meaning(known[1], (relation,), relation in HETIONET_SYMMETRIC)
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
