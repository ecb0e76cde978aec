import random

import torch
from torch_geometric.data import HeteroData

from torch_polo import PoLo

USERS, ITEMS, TAGS = 300, 60, 10


def shop():
    """Of the six items with the tag that a user likes, they buy the one they have not returned.

    So a path through a returned sample speaks against an item. A walker can only add paths up, and
    a guess among the six has an MRR of 0.41.
    """
    draw = random.Random(0)
    edges = {name: [] for name in ("likes", "returned", "buys")}
    edges["has"] = [(item, item % TAGS) for item in range(ITEMS)]
    edges["copies"] = [(item, item) for item in range(ITEMS)]
    for user in range(USERS):
        tag = draw.randrange(TAGS)
        wanted, *others = draw.sample(range(tag, ITEMS, TAGS), ITEMS // TAGS)
        edges["likes"].append((user, tag))
        edges["buys"].append((user, wanted))
        edges["returned"] += [(user, item) for item in others]
        if user % 10 == 0:  # only metapaths that sometimes reach an answer are counted
            edges["returned"].append((user, wanted))
    ends = {
        "likes": ("user", "tag"),
        "returned": ("user", "sample"),
        "buys": ("user", "item"),
        "has": ("item", "tag"),
        "copies": ("sample", "item"),
    }
    bought, data = edges["buys"], HeteroData()
    edges["buys"] = bought[:200]
    for kind, size in {"user": USERS, "item": ITEMS, "sample": ITEMS, "tag": TAGS}.items():
        data[kind].num_nodes = size
    for name, (head, tail) in ends.items():
        data[head, name, tail].edge_index = torch.tensor(edges[name]).T
    return data, torch.tensor(bought[200:250]).T, torch.tensor(bought[250:]).T


def test_the_ranker_beats_the_walker_where_a_path_speaks_against_an_answer():
    data, val, test = shop()
    options = {"max_hops": 2, "hidden_channels": 8, "lstm_channels": 8, "seed": 0}
    mrr = {
        ranker: PoLo(data, "buys", ranker=ranker, **options)
        .fit(val=val, max_steps=10, progress=False)
        .evaluate(test)
        .mrr
        for ranker in (False, True)
    }
    assert mrr[False] < 0.6 and mrr[True] > 0.8
