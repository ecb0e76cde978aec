"""A weighted sample of a training query's rivals, which stands for its whole shortlist."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch_polo.evidence.base import Evidence, Kind
from torch_polo.evidence.batch import Batch

# Down the search's ranking: so many places, of which every n-th is kept. The last stride goes on.
_STRATA = (8, 1), (8, 2), (24, 6)
_LAST_STRIDE = 20


def sample_rivals(batch: Batch, kinds: Sequence[Kind]) -> tuple[Batch, Tensor]:
    """Keep each answer, the search's best rivals, and ever fewer of its lower ones.

    A softmax's denominator comes mostly from the best rivals. Weighting each kept one by its
    stride estimates it from about a sixth of the candidates (systematic sampling in strata).

    Returns:
        The smaller batch, and ``[k]``, how many candidates each place stands for.
    """
    node = batch.candidates
    search = next(kind for kind in kinds if kind.is_search and isinstance(kind, Evidence))
    key = search.compute(batch)[..., 0].masked_fill(node < 0, -torch.inf)
    key.masked_fill_((node == batch.queries.answer[:, None]) & (node >= 0), torch.inf)
    strides = [stride for places, stride in _STRATA for _ in range(places // stride)]
    times = torch.tensor(strides + [_LAST_STRIDE] * (node.size(1) // _LAST_STRIDE))
    place = times.cumsum(0) - times + times // 2
    times, place = (t[place < node.size(1)].to(node.device) for t in (times, place))
    order = key.argsort(dim=1, descending=True, stable=True)
    return replace(batch, candidates=node.gather(1, order[:, place])), times
