"""Takes one pair's score apart into terms, and finds the paths behind them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch_polo.graph import Graph
from torch_polo.nn.agent import Agent
from torch_polo.nn.queries import Queries
from torch_polo.nn.ranker import COLUMNS, CONFIDENCE_UNIT, Evidence
from torch_polo.ops import find_edges
from torch_polo.results import Explanation, Node, Path, Step, Term
from torch_polo.rules import metapath_confidence
from torch_polo.rules.clause import INVERSE, format_clause
from torch_polo.walk.beam import answering_paths
from torch_polo.walk.best_paths import best_paths
from torch_polo.walk.evidence import Shortlist, gather_evidence
from torch_polo.walk.guided import walk_towards

_CONFIDENCE_SAMPLES = 5000  # as in the paper


class Explainer:
    """Explains the candidate ``target`` of one query. Paths run from the triple's head."""

    def __init__(self, agent: Agent, query: Queries, target: int, from_tail: bool, k: int) -> None:
        self.agent, self.graph, self.query, self.k = agent, agent.graph, query, k
        self.source, self.relation, self.target = int(query.source), int(query.relation), target
        self.from_tail = from_tail
        self.hidden = query.hidden(self.graph.csr)[0]

    @torch.no_grad()
    def explain(self, pruned: bool) -> Explanation:
        """The score that ``predict`` gives the pair, and its terms."""
        score, terms = (
            self._by_beam(pruned) if self.agent.options.joint else self._by_ranker(pruned)
        )
        head, tail = self._nodes([self.source, self.target][:: -1 if self.from_tail else 1])
        target = torch.full_like(self.query.source, self.target)
        return Explanation(
            source=head,
            target=tail,
            relation=self.graph.schema.name(self.relation % self.graph.schema.num_relations),
            score=score,
            terms=tuple(terms),
            known=bool(find_edges(self.graph.csr, *self.query[:2], target) >= 0),
            k=self.k,
        )

    def _by_beam(self, pruned: bool) -> tuple[float, list[Term]]:
        """The paper scores a pair by its best path, so the other metapaths have no share."""
        beam, stay = answering_paths(self.agent, self.query, pruned), self.graph.csr.num_relations
        beam = beam.select(beam.nodes[:, -1] == self.target)
        groups: dict[tuple[int, ...], dict[tuple[int, ...], float]] = {}
        for steps, nodes, log_prob in zip(*(field.tolist() for field in beam[1:])):
            metapath, visited = zip(*((r, node) for r, node in zip(steps, nodes) if r != stay))
            groups.setdefault(metapath, {}).setdefault((self.source, *visited), math.exp(log_prob))
        score = float(beam.log_prob[0]) if groups else -math.inf
        terms = []
        for place, term in enumerate(self._metapath_terms(list(groups))):
            metapath, found = list(groups.items())[place]
            listed = list(found.items())[: self.k if place < self.k else 0]
            paths = tuple(self._own_path(nodes, metapath, weight) for nodes, weight in listed)
            terms.append(
                replace(term, share=0.0 if place else score, count=len(found), paths=paths)
            )
        return score, terms

    def _by_ranker(self, pruned: bool) -> tuple[float, list[Term]]:
        ranker = self.agent.ranker
        given = self.query.source.new_tensor([[self.target]])
        wanted = Shortlist(0, given, exclude_known=False)
        evidence = gather_evidence(self.agent, self.query, wanted, pruned)
        score = float(ranker(evidence, pruned))
        if score == -math.inf:
            return score, []
        shares, order = ranker.metapath_shares(evidence.counts, pruned).sort(descending=True)
        bodies = ranker.metapaths.flatten(0, 1)[evidence.counts.metapath[order]].tolist()
        metapaths = [tuple(step for step in body if step >= 0) for body in bodies]
        counts, terms = evidence.counts.paths[order].tolist(), self._metapath_terms(metapaths)
        for place, share in enumerate(shares.tolist()):
            paths = self._best_paths(metapaths[place]) if place < self.k else ()
            terms[place] = replace(terms[place], share=share, count=int(counts[place]), paths=paths)

        dense = ranker.dense_shares(evidence, pruned)[0, 0]
        share_of = {name: float(dense[columns].sum()) for name, columns in COLUMNS.items()}
        constants = [*self._mined_terms(evidence, dense), *self._imported_term(evidence, share_of)]
        terms += sorted(constants, key=lambda term: -term.share)
        if not pruned:
            paths = () if metapaths else self._walker_paths()
            terms.append(Term("walker", "walker", share_of["walker"], paths=paths))
        terms.append(Term("prior", "prior", share_of["prior"]))
        if self.agent.embedding is not None and not pruned:
            terms.append(Term("embedding", "embedding", share_of["embedding"]))
        return score, terms

    def _metapath_terms(self, metapaths: list[tuple[int, ...]]) -> list[Term]:
        """Terms with each metapath's name and confidence. A rule keeps its given confidence."""
        if not metapaths:
            return []
        agent = self.agent
        padded = [[*metapath, *[-1] * (agent.hops - len(metapath))] for metapath in metapaths]
        body = self.query.source.new_tensor(padded)
        head = self.query.relation.expand(len(body))
        is_rule, given = (part.tolist() for part in agent.rule_score(head, body))
        terms = []
        for place, metapath in enumerate(metapaths):
            key = self.relation, metapath
            if not is_rule[place] and key not in agent.confidences:
                agent.confidences[key] = float(
                    metapath_confidence(
                        self.graph.csr,
                        head[:1],
                        body[place : place + 1],
                        samples=_CONFIDENCE_SAMPLES,
                        weighting="walks",
                        own_edge=False,
                        generator=torch.Generator().manual_seed(0),
                    )
                )
            confidence = given[place] if is_rule[place] else agent.confidences[key]
            label = self.graph.schema.describe(self._turned(metapath))
            terms.append(Term("metapath", label, 0.0, confidence, is_rule=is_rule[place]))
        return terms

    def _mined_terms(self, evidence: Evidence, dense: Tensor) -> Iterator[Term]:
        if evidence.mined is None:
            return
        csr, schema, edges = self.graph.csr, self.graph.schema, evidence.mined[0, 0]
        shares = dense[COLUMNS["mined"]].view(*edges.shape, 2).sum(2)
        confidence = evidence.dense[0, 0, COLUMNS["mined"]].view(*edges.shape, 2)[..., 0]
        for side, place in (edges >= 0).nonzero().tolist():
            edge = edges[side, place]
            body = int(csr.rel[torch.searchsorted(csr.segptr, edge, right=True) - 1])
            start, constant = (self.source, self.target)[:: -1 if side else 1]
            head = schema.invert(self.relation) if side else self.relation
            end, name = int(csr.col[edge]), self.graph.node_name
            words = [
                schema.edge_type(r)[1] + INVERSE * (r >= schema.num_relations) for r in (head, body)
            ]
            label = format_clause(words[0], words[1:], name(constant), name(end))
            paths = (self._path([start, end], [body], 1.0),)
            share, sure = (
                float(shares[side, place]),
                float(confidence[side, place]) / CONFIDENCE_UNIT,
            )
            yield Term("constant", label, share, sure, paths=paths)

    def _imported_term(self, evidence: Evidence, share_of: dict[str, float]) -> Iterator[Term]:
        if evidence.imported is not None and (index := int(evidence.imported)) >= 0:
            rules = self.agent.rules.constants
            nodes, steps = rules.ground(index, self.graph.csr, self.source, self.target)
            paths = (self._path(nodes, steps, 1.0),) if steps else ()
            label, confidence = rules.describe(index, self.graph), float(rules.confidence[index])
            yield Term("constant", label, share_of["imported"], confidence, None, paths, True)

    def _walker_paths(self) -> tuple[Path, ...]:
        """Paths along the metapaths that bring the walker to the target."""
        goal, generator = torch.full_like(self.query.source, self.target), torch.Generator()
        arrivals = walk_towards(self.agent, self.query, goal, 256, generator.manual_seed(0))
        paths: list[Path] = []
        for body in arrivals.steps[
            arrivals.log_mass.argsort(descending=True)[: 4 * self.k]
        ].tolist():
            paths += self._best_paths([step for step in body if step >= 0])
            if len(paths) >= self.k:
                break
        return tuple(paths[: self.k])

    def _best_paths(self, metapath: Sequence[int]) -> tuple[Path, ...]:
        found = best_paths(self.graph.csr, self.source, self.target, metapath, self.k, self.hidden)
        listed = zip(*(part.tolist() for part in found))
        return tuple(self._own_path(nodes, metapath, weight) for nodes, weight in listed)

    def _turned(self, metapath: Sequence[int]) -> Sequence[int]:
        return [*map(self.graph.schema.invert, metapath[::-1])] if self.from_tail else metapath

    def _own_path(self, nodes: Sequence[int], metapath: Sequence[int], weight: float) -> Path:
        return self._path(nodes[:: -1 if self.from_tail else 1], self._turned(metapath), weight)

    def _path(self, nodes: Sequence[int], relations: Sequence[int], weight: float) -> Path:
        schema = self.graph.schema
        steps = (
            Step(schema.edge_type(r), r >= schema.num_relations, schema.invert(r) == r)
            for r in relations
        )
        return Path(self._nodes(nodes), tuple(steps), weight)

    def _nodes(self, ids: Sequence[int]) -> tuple[Node, ...]:
        return describe_nodes(self.graph, self.query.source.new_tensor(ids))


def describe_nodes(graph: Graph, node: Tensor) -> tuple[Node, ...]:
    """Each node with its type, index, id and name."""
    kinds = [graph.schema.node_types[kind] for kind in graph.node_type(node).tolist()]
    fields = kinds, graph.local(node).tolist(), graph.node_ids(node), graph.node_names(node)
    return tuple(map(Node, *fields))
