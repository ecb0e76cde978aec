"""The learned parts of a model, with the graph and the rules that they work on."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torch_polo.graph import Graph
from torch_polo.nn.embedding import Embedding
from torch_polo.nn.node_vectors import LearnedNodes, NodeProfiles
from torch_polo.nn.policy import Policy
from torch_polo.nn.ranker import Ranker
from torch_polo.nn.sparse_rows import RowGradients
from torch_polo.ops import Trie, build_trie, find_edges, match_metapath
from torch_polo.ops.segments import expand_ranges, rank_in_group, top_in_group
from torch_polo.options import Options
from torch_polo.rules.binding import BoundRules


class Agent(nn.Module):
    """What the walking, training and evaluation functions take. It knows only integer ids.

    Args:
        graph: The graph.
        relations: ``[rows]``, the query relations with their inverses, ascending.
        rules: The rules for those relations.
        options: The settings, with nothing left open but ``validate_every``.
    """

    def __init__(
        self, graph: Graph, relations: Tensor, rules: BoundRules, options: Options
    ) -> None:
        super().__init__()
        assert options.max_hops is not None
        self.graph, self.rules, self.options, self.hops = graph, rules, options, options.max_hops
        self.policy = Policy(graph, options)
        self.ranker = Ranker(relations, rules, options.num_metapaths * options.ranker, self.hops)
        self.embedding = Embedding(graph, options.embedding_channels) if options.embedding else None
        # Of (query relation, metapath), measured on this graph when an explanation first needs it.
        self.confidences: dict[tuple[int, tuple[int, ...]], float] = {}
        names = {id(parameter): name for name, parameter in self.named_parameters()}
        self._table_names = [names[id(table.weight)] for table in self.node_tables()]
        self.register_load_state_dict_post_hook(_refresh_after_loading)

    def reset_parameters(self) -> None:
        """Draw new weights from torch's generator."""
        self.policy.reset_parameters()
        self.ranker.reset(self.rules)
        if self.embedding is not None:
            self.embedding.reset_parameters()
        if isinstance(self.policy.nodes, NodeProfiles):
            self.policy.nodes.adapt(self.graph)
        self.refresh()

    def refresh(self) -> None:
        """Recompute what follows from the graph."""
        self._forget()
        if isinstance(self.policy.nodes, NodeProfiles):
            self.policy.nodes.attach(self.graph)

    def node_tables(self) -> list[RowGradients]:
        """The parameters that have a row for each node."""
        nodes = self.policy.nodes
        walker = [nodes.rows] if isinstance(nodes, LearnedNodes) else []
        return walker + ([] if self.embedding is None else self.embedding.rows)

    def rule_score(self, relation: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """Whether each path matches a rule for its query relation, and that rule's confidence."""
        steps = steps.masked_fill(steps == self.graph.csr.num_relations, -1)
        rule = match_metapath(self._rule_trie, relation, steps)
        confidence = self.rules.confidence
        return rule >= 0, torch.cat([confidence, confidence.new_zeros(1)])[rule]

    def may_answer(self, source: Tensor, relation: Tensor, node: Tensor) -> Tensor:
        """Whether each node has the answer's type, and is not the source unless that can be."""
        low, high = self.graph.answer_range(relation)
        return (low <= node) & (node < high) & ((node != source) | self._has_loops[relation])

    @cached_property
    def commonest_answers(self) -> Tensor:
        """``[ranker rows, k]``: the nodes that answer each relation most often, padded with -1."""
        csr, relations, k = self.graph.csr, self.ranker.relations, self.options.num_candidates
        lengths = csr.segptr.diff()
        # Short segments of a large graph cannot be among the longest of a common relation.
        least = 1 + len(csr.col) // 2**22
        segment = (lengths >= least).nonzero()[:, 0]
        segment = segment[torch.isin(csr.rel[segment].long(), relations)]
        row = self.ranker.row(csr.inverse[csr.rel[segment]])
        best = top_in_group(lengths[segment], row, k)
        table = relations.new_full((len(relations), k), -1)
        node = torch.searchsorted(csr.rowptr, segment[best], right=True) - 1
        table[row[best], rank_in_group(row[best])] = node
        return table

    @cached_property
    def _rule_trie(self) -> Trie:
        return build_trie(self.rules.head, self.rules.body)

    @cached_property
    def _has_loops(self) -> Tensor:
        csr = self.graph.csr
        found = torch.zeros_like(csr.inverse, dtype=torch.bool)
        for node in torch.arange(csr.num_nodes, device=found.device).split(2**18):
            owner, segment = expand_ranges(csr.rowptr[node], csr.rowptr[node + 1])
            relation = csr.rel[segment].long()
            found[relation[find_edges(csr, node[owner], relation, node[owner]) >= 0]] = True
        return found

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> "Agent":
        # `Module.to` moves parameters and buffers; the graph and the rules must follow them.
        super()._apply(fn, *args, **kwargs)
        self._follow_tables()
        device = self.policy.rel_emb.device
        if device != self.graph.device:
            self.graph, self.rules = self.graph.to(device), self.rules.to(device)
            self._forget()
        return self

    def _follow_tables(self) -> None:
        """Moving or loading a module may put new parameter objects in place of the old."""
        for table, name in zip(self.node_tables(), self._table_names):
            table.weight = self.get_parameter(name)

    def _forget(self) -> None:
        self.confidences.clear()
        for name in "commonest_answers", "_rule_trie", "_has_loops":
            self.__dict__.pop(name, None)


def _refresh_after_loading(agent: Agent, _: Any) -> None:
    agent._follow_tables()
    agent.refresh()
