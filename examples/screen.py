"""
From Hetionet to twenty experiments
===================================

You can afford to test twenty pairs of a compound and a disease. This tutorial ranks all 211,869
new pairs, sets aside those that are only popular, and checks the choice against indications and
clinical trials that Hetionet does not contain.

The predictions are hypotheses, not medical advice. Parts of Hetionet are for non-commercial use.
"""

# %%
# Fit on every known treatment
# ----------------------------
# We will check the result against other sources, so no treatment needs to be held out. Put the data
# set's validation and test edges back into the graph.

import os
import tempfile
from collections import Counter
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from torch_polo import PoLo, viz
from torch_polo.datasets import Hetionet
from torch_polo.graph import Graph

quick = os.environ.get("TORCH_POLO_QUICK") == "1"
folder = Path(os.environ.get("TORCH_POLO_DATA", "data"))

dataset = Hetionet(folder / "hetionet")
graph = Graph.from_data(dataset[0]).with_edges(dataset.val, dataset.test)
model = PoLo(graph, "treats", seed=0).fit(max_steps=20 if quick else None)
model.data_name = "Hetionet"  # for the report

# %%
# Screen
# ------
# A *permutation* is a copy of the graph in which every node keeps its number of edges, or *degree*,
# but gets random neighbours. The column "by degree" is what a pair like this one scores on such
# graphs. ``top=None`` keeps every pair, which is fine for a graph of this size.

screen = model.screen(top=None, permutations=2 if quick else 20)
print(screen[:10])

# %%
# A few nodes account for many of the best pairs. Their degrees suggest why.

print(screen.recurring(top=1000)[["node", "type", "pairs", "degree"]].head(8))

# %%
# Likely, or only popular?
# ------------------------
# The probability says how likely a pair is, for whatever reason. The p-value says whether its
# own paths make it score higher than its degrees would. The pairs in the lower right are likely
# mostly because they are popular.

best = screen[:2000].to_frame()
_, axes = plt.subplots(figsize=(6, 4), layout="constrained")
dots = axes.scatter(best["probability"], best["p_value"], c=best["null_score"], s=8)
axes.set(xscale="log", yscale="log", xlabel="Probability", ylabel="p-value against degree")
axes.invert_yaxis()
plt.colorbar(dots, label="Score by degree alone")
plt.show()

# %%
# Choose twenty
# -------------
# Take the likeliest pairs that degree does not explain. To spread the risk, allow each compound and
# each disease twice.

passed, used, chosen = screen[screen.p_value < 0.01], Counter(), []
for row, ends in enumerate(zip(*(nodes.tolist() for nodes in passed.nodes()))):
    if len(chosen) < 20 and all(used[node] < 2 for node in ends):
        used.update(ends)
        chosen.append(row)
shortlist = passed[chosen]
print(shortlist)

# %%
# Read the evidence before you spend money. The report has each pair's paths.

report = Path(tempfile.mkdtemp(), "shortlist.html")
viz.write_report(model, shortlist, report, title="Twenty pairs to test")
print(model.explain(shortlist.head[0], shortlist.tail[0], k=2))

# %%
# Check against other sources
# ---------------------------
# This part is optional. It needs a table that is not downloaded, which you put in the data folder
# as ``hetionet_checks/indications.tsv.gz``. Ours holds the two validation sets of Himmelstein et
# al. (2017), in these columns:
#
# ``compound``, ``disease``
#     Hetionet's ids.
# ``drugcentral``
#     1 for an indication that DrugCentral has and Hetionet lacks, and otherwise 0.
# ``trials``
#     1 for a pair that was in a clinical trial, and otherwise 0.
#
# An empty cell, such as for a drug that only eases symptoms, leaves the pair out.

outside = folder / "hetionet_checks" / "indications.tsv.gz"
if outside.exists():
    truth = pd.read_csv(outside, sep="\t", index_col=["compound", "disease"])
    every = screen.to_frame()
    lists = {
        "the shortlist": shortlist.to_frame(),
        "the first 20 by probability": every[:20],
        "the first 20 by degree alone": every.nlargest(20, "null_score"),
        "all pairs": every,
    }
    for name, pairs in lists.items():
        found = pairs.join(truth, on=["head_id", "tail_id"])[["drugcentral", "trials"]]
        counts = (f"{found[key].sum():,.0f} of {found[key].count():,} in {key}" for key in found)
        print(f"{name}: {', '.join(counts)}")
else:
    print(f"{outside} is absent, so the check is skipped")

# %%
# Twenty pairs are too few to tell good lists apart, and trials favour well-known drugs, so degree
# alone does well on them. :doc:`/results` has the figures for all pairs, and :doc:`/hubs` the
# method. From a shell, the screen is
# ``torch-polo screen model.polo --top 100 --permutations 20 --report screen.html``.
