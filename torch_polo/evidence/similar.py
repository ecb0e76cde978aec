"""Paths through a derived relation that joins each node to its nearest neighbours by ``x``."""

import hashlib
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_polo.evidence.base import Evidence
from torch_polo.evidence.batch import Batch
from torch_polo.evidence.pair import Pair
from torch_polo.graph import Graph
from torch_polo.graph.features import has_features
from torch_polo.nn.agent import Agent
from torch_polo.nn.feature_space import FeatureSpace
from torch_polo.nn.nearest import nearest
from torch_polo.nn.queries import Queries
from torch_polo.ops import find_edges
from torch_polo.ops.lookup import total_degrees, visible_degrees, visible_edges
from torch_polo.ops.segments import (
    blocks,
    expand_ranges,
    group_ptr,
    rank_in_group,
    top_in_group,
)
from torch_polo.results import Path, Step, Term
from torch_polo.results.paths import SIMILAR
from torch_polo.training.run import Run
from torch_polo.training.split import Split

NEIGHBOURS = 32  # the columns favour the nearest in several degrees, so this is only a bound

# With `~` for similarity, `s ~ n -r-> c`, `s -r-> n ~ c` and `s ~ c`.
_SHAPES = "source", "candidate", "direct"
_MEASURES = "near", "broad", "damped", "cosine"
_NEAR = 3.0  # the neighbour in place p, from 0, has the weight 3 / (3 + p)
_TEST_QUERIES = 20_000
_TEST_THRESHOLD = 2.5  # standard errors, which noise passes for about one node type in 100
_MAX_PATHS = 2**21  # that are listed at once


class Paths(NamedTuple):
    """Paths of one shape."""

    query: Tensor
    end: Tensor  # the candidate
    via: Tensor  # the node in the middle; for a direct path, the candidate again
    link: Tensor  # the similarity step's place in the flattened neighbour lists
    degree: Tensor  # the middle node's visible edges of the relation that the path takes


