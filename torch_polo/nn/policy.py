"""The walker: an LSTM over the path so far, and a layer that turns it into scores for actions."""

from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from torch_polo.graph import Graph
from torch_polo.nn.node_vectors import LearnedNodes, NodeProfiles
from torch_polo.nn.queries import Queries
from torch_polo.ops import CSR, States
from torch_polo.ops.linear import linear
from torch_polo.ops.lstm_cell import Term, lstm_cell
from torch_polo.ops.rows import take_rows
from torch_polo.ops.segments import group_rows
from torch_polo.options import Options


class Context(NamedTuple):
    """What stays the same through a batch of walks."""

    csr: CSR
    hidden: Tensor | None  # [queries, 3]
    shift: Tensor | None  # [queries, 2, node_channels]; see NodeProfiles.shift
    offset: Tensor  # [queries, lstm_channels]; the query's part of the layer after the LSTM


class Frontier(NamedTuple):
    """Walk states after some steps, grouped by query. Those with one prefix share an LSTM row."""

    context: Context
    query: Tensor  # [states]
    node: Tensor  # [states]
    prefix: Tensor  # [states]
    steps: Tensor  # [prefixes, hops so far]; the relations taken
    memory: list[tuple[Tensor, Tensor]]  # for each layer, (hidden, cell): [prefixes, channels]


