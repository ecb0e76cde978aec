"""
Features from text
==================

A node's description says much that its edges do not, and a new node has nothing else. This tutorial
turns WordNet's definitions into features, measures what they add, and places words that the model
has never seen. It needs ``pip install ".[text]"``.
"""

# %%
# The data
# --------
# WN18RR (Dettmers et al., 2018) is a part of WordNet. KG-BERT (Yao et al., 2019) published a line
# ``id<TAB>word, definition`` for each of its nodes. Both are downloaded if the data folder lacks
# them. To be quick, we keep only the kinds of *device*, with the edges to their broader terms.

import gzip
import os
from pathlib import Path
from urllib.request import urlopen

import numpy as np
import pandas as pd
import torch
from sentence_transformers import SentenceTransformer
from torch_geometric.data import HeteroData

from torch_polo import PoLo
from torch_polo.datasets import WN18RR

max_steps = 30 if os.environ.get("TORCH_POLO_QUICK") == "1" else None
folder = Path(os.environ.get("TORCH_POLO_DATA", "data"))

URL = "https://raw.githubusercontent.com/yao8839836/kg-bert/master/data/WN18RR/entity2text.txt"
file = folder / "text" / "wn18rr.tsv.gz"
if not file.exists():
    file.parent.mkdir(parents=True, exist_ok=True)
    with urlopen(URL, timeout=60) as response:
        file.write_bytes(gzip.compress(response.read()))

glosses = pd.read_csv(file, sep="\t", names=["id", "text"], index_col="id", dtype=str, quoting=3)
edges = pd.DataFrame(WN18RR(folder / "wn18rr").train, columns=["head", "relation", "tail"])
edges = edges[edges.relation == "_hypernym"]

words = {"03183080"}  # device
while narrower := set(edges["head"][edges["tail"].isin(words)]) - words:
    words |= narrower
ids = pd.Index(sorted(words))
edges = edges[edges["head"].isin(ids) & edges["tail"].isin(ids)]
edge_index = torch.tensor(np.stack([ids.get_indexer(edges[end]) for end in ("head", "tail")]))
texts = glosses.text[ids].tolist()
print(*texts[:3], sep="\n")

# %%
# Encode the text
# ---------------
# Any encoder will do; this small one gives 384 numbers for a text. On a large graph encoding is the
# slow part, so you would save the vectors.

encoder = SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2")


def encode(texts: list[str]) -> torch.Tensor:
    return torch.from_numpy(encoder.encode(texts, batch_size=64))


def make_graph(texts: list[str], x: torch.Tensor | None, edge_index: torch.Tensor) -> HeteroData:
    data = HeteroData()
    data["Word"].num_nodes = len(texts)
    data["Word"].node_name = [text.split(",")[0] for text in texts]
    if x is not None:
        data["Word"].x = x
    data["Word", "is a", "Word"].edge_index = edge_index
    return data


x = encode(texts)

# %%
# Fit with and without features
# -----------------------------
# The model uses ``x`` whenever the graph has it. This graph is nearly a tree, so holding out a
# word's edge cuts every path to the answer, and the graph alone can only guess by popularity.

order = torch.randperm(edge_index.size(1), generator=torch.Generator().manual_seed(0))
test, train = edge_index[:, order[:100]], edge_index[:, order[100:]]

for features in None, x:
    model = PoLo(make_graph(texts, features, train), "is a", inductive=True, max_hops=2, seed=0)
    model.fit(max_steps=max_steps)
    print(f"{'Without' if features is None else 'With'} text: MRR {model.evaluate(test).mrr:.3f}")

# %%
# Place new words
# ---------------
# An inductive model takes a graph with more nodes. These have a definition and no edge.

new = [
    "bouzouki, a Greek lute with a long neck and metal strings that are plucked",
    "dosimeter, an instrument that measures a person's exposure to radiation",
]
larger = model.with_graph(make_graph(texts + new, torch.cat([x, encode(new)]), edge_index))
predictions = larger.predict([len(texts), len(texts) + 1], k=3)
print(predictions)

# %%
# Paths through the most similar words explain the answer. The term ``features`` is the learned
# score, which has no paths. :doc:`/features` describes both.

print(larger.explain(len(texts), predictions.index[0, 0]))
