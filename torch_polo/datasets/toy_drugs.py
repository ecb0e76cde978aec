"""A small invented drug graph with planted rules."""

from collections.abc import Callable
from itertools import product
from pathlib import Path

import numpy as np
import torch
from torch_geometric.data import HeteroData

from torch_polo.datasets.base import TREATS, DrugDataset
from torch_polo.graph.name_lists import set_nodes
from torch_polo.rules import Rule, RuleSet

_STEMS = "Zorb Quib Flum Wib Snorf Glim Blorp Frob Jabb Mimz Plonk Squig Twid Vorp Yarb Doodl"
_ENDINGS = "amab anib astat azole icillin olol opril oxetine uvir azepam"
_CREATURES = "goblin troll pixie kraken yeti gnome wyvern sphinx"
_AILMENTS = "fever cough itch hiccups"
_FAMILIES = "moon star fog frost ember echo"
_POTIONS = "elixirs tonics philtres"
_ODDITIES = "glowing floating whistling spinning striped invisible"
_BODY_PARTS = "ears toes elbows eyebrows"

NAMES = {
    "Compound": list(map("".join, product(_STEMS.split(), _ENDINGS.split()))),
    "Disease": list(map(" ".join, product(_CREATURES.split(), _AILMENTS.split()))),
    "Gene": [f"TOY{number}" for number in range(1, 129)],
    "Pharmacologic Class": list(map(" ".join, product(_FAMILIES.split(), _POTIONS.split()))),
    "Side Effect": list(map(" ".join, product(_ODDITIES.split(), _BODY_PARTS.split()))),
}
EDGE_TYPES = {
    "CtD": TREATS,
    "CbG": ("Compound", "binds", "Gene"),
    "CcSE": ("Compound", "causes", "Side Effect"),
    "CrC": ("Compound", "resembles", "Compound"),
    "DaG": ("Disease", "associates", "Gene"),
    "GiG": ("Gene", "interacts", "Gene"),
    "PCiC": ("Pharmacologic Class", "includes", "Compound"),
}
_RELIABILITY = 0.9  # how often a planted mechanism yields a treatment
_HELD_OUT = 0.12  # the share of treatments in each of validation and test


class ToyDrugs(DrugDataset):
    """A generated graph of 362 fictional compounds, diseases, genes, classes and side effects.

    A compound tends to treat a disease if it binds one of the disease's genes, shares a class with
    a compound that treats it, or resembles such a compound. `rules` holds these three. Side
    effects, gene interactions and a few treatments are noise. No file is read or written.

    Args:
        seed: Decides the edges and the split. The names are the same for every seed.
        transform: A function applied to the graph on each access.

    Example:
        >>> dataset = ToyDrugs()
        >>> dataset[0]["Compound"].node_name[0], dataset[0]["Disease"].node_name[0]
        ('Zorbamab', 'goblin fever')
        >>> print(dataset.rules[0])
        treats(X,Y) <= binds(X,A), associates(Y,A)
    """

    def __init__(
        self, seed: int = 0, transform: Callable[[HeteroData], HeteroData] | None = None
    ) -> None:
        super().__init__(None, transform)
        random = np.random.RandomState(seed)  # whose stream NumPy keeps the same across versions
        links = _generate(random)
        data = HeteroData()
        for kind, names in NAMES.items():
            ids = (f"{kind}::T{i:03d}" for i in range(len(names)))
            set_nodes(data[kind], len(names), ids, names)
        for alias, key in EDGE_TYPES.items():
            data[key].edge_index = torch.from_numpy(np.stack(links[alias].nonzero()))
            data[key].alias = alias
            if key[0] == key[2]:
                data[key].symmetric = True
        treats = data[TREATS].edge_index
        held = round(_HELD_OUT * treats.size(1))
        val, test, train = np.split(random.permutation(treats.size(1)), [held, 2 * held])
        self._set_graph(data, [treats[:, np.sort(part)] for part in (train, val, test)])
        known = np.zeros_like(links["CtD"])
        known[tuple(data[TREATS].edge_index.numpy())] = 1
        self.rules = _planted_rules(links | {"CtD": known})

    @classmethod
    def open(cls, root: Path, nodes: list[str] | None = None) -> "ToyDrugs":
        cls._refuse_node_files(nodes)
        return cls()


def _generate(random: np.random.RandomState) -> dict[str, np.ndarray]:
    """Returns each relation's adjacency matrix; a symmetric one fills only the upper triangle."""
    links = {
        alias: np.zeros((len(NAMES[source]), len(NAMES[target])), dtype=np.int64)
        for alias, (source, _, target) in EDGE_TYPES.items()
    }
    compounds, diseases = links["CtD"].shape

    def scatter(alias: str, per_row: int) -> None:
        rows, columns = links[alias].shape
        links[alias][np.arange(rows), random.randint(columns, size=(per_row, rows))] = 1

    def plant(implied: np.ndarray) -> None:
        links["CtD"] |= (implied > 0) & (random.random_sample(implied.shape) < _RELIABILITY)

    genes = random.permutation(len(NAMES["Gene"]))[: 3 * diseases].reshape(3, diseases)
    links["DaG"][np.arange(diseases), genes] = 1
    scatter("CbG", 2)
    plant(links["CbG"] @ links["DaG"].T)

    classes = len(links["PCiC"])
    members = random.permutation(compounds)[: 5 * classes].reshape(5, classes)
    links["PCiC"][np.arange(classes), members] = 1
    plant(
        links["PCiC"].T @ np.eye(diseases, dtype=np.int64)[random.permutation(diseases)[:classes]]
    )

    pairs = np.sort(random.permutation(compounds)[: compounds // 2].reshape(2, -1), axis=0)
    links["CrC"][pairs[0], pairs[1]] = 1
    plant((links["CrC"] + links["CrC"].T) @ links["CtD"])

    links["CtD"][random.randint(compounds, size=12), random.randint(diseases, size=12)] = 1
    scatter("CcSE", 2)
    scatter("GiG", 2)
    links["GiG"] = np.triu(links["GiG"] | links["GiG"].T, 1)
    return links


def _planted_rules(links: dict[str, np.ndarray]) -> RuleSet:
    """Returns the rules, each with the share of its body's paths whose ends are linked."""
    treats = links["CtD"]
    paths = {
        "binds associates^-1": links["CbG"] @ links["DaG"].T,
        "includes^-1 includes treats": links["PCiC"].T @ (links["PCiC"] @ treats),
        "resembles treats": (links["CrC"] + links["CrC"].T) @ treats,
    }
    return RuleSet(
        [
            Rule("treats", body.split(), round(float((count * treats).sum() / count.sum()), 3))
            for body, count in paths.items()
        ]
    )
