"""The paper's method in plain PyTorch, with every neighbourhood padded or cut to one length."""

import torch
from torch import Tensor, nn

from torch_polo import PoLo

State = list[tuple[Tensor, Tensor]]


class PaddedWalker(nn.Module):
    """The network, sizes, reward and optimiser of a `preset="paper"` model."""

    def __init__(self, model: PoLo, actions: int) -> None:
        super().__init__()
        csr, self.options, self.rules = model.graph.csr, model.options, model.agent.rules
        channels, width = self.options.hidden_channels, self.options.lstm_channels
        self.stay, self.inverse = csr.num_relations, csr.inverse

        # Slot 0 stays put; the others hold a random subset of the node's edges.
        first = csr.segptr[csr.rowptr]
        owner = torch.repeat_interleave(first.diff())
        order = (owner + torch.rand(len(owner), dtype=torch.float64)).argsort()
        slot = torch.arange(len(owner)) - first[owner] + 1
        kept = slot < actions
        place, edge = (owner[kept], slot[kept]), order[kept]
        self.next_node = torch.arange(csr.num_nodes).repeat(actions, 1).T.contiguous()
        self.next_relation = torch.full_like(self.next_node, self.stay + 1)
        self.next_relation[:, 0] = self.stay
        self.next_node[place] = csr.col[edge].long()
        self.next_relation[place] = csr.rel.long().repeat_interleave(csr.segptr.diff())[edge]

        self.node_emb = nn.Embedding(csr.num_nodes, channels)
        self.rel_emb = nn.Embedding(self.stay + 2, channels)
        self.query_emb = nn.Embedding(self.stay, channels)
        sizes = [2 * channels] + [width] * (self.options.num_layers - 1)
        self.lstm = nn.ModuleList(nn.LSTMCell(size, width) for size in sizes)
        self.mlp = nn.Sequential(
            nn.Linear(width + 2 * channels, width), nn.ReLU(), nn.Linear(width, 2 * channels)
        )
        for table in self.node_emb, self.rel_emb, self.query_emb:
            nn.init.xavier_uniform_(table.weight)
        self.optimizer = torch.optim.Adam(self.parameters(), self.options.learning_rate)
        keys = self._key(self.rules.head, self.rules.body)
        self.rule_keys, order = torch.cat([keys, keys.new_tensor([2**62])]).sort()
        self.rule_scores = torch.cat([self.rules.confidence, torch.zeros(1)])[order]

    def step(self, source: Tensor, relation: Tensor, answer: Tensor) -> None:
        """One training step."""
        count = self.options.num_walks
        source, relation, answer = (x.repeat_interleave(count) for x in (source, relation, answer))
        node, walks = source, torch.arange(len(source))
        action, state = self._start(len(source))
        log_probs, entropies, steps = [], [], []
        for _ in range(self.options.max_hops):
            to, over = self.next_node[node], self.next_relation[node]
            forward = (
                (node == source)[:, None] & (over == relation[:, None]) & (to == answer[:, None])
            )
            back = (node == answer)[:, None] & (over == self.inverse[relation, None])
            own_edge = forward | (back & (to == source[:, None]))
            log_prob, state = self._policy(node, relation, action, state, own_edge)
            prob = log_prob.exp()
            choice = torch.multinomial(prob.detach(), 1)[:, 0]
            log_probs.append(log_prob[walks, choice])
            entropies.append(-(prob * log_prob).sum(1))
            node, taken = to[walks, choice], over[walks, choice]
            steps.append(taken)
            action = torch.cat([self.rel_emb(taken), self.node_emb(node)], dim=1)
        key = self._key(relation, torch.stack(steps, dim=1))
        rule = torch.searchsorted(self.rule_keys, key)
        bonus = self.rule_scores[rule] * (self.rule_keys[rule] == key)
        reward = (node == answer) + self.options.rule_weight * bonus
        advantage = (reward - reward.mean()) / (reward.std() + 1e-6)
        loss = -(advantage * sum(log_probs)).mean()
        self.optimizer.zero_grad()
        (loss - self.options.entropy_weight * torch.stack(entropies).mean()).backward()
        nn.utils.clip_grad_norm_(self.parameters(), self.options.max_grad_norm)
        self.optimizer.step()

    @torch.no_grad()
    def beam_search(self, source: Tensor, relation: Tensor, width: int) -> tuple[Tensor, Tensor]:
        """`[queries, width]` end nodes and log probabilities."""
        node, score = source, torch.zeros(len(source), 1)
        action, state = self._start(len(source))
        for _ in range(self.options.max_hops):
            size = score.size(1)
            log_prob, state = self._policy(node, relation.repeat_interleave(size), action, state)
            score, best = (score.view(-1, 1) + log_prob).view(len(source), -1).topk(width)
            parent = best // log_prob.size(1) + size * torch.arange(len(source))[:, None]
            place = node[parent.flatten()], best.flatten() % log_prob.size(1)
            node, state = (
                self.next_node[place],
                [(h[parent.flatten()], c[parent.flatten()]) for h, c in state],
            )
            action = torch.cat(
                [self.rel_emb(self.next_relation[place]), self.node_emb(node)], dim=1
            )
        return node.view(-1, width), score

    def _start(self, size: int) -> tuple[Tensor, State]:
        blank = torch.zeros(size, self.options.lstm_channels)
        return torch.zeros(size, self.lstm[0].input_size), [(blank, blank)] * len(self.lstm)

    def _policy(
        self,
        node: Tensor,
        relation: Tensor,
        action: Tensor,
        state: State,
        closed: Tensor | bool = False,
    ) -> tuple[Tensor, State]:
        layers = []
        for cell, previous in zip(self.lstm, state):
            layers.append(cell(action, previous))
            action = layers[-1][0]
        query = self.mlp(torch.cat([action, self.node_emb(node), self.query_emb(relation)], dim=1))
        over = self.next_relation[node]
        actions = torch.cat([self.rel_emb(over), self.node_emb(self.next_node[node])], dim=2)
        logit = torch.bmm(actions, query[..., None])[..., 0]
        return logit.masked_fill((over > self.stay) | closed, -1e9).log_softmax(1), layers

    def _key(self, head: Tensor, steps: Tensor) -> Tensor:
        for step in steps.T:
            head = head.where((step < 0) | (step == self.stay), head * (self.stay + 1) + step + 1)
        return head * (self.options.max_hops + 1) + ((steps >= 0) & (steps != self.stay)).sum(1)