class Policy(nn.Module):
    """Both methods' policy.

    The paper's is joint: its LSTM starts from zeros and reads each relation with the node that it
    led to. The default is two-level: its LSTM starts from the query's relation and reads only
    relations, so that walks with one metapath and one end are one state.
    """

    def __init__(self, graph: Graph, options: Options) -> None:
        super().__init__()
        self.joint = options.joint
        channels, width = options.hidden_channels, options.lstm_channels
        learned = options.joint and not options.inductive
        self.nodes: LearnedNodes | NodeProfiles
        self.nodes = LearnedNodes(graph, channels) if learned else NodeProfiles(graph, channels)
        self.rel_emb = nn.Parameter(torch.empty(graph.csr.num_relations + 1, channels))
        self.query_emb = nn.Parameter(torch.empty(graph.csr.num_relations, channels))
        action = channels + self.nodes.channels
        inputs = [action if self.joint else channels] + [width] * (options.num_layers - 1)
        self.lstm = nn.ModuleList(nn.LSTMCell(size, width) for size in inputs)
        # The paper's W1, in blocks: the LSTM's state, the node, and the query.
        self.from_memory = nn.Linear(width, width, bias=False)
        self.from_node = nn.Linear(self.nodes.channels, width, bias=False)
        self.from_query = nn.Linear(channels if self.joint else action, width)
        self.output = nn.Linear(width, action)

    def reset_parameters(self) -> None:
        """Draw new weights."""
        for name, parameter in self.named_parameters():
            if "bias" in name:
                nn.init.zeros_(parameter)
            else:
                nn.init.xavier_uniform_(parameter)
        if not self.joint:
            nn.init.normal_(self.rel_emb, std=0.3)
            nn.init.normal_(self.query_emb, std=0.3)
            with torch.no_grad():
                self.output.weight.mul_(0.1)

    def start(self, csr: CSR, queries: Queries) -> Frontier:
        """One state for each query, at its source. No walk will see its query's own edge."""
        source, relation, _ = queries
        hidden = queries.hidden(csr)
        shift = self.nodes.shift(csr, hidden)
        asked = take_rows(self.query_emb, relation)
        if self.joint:
            prefix, first = torch.zeros_like(source), asked.new_zeros(1, self._cells[0].input_size)
        else:
            distinct, prefix = relation.unique(return_inverse=True)
            first = take_rows(self.query_emb, distinct)
            at_source = self.nodes.lookup(source) + (0 if shift is None else shift[:, 0])
            asked = torch.cat([asked, at_source], dim=1)
        blank = first.new_zeros(1, self._cells[0].hidden_size)
        memory = self._remember(
            [(linear(first, self._cells[0].weight_ih), None)],
            [(blank, blank)] * len(self.lstm),
            source.new_zeros(len(first)),
        )
        any_hidden = bool((hidden >= 0).any())
        context = Context(csr, hidden if any_hidden else None, shift, self.from_query(asked))
        query = torch.arange(len(source), device=source.device)
        return Frontier(context, query, source, prefix, source.new_empty(len(first), 0), memory)

    def advance(
        self, frontier: Frontier, parent: Tensor, relation: Tensor, node: Tensor
    ) -> Frontier:
        """The states reached from the states ``parent``, which are grouped by query."""
        context, query = frontier.context, frontier.query[parent]
        before, weight = frontier.prefix[parent], self._cells[0].weight_ih
        key = before * len(self.rel_emb) + relation
        shifted = self.joint and context.shift is not None
        if shifted:  # a node's vector then depends on the query
            key = key * len(context.offset) + query
        prefix, first = group_rows(key, node) if self.joint else group_rows(key)
        before, relation = before[first], relation[first]

        channels = self.rel_emb.size(1)
        distinct, which = relation.unique(return_inverse=True)
        terms: list[Term] = [
            (linear(take_rows(self.rel_emb, distinct), weight[:, :channels]), which)
        ]
        if shifted:
            vector = self._vectors(context, query[first], node[first])
            terms.append((linear(vector, weight[:, channels:]), None))
        elif self.joint:
            distinct, which = node[first].unique(return_inverse=True)
            terms.append((linear(self.nodes.lookup(distinct), weight[:, channels:]), which))
        memory = self._remember(terms, frontier.memory, before)
        steps = torch.cat([frontier.steps[before], relation[:, None]], dim=1)
        return Frontier(context, query, node, prefix, steps, memory)

    def states(self, frontier: Frontier) -> States:
        """What the scoring operators need."""
        context, query, node = frontier.context, frontier.query, frontier.node
        hidden = None if context.hidden is None else context.hidden[query]
        vector, bias = self._vectors(context, query, node), None
        layer = take_rows(linear(frontier.memory[-1][0], self.from_memory.weight), frontier.prefix)
        layer = layer + linear(vector, self.from_node.weight) + take_rows(context.offset, query)
        scores = linear(layer.relu_(), self.output.weight, self.output.bias)
        if context.shift is not None:
            bias = (context.shift[query] * scores[:, None, self.rel_emb.size(1) :]).sum(2)
        return States(node, scores, self.rel_emb, self.nodes.table(), hidden, bias)

    @property
    def _cells(self) -> list[nn.LSTMCell]:
        return cast(list[nn.LSTMCell], list(self.lstm))

    def _vectors(self, context: Context, query: Tensor, node: Tensor) -> Tensor:
        """Nodes' vectors as their queries see them, without the hidden edge."""
        vector = self.nodes.lookup(node)
        if context.shift is not None and context.hidden is not None:
            row, end = (node[:, None] == context.hidden[query, ::2]).nonzero().unbind(1)
            vector.index_add_(0, row, context.shift[query[row], end])
        return vector

    def _remember(
        self, terms: list[Term], memory: list[tuple[Tensor, Tensor]], parent: Tensor
    ) -> list[tuple[Tensor, Tensor]]:
        """One LSTM step from the rows ``parent``, given the first layer's input terms."""
        used, which = parent.unique(return_inverse=True)
        layers: list[tuple[Tensor, Tensor]] = []
        for cell, (hidden, state) in zip(self._cells, memory):
            if layers:
                terms = [(linear(layers[-1][0], cell.weight_ih), None)]
            hidden = hidden if len(used) == len(hidden) else take_rows(hidden, used)
            recurrent = linear(hidden, cell.weight_hh, cell.bias_ih + cell.bias_hh)
            layers.append(lstm_cell([*terms, (recurrent, which)], state, parent))
        return layers
