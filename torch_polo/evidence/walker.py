"""The walker's probability of ending at a candidate."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_polo.evidence.base import Evidence
from torch_polo.evidence.batch import Batch
from torch_polo.evidence.metapaths import Metapaths
from torch_polo.evidence.pair import Pair, unpadded
from torch_polo.evidence.scales import LOG_PROB_COLUMNS, log_prob_basis
from torch_polo.results import Path, Term
from torch_polo.walk.guided import walk_towards
from torch_polo.walk.merged_beam import merged_search

_EXPLAINING_WIDTH = 256  # states of the guided walk that finds the walker's metapaths


class Walker(Evidence):
    """``log Σ π(p)`` over the paths to the candidate. Its best end nodes are the shortlist."""

    name = "walker"
    columns = LOG_PROB_COLUMNS
    is_search = True
    standardised = False

    def initial_weights(self) -> Sequence[float]:
        return 1.0, 0.0, 0.0

    def propose(self, batch: Batch, size: int) -> Tensor:
        given = batch.candidates
        node, log_prob = merged_search(
            batch.agent, batch.queries, given, size, exclude_known=batch.exclude_known
        )
        batch.notes[self.name] = node, log_prob  # of the given nodes too: one search serves both
        return node[:, given.size(1) :]

    def compute(self, batch: Batch) -> Tensor:
        if self.name in batch.notes:
            node, log_prob = batch.notes[self.name]
            node, order = node.sort(dim=1)
            place = torch.searchsorted(node, batch.candidates).clamp(max=node.size(1) - 1)
            log_prob = log_prob.gather(1, order.gather(1, place))
        else:
            _, log_prob = merged_search(batch.agent, batch.queries, batch.candidates, 0)
        batch.has_path |= log_prob > -torch.inf
        return log_prob_basis(log_prob)

    def explain(self, pair: Pair, shares: Tensor) -> list[Term]:
        has_counts = len(pair.batch.notes[Metapaths.name].slot) > 0
        paths = () if has_counts else self._paths(pair)
        return [Term("walker", self.name, float(shares.sum()), paths=paths)]

    def _paths(self, pair: Pair) -> tuple[Path, ...]:
        """Paths along the metapaths that bring the walker to the target."""
        goal, generator = torch.full_like(pair.query.source, pair.target), torch.Generator()
        arrivals = walk_towards(
            pair.agent, pair.query, goal, _EXPLAINING_WIDTH, generator.manual_seed(0)
        )
        paths: list[Path] = []
        heaviest = arrivals.log_mass.argsort(descending=True)[: 4 * pair.k]
        for metapath in unpadded(arrivals.steps[heaviest]):
            paths += pair.best_paths(metapath)
            if len(paths) >= pair.k:
                break
        return tuple(paths[: pair.k])
