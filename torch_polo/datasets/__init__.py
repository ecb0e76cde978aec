"""Data sets that come with a target relation, a split and rules."""

from torch_polo.datasets.hetionet import Hetionet
from torch_polo.datasets.toy_drugs import ToyDrugs

__all__ = ["Hetionet", "ToyDrugs"]
