"""Groups the nodes at one end of a relation by their degrees, and draws from each group."""

import torch
from torch import Tensor

from torch_polo.graph import Graph
from torch_polo.ops.lookup import degrees, total_degrees
from torch_polo.ops.segments import expand_ranges, group_rows, lexsort, to_ptr

# Drawn for each permutation. On Hetionet a permutation then costs a fifth of a whole screen.
SAMPLE = 192
_MAX_RELATIONS = 64  # in a profile; the commonest are kept


class DegreeClasses:
    """The nodes of a query relation's source type, in classes of like degrees.

    A class spans a factor of two in the node's edges of that relation, and in all its edges. Only
    classes that hold one of the ``screened`` nodes are kept.

    Attributes:
        nodes: ``[n]`` global ids, ascending.
        label: ``[n]``: each node's class.
        count: The number of classes.
        profile: ``[n, d]``: ``log(1 + degree)`` in each relation, less its mean in the class.
    """

    def __init__(
        self, graph: Graph, relation: int, screened: Tensor, generator: torch.Generator
    ) -> None:
        csr = graph.csr
        low, high = (int(end) for end in graph.answer_range(csr.inverse[relation]))
        nodes = torch.arange(low, high, device=graph.device)
        own = degrees(csr, nodes, nodes.new_tensor(relation))
        label, _ = group_rows(_octave(own), _octave(total_degrees(csr, nodes)))
        kept = torch.isin(label, label[screened - low])
        self.nodes = nodes[kept]
        _, self.label, sizes = label[kept].unique(return_inverse=True, return_counts=True)
        self.count = len(sizes)

        use = csr.rel[csr.rowptr[low] : csr.rowptr[high]].bincount()
        common = use.argsort(descending=True, stable=True)[: int((use > 0).sum())]
        profile = degrees(csr, self.nodes[:, None], common[:_MAX_RELATIONS]).float().log1p()
        sums = profile.new_zeros(self.count, profile.size(1)).index_add(0, self.label, profile)
        self.profile = profile - (sums / sizes[:, None])[self.label]

        # Shares go by the root of a class's size: hubs are few, but have many of the best pairs.
        share = sizes.sqrt() / sizes.sqrt().sum()
        self._quota = (SAMPLE * share).round().long().clamp(min=1).minimum(sizes)
        if len(self.nodes) <= SAMPLE:
            self._quota = sizes
        shuffled = torch.randperm(len(self.nodes), generator=generator).to(graph.device)
        self._members, self._sizes = lexsort(self.label, shuffled), sizes

    def index(self, nodes: Tensor) -> Tensor:
        """The places of some nodes in :attr:`nodes`."""
        return torch.searchsorted(self.nodes, nodes)

    def sizes(self, nodes: Tensor) -> Tensor:
        """``[count]``: how many of some nodes each class has."""
        return self.label[self.index(nodes)].bincount(minlength=self.count)

    def draw(self, turn: int) -> Tensor:
        """A sample of the nodes, ascending. The members of each class take turns."""
        label, place = expand_ranges(turn * self._quota, (turn + 1) * self._quota)
        place = to_ptr(self._sizes)[label] + place % self._sizes[label]
        return self.nodes[self._members[place].sort().values]


def _octave(degree: Tensor) -> Tensor:
    """0 for no edge, then 1, 2 for two or three, 3 for four to seven, and so on."""
    return torch.frexp(degree.double()).exponent.long()
