"""The kinds of evidence that the default method weighs. Subclass :class:`Evidence` to add one."""

from torch_polo.evidence.base import CountEvidence, Counts, Evidence
from torch_polo.evidence.batch import Batch
from torch_polo.evidence.pair import Pair

__all__ = ["Batch", "CountEvidence", "Counts", "Evidence", "Pair"]
