"""
Your own training loop, and the operators alone
===============================================

``PoLo`` is an ``nn.Module`` with the methods of PyG's ``KGEModel``, so a loop written for TransE
trains its *walker*, the network that learns which edges to follow. The second half of this tutorial
uses ``torch_polo.ops``, whose plain functions on tensors need no model.
"""

# %%
# A loop of your own
# ------------------
# Triples are three tensors. Nodes are numbered within their type, and a relation by its place among
# the edge types.

import matplotlib.pyplot as plt
import torch

from torch_polo import PoLo, ops
from torch_polo.datasets import ToyDrugs

torch.manual_seed(0)
dataset = ToyDrugs()
data = dataset[0]
treats = ("Compound", "treats", "Disease")


def triples(edge_index: torch.Tensor) -> tuple[torch.Tensor, ...]:
    head, tail = edge_index
    return head, torch.full_like(head, data.edge_types.index(treats)), tail


train, val = triples(data[treats].edge_index), triples(dataset.val[treats].edge_index)

model = PoLo(data, treats)
optimizer = torch.optim.Adam(model.parameters(), lr=0.01)

for epoch in range(1, 6):
    losses = []
    for batch in model.loader(*train, batch_size=64, shuffle=True):
        optimizer.zero_grad()
        loss = model.loss(*batch)
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    mean_rank, mrr, hits = model.test(*val, k=3, log=False)
    print(f"epoch {epoch}: loss {sum(losses) / len(losses):.3f}, MRR {mrr:.3f}, Hits@3 {hits:.3f}")

# %%
# As in PyG, ``test`` does not filter out other true answers. Only ``fit`` trains the ranker, which
# adds path counts and other evidence, so this model ranks by the walker's probability alone.
# Calling the model scores given triples, and the scores have gradients.

print(model(*(column[:4] for column in val)))

# %%
# The graph as tensors
# --------------------
# The operators know neither types nor names: nodes are numbered through the whole graph. Each of
# the ``R`` relations needs an inverse, which here is ``r + R``.

flat = data.to_homogeneous(node_attrs=[], edge_attrs=[])
R = len(data.edge_types)
inverse = torch.arange(2 * R).roll(R)
csr = ops.build_csr(flat.edge_index, flat.edge_type, flat.num_nodes, inverse)

names = [name for node_type in data.node_types for name in data[node_type].node_name]
relations = [name + end for end in ("", "^-1") for _, name, _ in data.edge_types]
compounds, diseases = (
    (flat.node_type == data.node_types.index(kind)).nonzero()[:, 0] for kind in treats[::2]
)

_, genes = ops.neighbours(csr, compounds[:1], torch.tensor([relations.index("binds")]))
print(names[compounds[0]], "binds", [names[gene] for gene in genes])

# %%
# Count paths
# -----------
# A metapath is a row of relation ids, padded with -1, and ``build_trie`` indexes a table of them.
# ``count_paths`` counts each metapath's paths from each source to its candidates, and returns the
# counts that are not zero.

metapaths = [["binds", "associates^-1"], ["includes^-1", "includes", "treats"]]
body = torch.tensor([[*map(relations.index, steps), -1][:3] for steps in metapaths])
query = torch.tensor([relations.index("treats")])
trie = ops.build_trie(query.expand(len(body)), body)

candidates = diseases.expand(len(compounds), -1)
counts = ops.count_paths(csr, trie, compounds, query.expand(len(compounds)), candidates)
for number, steps in enumerate(metapaths):
    own = counts.metapath == number
    print(f"{', '.join(steps)}: {counts.paths[own].sum():.0f} paths join {own.sum()} pairs")

# %%
# Train a walker from scratch
# ---------------------------
# ``sample_actions`` scores all of a node's edges, draws one, and returns its log probability with a
# gradient. That is enough for REINFORCE. This policy has one query vector for each of two hops, and
# is rewarded for following the first metapath, which ``match_metapath`` recognises.

queries = torch.nn.Parameter(0.1 * torch.randn(2, 16))
rel_emb = torch.nn.Parameter(0.1 * torch.randn(csr.num_relations + 1, 8))  # the last stays put
node_emb = torch.nn.Parameter(0.1 * torch.randn(csr.num_nodes, 8))
optimizer = torch.optim.Adam([queries, rel_emb, node_emb], lr=0.05)

rewards = []
for _ in range(60):
    node, steps, log_prob = compounds, [], 0
    for vector in queries:
        states = ops.States(node, vector.expand(len(node), -1), rel_emb, node_emb)
        action = ops.sample_actions(csr, states)
        node, log_prob = action.neighbour, log_prob + action.log_prob
        steps.append(action.relation.where(action.relation < csr.num_relations, -1))
    matched = ops.match_metapath(trie, query.expand(len(node)), torch.stack(steps, dim=1))
    reward = (matched == 0).float()
    optimizer.zero_grad()
    (-(reward - reward.mean()) * log_prob).mean().backward()
    optimizer.step()
    rewards.append(reward.mean().item())

_, ax = plt.subplots(figsize=(6, 3), layout="constrained")
ax.plot(rewards)
ax.set(xlabel="step", ylabel="share of walks on the metapath", ylim=(0, 1))
plt.show()

# %%
# Each operator also has a form in plain PyTorch, which gives the same result.

with ops.use_backend("torch"):
    plain = ops.count_paths(csr, trie, compounds, query.expand(len(compounds)), candidates)
print(ops.backend(), counts.paths.sum().item(), "torch", plain.paths.sum().item())
