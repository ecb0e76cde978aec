"""Chooses the metapaths that the ranker counts."""

import torch
from torch import Tensor

from torch_polo import distributed
from torch_polo.nn.agent import Agent
from torch_polo.nn.queries import Queries
from torch_polo.ops.segments import group_rows
from torch_polo.training.run import Allowance, Run
from torch_polo.walk.guided import guided_walks


@torch.no_grad()
def choose_metapaths(agent: Agent, queries: Queries, run: Run, allowance: Allowance) -> None:
    """Take the metapaths that bring the walker to the answers, read in either direction."""
    inverse, found = agent.graph.csr.inverse, []
    for number, batch in enumerate(torch.arange(queries.size).split(512)):
        if number and allowance.used() >= 1:
            break
        part = queries.select(distributed.own_share(batch))
        width = 2 * agent.options.num_walks
        arrivals = guided_walks(agent, part, width, run.generator("metapaths", number))
        share = (arrivals.log_mass - arrivals.log_total(part.size)[arrivals.query]).exp()
        relation = part.relation[arrivals.query]
        group, first = group_rows(relation, *arrivals.steps.unbind(1))
        # The root favours a metapath that often helps a little over one that once did it all.
        use = share.new_zeros(len(first)).index_add(0, group, share.sqrt())
        found.append((relation[first], arrivals.steps[first], use))
    relation, body, use = (torch.cat(distributed.gather_rows(torch.cat(p))) for p in zip(*found))
    agent.ranker.add_metapaths(
        torch.cat([relation, inverse[relation]]),
        torch.cat([body, reverse(body, inverse)]),
        torch.cat([use, use / 4]),
    )


def reverse(body: Tensor, inverse: Tensor) -> Tensor:
    """``[m, hops]`` metapaths, walked from their ends."""
    place = (body >= 0).sum(1, keepdim=True) - 1 - torch.arange(body.size(1), device=body.device)
    return inverse[body.gather(1, place.clamp(min=0))].masked_fill(place < 0, -1)