class Similar(Evidence):
    """Similar nodes have similar edges.

    A path takes one edge of the query's relation, and one step to a neighbour at either end. It
    needs no edge at that end, and no features at the other. Each shape of path has four columns:
    sums that favour the nearest neighbours, that do not, and that damp hubs, and the best cosine.

    A node type whose neighbours predict the training edges no better than chance gets none.
    """

    name = "similar"
    columns = tuple(f"{shape}_{measure}" for shape in _SHAPES for measure in _MEASURES)
    non_negative = columns
    has_seen_training_edges = centred = standardised = False
    needs_no_path = True
    needs_no_edges = columns[len(_MEASURES) :]

    informative: Tensor  # [types] bool
    # The lists are stored, since a search takes far longer than loading.
    neighbour: Tensor  # [nodes, NEIGHBOURS] int32, padded with -1; no rows if there are no lists
    cosine: Tensor  # [nodes, NEIGHBOURS]
    digest: Tensor  # [32] uint8: of what the lists were made from
    link: Tensor  # the flattened lists' entries, by their neighbour
    link_ptr: Tensor  # [nodes + 1]

    def __init__(self, agent: Agent) -> None:
        super().__init__()
        graph = agent.graph
        self.space = FeatureSpace(agent)
        self.register_buffer("informative", torch.zeros(len(graph.names), dtype=torch.bool))
        self.register_buffer("neighbour", torch.zeros(0, NEIGHBOURS, dtype=torch.int32))
        self.register_buffer("cosine", torch.zeros(0, NEIGHBOURS))
        self.register_buffer("digest", torch.zeros(32, dtype=torch.uint8))
        for name in "link", "link_ptr":
            self.register_buffer(name, torch.zeros(0, dtype=torch.int64), persistent=False)

    def initial_weights(self) -> list[float]:
        """Trust the nearest neighbours from the start. The fit keeps a part of these weights.

        Where paths explain every training edge, it would otherwise drop the only evidence that a
        node with no edges has.
        """
        return [0.5 * column.endswith("near") for column in self.columns]

    def reset(self, agent: Agent, generator: torch.Generator | None) -> None:
        self.space.adapt(agent.graph)
        self.informative.fill_(False)
        self.attach(agent.graph)

    def stage(self, agent: Agent, split: Split, run: Run) -> None:
        """Nothing trains here. The search comes first, so that the stages allow for its time."""
        graph, kinds = agent.graph, list(self.space.widths)
        self.informative[kinds] = True
        self.attach(graph)
        queries = split.train.select(slice(_TEST_QUERIES))
        for kind in kinds:
            if not self._beats_chance(graph, kind, queries, run.generator(self.name, kind)):
                self.informative[kind] = False
                self.neighbour[graph.type_ptr[kind] : graph.type_ptr[kind + 1]] = -1
        self.digest.copy_(_digest(graph, self._pools(graph)))
        self.attach(graph)

    def attach(self, graph: Graph) -> None:
        pools = self._pools(graph)
        shape, digest = (graph.num_nodes if pools else 0, NEIGHBOURS), _digest(graph, pools)
        fits = self.neighbour.shape == self.cosine.shape == shape
        if not fits or not torch.equal(digest, self.digest.cpu()):
            neighbour, cosine = self.neighbour.new_full(shape, -1), self.cosine.new_zeros(shape)
            for kind, pool in pools.items():
                start, stop = graph.type_ptr[kind : kind + 2].tolist()
                index, cosine[start:stop] = nearest(self.space(graph, kind), pool, NEIGHBOURS)
                neighbour[start:stop] = (index + start).where(index >= 0, -1)
            self.neighbour, self.cosine, self.digest = neighbour, cosine, digest.to(graph.device)
        if ((self.neighbour < -1) | (self.neighbour >= graph.num_nodes)).any():
            raise ValueError("a list of similar nodes holds one that the graph lacks")
        node, self.link = self.neighbour.flatten().sort(stable=True)
        self.link_ptr = group_ptr(node.long(), len(self.neighbour))

    def propose(self, batch: Batch, size: int) -> Tensor | None:
        if not len(self.neighbour):
            return None
        count, width = batch.graph.num_nodes, max(1, size // 4)
        proposed = batch.source.new_full((batch.queries.size, width), -1)
        for part in self._parts(batch):
            query, end, _, link, _ = map(torch.cat, zip(*self._paths(batch, part)))
            key, which = (query * count + end).unique(return_inverse=True)
            score = torch.zeros_like(key, dtype=torch.float32).index_add(0, which, _nearness(link))
            query, end = key // count, key % count
            if batch.exclude_known:
                rows, known = visible_edges(
                    batch.graph.csr, batch.source[part], batch.relation[part], batch.hidden[part]
                )
                score[torch.isin(key, part[rows] * count + batch.graph.csr.col[known])] = 0
            best = top_in_group(score, query, width)
            proposed[query[best], rank_in_group(query[best])] = end[best]
        return proposed

    def compute(self, batch: Batch) -> Tensor:
        node, count = batch.candidates, batch.graph.num_nodes
        shape = len(_SHAPES), len(_MEASURES), node.numel()
        values = torch.zeros(shape, dtype=torch.float32, device=node.device)
        row = torch.arange(len(node), device=node.device)[:, None]
        key, order = (row * count + node).where(node >= 0, -1).flatten().sort()
        for part in self._parts(batch) if len(self.neighbour) else ():
            for own, paths in zip(values, self._paths(batch, part)):
                wanted = paths.query * count + paths.end
                place = torch.searchsorted(key, wanted).clamp(max=len(key) - 1)
                hit = (key[place] == wanted).nonzero()[:, 0]
                slot, link = order[place[hit]], paths.link[hit]
                near = _nearness(link)
                # The factors bring the columns to the scale of logits.
                sums = 2 * near, torch.full_like(near, 0.5), 4 * near / paths.degree[hit].sqrt()
                own[:3].index_add_(1, slot, torch.stack(sums))
                own[3].scatter_reduce_(0, slot, 2 * self.cosine.view(-1)[link].float(), "amax")
        batch.has_path |= values[:, 0].any(0).view_as(node)
        values[:, :3].log1p_()
        return values.flatten(0, 1).T.reshape(*node.shape, -1)

    def explain(self, pair: Pair, shares: Tensor) -> list[Term]:
        if not len(self.neighbour):
            return []
        every = self._paths(pair.batch, pair.batch.source.new_zeros(1))
        terms = []
        for shape, paths, share in zip(_SHAPES, every, shares.view(len(_SHAPES), -1).sum(1)):
            own = paths.end == pair.target
            cosine, order = self.cosine.view(-1)[paths.link[own]].sort(descending=True, stable=True)
            if len(order) and share != 0:
                best = zip(paths.via[own][order].tolist(), cosine.tolist())
                found = tuple(_path(pair, shape, via, weight) for via, weight in best)
                label, listed = _label(pair.graph, found[0]), found[: pair.k]
                pair.all_paths[label] = found
                terms.append(Term("metapath", label, float(share), None, len(order), listed))
        return terms

    def _paths(self, batch: Batch, query: Tensor) -> tuple[Paths, Paths, Paths]:
        """The paths of each shape that leave some of a batch's queries."""
        csr, source, relation, hidden = batch.graph.csr, batch.source, batch.relation, batch.hidden
        row, place = (self.neighbour[source[query]] >= 0).nonzero().unbind(1)
        asker = query[row]
        link = source[asker] * NEIGHBOURS + place
        via = self.neighbour.view(-1)[link].long()
        direct = Paths(asker, via, via, link, torch.ones_like(via))

        step, edge = visible_edges(csr, via, relation[asker], hidden[asker])
        degree = step.bincount(minlength=len(via))[step]
        first = Paths(asker[step], csr.col[edge].long(), via[step], link[step], degree)

        row, edge = visible_edges(csr, source[query], relation[query], hidden[query])
        asker, via = query[row], csr.col[edge].long()
        degree = visible_degrees(csr, via, csr.inverse[relation[asker]], hidden[asker])
        step, entry = expand_ranges(self.link_ptr[via], self.link_ptr[via + 1])
        link = self.link[entry]
        return first, Paths(asker[step], link // NEIGHBOURS, via[step], link, degree[step]), direct

    def _parts(self, batch: Batch) -> list[Tensor]:
        """The batch's queries, in runs that have about as many paths as are listed at once."""
        csr, relation, hidden = batch.graph.csr, batch.relation, batch.hidden
        near = self.neighbour[batch.source].long()
        cost = visible_degrees(csr, near, relation[:, None], hidden[:, None]).sum(1)
        cost += NEIGHBOURS * visible_degrees(csr, batch.source, relation, hidden)
        every = torch.arange(len(cost), device=cost.device)
        return [every[part] for part in blocks(cost, _MAX_PATHS)]

    def _pools(self, graph: Graph) -> dict[int, Tensor]:
        """For each informative type, the local indices of the nodes that may be neighbours.

        Where nodes with no edges are the majority, as in a library of new compounds, they are left
        out, or they would fill every list.
        """
        pools = {}
        for kind in self.space.widths:
            if self.informative[kind] and kind in graph.x:
                pool = has_features(graph.x[kind]).nonzero()[:, 0]
                linked = pool[total_degrees(graph.csr, pool + graph.type_ptr[kind]) > 0]
                pools[kind] = linked if 2 * len(linked) < len(pool) else pool
        return pools

    def _beats_chance(
        self, graph: Graph, kind: int, queries: Queries, generator: torch.Generator
    ) -> bool:
        """Whether a node's neighbours share or are its answers more often than another node's."""
        csr, (source, relation, answer) = graph.csr, queries.triples().T
        source, relation, answer = (
            torch.cat(both)
            for both in zip((source, relation, answer), (answer, csr.inverse[relation], source))
        )
        own = (graph.node_type(source) == kind) & (self.neighbour[source, 0] >= 0)
        source, relation, answer = source[own], relation[own, None], answer[own, None]
        asked, which = source.unique(return_inverse=True)
        weight = _nearness(torch.arange(NEIGHBOURS, device=source.device))

        def support(owner: Tensor) -> Tensor:
            via = self.neighbour[owner].long()
            hit = (find_edges(csr, via, relation, answer) >= 0) | (via == answer)
            return (weight * (hit & (via != source[:, None]))).sum(1)

        other = asked[torch.randperm(len(asked), generator=generator).to(asked.device)][which]
        gain = weight.new_zeros(len(asked)).index_add(0, which, support(source) - support(other))
        gain /= which.bincount().sqrt()  # so that a hub does not decide alone
        return bool(gain.sum() > _TEST_THRESHOLD * gain.norm())

    def _load_from_state_dict(  # type: ignore[override]
        self, state: dict[str, Tensor], prefix: str, *others: Any
    ) -> None:
        """The lists take the stored length. :meth:`attach` then sees whether they fit the graph."""
        for name in "neighbour", "cosine":
            if (stored := state.get(prefix + name)) is not None and stored.dim() == 2:
                rows = len(stored) if stored.numel() else 0
                setattr(self, name, getattr(self, name).new_zeros(rows, NEIGHBOURS))
        super()._load_from_state_dict(state, prefix, *others)


def _nearness(link: Tensor) -> Tensor:
    return _NEAR / (_NEAR + (link % NEIGHBOURS).float())


def _digest(graph: Graph, pools: dict[int, Tensor]) -> Tensor:
    digest = hashlib.sha256(repr((graph.type_ptr.tolist(), list(pools))).encode())
    for kind, pool in pools.items():
        x = graph.x[kind]
        for part in pool, *((x.indices(), x.values()) if x.is_sparse else (x,)):
            digest.update(part.detach().cpu().contiguous().numpy().data)
    return torch.tensor(list(digest.digest()), dtype=torch.uint8)


def _path(pair: Pair, shape: str, via: int, cosine: float) -> Path:
    """One path, read from the triple's head."""
    nodes = [pair.source, *[via] * (shape != "direct"), pair.target]
    described = pair.nodes(nodes[:: -1 if pair.from_tail else 1])
    relation = pair.graph.schema.invert(pair.relation) if pair.from_tail else pair.relation
    edge = () if shape == "direct" else pair.path([via, via], [relation]).steps
    comes_first = (shape == "source") != pair.from_tail
    kind = described[0 if comes_first else -1].type
    step = Step((kind, SIMILAR, kind), symmetric=True)
    return Path(described, (step, *edge) if comes_first else (*edge, step), cosine)


def _label(graph: Graph, path: Path) -> str:
    """The path's metapath, as :meth:`Schema.describe` would put it."""
    if len(graph.schema.node_types) == 1:
        return " ".join(map(str, path.steps))
    hops = (f" {step} {node.type}" for step, node in zip(path.steps, path.nodes[1:]))
    return path.nodes[0].type + "".join(hops)
