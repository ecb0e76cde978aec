from functools import cache

import pytest
import torch
from torch_geometric.data import HeteroData

from torch_polo import PoLo

SMALL = {"max_hops": 2, "hidden_channels": 8, "lstm_channels": 8, "seed": 0}


@pytest.fixture(scope="session")
def fitted():
    """Small shared models with three targets: between two types, symmetric, and within a type."""

    @cache
    def fit(preset):
        generator, data = torch.Generator().manual_seed(0), HeteroData()
        data["drug"].node_id = [f"d{i}" for i in range(30)]
        data["disease"].node_id = ["=1+1", "<b>x</b>", *(f"x{i}" for i in range(2, 12))]
        chance = torch.rand(3, 30, 30, generator=generator)
        data["drug", "treats", "disease"].edge_index = (chance[0, :, :12] < 0.2).nonzero().T
        data["drug", "resembles", "drug"].edge_index = (chance[1] < 0.2).triu(1).nonzero().T
        boosts = (chance[2] < 0.1).fill_diagonal_(False)
        data["drug", "boosts", "drug"].edge_index = boosts.nonzero().T
        options = SMALL | ({"embedding": False} if preset == "default" else {})
        model = PoLo(data, symmetric=["resembles"], preset=preset, **options)
        test = [("d0", "treats", data["disease"].node_id[int(chance[0, 0, :12].argmax())])]
        return model.fit(test=test, max_steps=4, progress=False)

    return fit


@pytest.fixture(params=["default", "paper"])
def model(request, fitted):
    return fitted(request.param)
