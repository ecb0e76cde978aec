"""What each part is trained to minimise on a batch of queries."""

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from torch_polo.evaluation.path_stats import walk_summary
from torch_polo.nn.agent import Agent
from torch_polo.nn.embedding import multiply
from torch_polo.nn.queries import Queries
from torch_polo.ops.linear import linear
from torch_polo.ops.lookup import total_degrees
from torch_polo.walk.guided import guided_walks
from torch_polo.walk.rollout import rollout

Loss = tuple[Tensor, dict[str, Tensor]]  # with figures for the history

_NEGATIVES = 1024  # random nodes that an embedding step ranks each answer against
_CUBIC_PENALTY = 2.0  # over the mean degree: the more edges a node has, the less it needs
_RELATION_LOSS = 0.25


def walker_loss(agent: Agent, queries: Queries, generator: torch.Generator | None) -> Loss:
    """The loss of the agent's own method."""
    return (reinforce if agent.options.joint else log_reward)(agent, queries, generator)


def reinforce(agent: Agent, queries: Queries, generator: torch.Generator | None) -> Loss:
    """The paper's policy gradient, with the batch's mean reward as the baseline."""
    options = agent.options
    walks = rollout(agent, queries, options.num_walks, generator)
    paid = 1.0 if options.reward_wrong_answers else walks.correct
    reward = walks.correct + options.rule_weight * walks.confidence * paid
    advantage = (reward - reward.mean()) / (reward.std(correction=0) + 1e-6)
    # Both terms are means over the steps, which is the scale that published values of β assume.
    loss = (
        -(advantage * walks.log_prob).mean() / agent.hops
        - options.entropy_weight * walks.entropy.mean()
    )
    return loss, {"reward": reward.mean(), **walk_summary(walks)}


def log_reward(agent: Agent, queries: Queries, generator: torch.Generator | None) -> Loss:
    """Minus the log of the expected reward, over the queries whose answer a path reaches."""
    arrivals = guided_walks(agent, queries, agent.options.num_walks, generator)
    _, confidence = agent.rule_score(queries.relation[arrivals.query], arrivals.steps)
    total = arrivals.log_total(queries.size, (agent.options.rule_weight * confidence).log1p())
    reached = total != -torch.inf
    loss = -total.masked_fill(~reached, 0).sum() / reached.sum().clamp(min=1)
    return loss, {"reward": total.detach().exp().mean()}


def embedding_loss(agent: Agent, queries: Queries, generator: torch.Generator | None) -> Loss:
    """A sampled softmax over answers and one over relations, with a penalty on cubed moduli."""
    embedding, size, device = agent.embedding, agent.graph.num_nodes, agent.graph.device
    assert embedding is not None
    csr = agent.graph.csr
    if size <= 2 * _NEGATIVES:
        node, label, log_chance = torch.arange(size, device=device), queries.answer, None
    else:
        drawn = torch.randint(size, (_NEGATIVES,), generator=generator).to(device)
        node, label = torch.cat([queries.answer, drawn]).unique(return_inverse=True)
        label = label[: queries.size]
        degree = total_degrees(csr, node)
        expected = _NEGATIVES / size + queries.size * degree / len(csr.col)
        log_chance = (-(-expected).expm1()).log()
    source, answer = embedding.nodes(queries.source), embedding.nodes(queries.answer)
    relation = embedding.relations(queries.relation)
    logits = linear(multiply(source, relation), embedding.nodes(node))
    if log_chance is not None:
        # Each rival stands for the nodes like it that were not drawn; the answer for itself alone.
        logits = (logits - log_chance).scatter_add_(1, label[:, None], log_chance[label, None])
    loss = cross_entropy(logits, label)

    real, imaginary = source.chunk(2, dim=1)
    between = multiply(torch.cat([real, -imaginary], dim=1), answer)
    every = embedding.relations(agent.ranker.relations)
    row = agent.ranker.row(queries.relation)
    extra = _RELATION_LOSS * cross_entropy(linear(between, every), row)
    penalty = min(max(_CUBIC_PENALTY * size / max(len(csr.col), 1), 0.01), 0.1)
    for factor in source, relation, answer:
        real, imaginary = factor.chunk(2, dim=1)
        squared = torch.addcmul(real * real, imaginary, imaginary) + 1e-12
        extra = extra + penalty * (squared * squared.sqrt()).sum() / queries.size
    return loss + extra, {}
