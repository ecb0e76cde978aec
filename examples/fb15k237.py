"""
FB15k-237 with mined and imported rules
=======================================

FB15k-237 (Toutanova and Chen, 2015) is a part of Freebase with 237 relations and no node types.
This tutorial mines rules for two of the relations, adds rules from a file, and fits one model for
both. ``target=None`` would predict all 237, which takes much longer.
"""

# %%
# The data
# --------
# ``read_dataset`` reads a folder with ``train.txt``, ``valid.txt`` and ``test.txt``. Nodes print as
# Freebase ids unless the folder also has a ``names.json``, which PyG's download does not bring.

import os
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from torch_geometric.datasets import FB15k_237

from torch_polo import PoLo, mine_rules, read_rules, viz
from torch_polo.io import read_dataset
from torch_polo.rules import score_rules

max_steps = 10 if os.environ.get("TORCH_POLO_QUICK") == "1" else 100
shared = Path(os.environ.get("TORCH_POLO_DATA", "../shared/data"))
root = shared / "fb15k237"

dataset = read_dataset(root if root.is_dir() else FB15k_237("data/fb15k237").raw_dir)
print(dataset)

nationality, languages = targets = ["/people/person/nationality", "/people/person/languages"]
val, test = ([edge for edge in part if edge[1] in targets] for part in (dataset.val, dataset.test))

# %%
# Mine rules
# ----------
# Mining sees only the training graph. *Confidence* is the share of a body's paths whose ends the
# head links, *support* the number of edges that the rule explains, and *coverage* their share.

mined = mine_rules(dataset.data, targets, max_hops=2, max_rules=20, seed=0)
print(mined.filter(head=nationality)[:4])
print(mined.filter(head=languages)[:4])

# %%
# Import rules
# ------------
# ``read_rules`` tells the output of AnyBURL, AMIE and PoLo apart by its content. The simplest
# format is a list of clauses, and ``score_rules`` measures their confidence.

clauses = """\
/people/person/nationality(X,Y) <= /people/person/place_of_birth(X,A), /location/location/contains(Y,A)
/people/person/languages(X,Y) <= /people/person/nationality(X,A), /location/country/official_language(A,Y)
"""  # noqa: E501

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "rules.txt")
    path.write_text(clauses)
    imported = score_rules(dataset.data, read_rules(path))
print(imported)

# %%
# A miner's file is read the same way. This step takes the best rules of any that lie in the data
# folder.

for path in sorted(shared.glob("rules/*fb15k237*")):
    found = read_rules(path)
    print(f"{path.name}: {len(found):,} rules")
    for target in targets:
        imported += found.filter(head=target, max_hops=2).sorted()[:20]

# %%
# Fit and evaluate
# ----------------
# Rule sets add up like lists, and a rule that is in both counts once. Two hops and few steps keep
# this run short; :doc:`/results` has the full benchmark.

model = PoLo(dataset.data, targets, mined + imported, max_hops=2, seed=0)
model.fit(val=val, max_steps=max_steps)
print(model.evaluate(test, known=[val]))

# %%
# With the paths that match a rule, and no others:

print(model.evaluate(test, known=[val], pruned=True))

# %%
# Explain an answer
# -----------------
# A model with several targets is told which one is meant. Besides metapaths, the evidence has rules
# that name a node, which the model mines as it needs them.

person = next(head for head, relation, _ in test if relation == nationality)
predictions = model.predict(person, nationality, k=3)
print(predictions)

explanation = model.explain(person, predictions.index[0, 0], nationality, k=2)
print(explanation)

# %%
# The drawing shows the paths of the rules alone.

viz.plot_paths(model.explain(person, predictions.index[0, 0], nationality, k=2, pruned=True))
plt.show()
