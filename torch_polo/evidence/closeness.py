"""How close a candidate is to the source, by paths of any relations."""

import torch
from torch import Tensor

from torch_polo.evidence.base import Evidence
from torch_polo.evidence.batch import Batch
from torch_polo.evidence.pair import Pair
from torch_polo.ops.spread_mass import spread_mass
from torch_polo.results import Term

# These were not searched over. Eight steps with a cutoff of 5e-5 gained under .001 of validation
# MRR on each of four graphs.
_STEPS, _DECAY, _CUTOFF = 5, 0.8, 3e-4
_FLOORS = 1e-5, 1e-3  # each column is flat below its floor, and logarithmic above it


class Closeness(Evidence):
    """A truncated personalised PageRank (Andersen et al. 2006) from the source.

    It sums the many rare metapaths that get no weight of their own. It is divided by the root of
    the candidate's degree, so that a hub is not close to everything.
    """

    name = "closeness"
    columns = non_negative = ("far", "near")
    has_seen_training_edges = standardised = False

    def compute(self, batch: Batch) -> Tensor:
        walks = batch.source, batch.candidates, batch.hidden
        visits = spread_mass(batch.graph.csr, *walks, _STEPS, _DECAY, _CUTOFF)
        own, other = batch.describe(batch.source[:, None]).degree, batch.description.degree
        visits *= (own / other.clamp(min=1)).sqrt_()
        return torch.stack([(visits / floor).add_(1).log_() for floor in _FLOORS], dim=2) / 2

    def explain(self, pair: Pair, shares: Tensor) -> list[Term]:
        words = f"how often a random walk of up to {_STEPS} steps, along any edges, joins the two"
        return [Term("other", self.name, float(shares.sum()), description=words)]
