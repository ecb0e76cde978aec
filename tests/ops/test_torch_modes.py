"""Whole models under torch's global modes."""

import pytest
import torch
from torch_geometric.data import Data

from torch_polo import PoLo


def scores(preset):
    generator = torch.Generator().manual_seed(0)
    edges = torch.randint(30, (2, 240), generator=generator)
    data = Data(edge_index=edges, edge_type=torch.arange(240) % 3, num_nodes=30)
    data.x = torch.randn(30, 9, generator=generator)
    options = {"embedding": True, "embedding_channels": 8} if preset == "default" else {}
    model = PoLo(data, preset=preset, hidden_channels=8, lstm_channels=8, seed=0, **options)
    found = model.fit(max_steps=2, progress=False).predict(0, relation=0, k=3)
    explained = model.explain(0, int(found.index[0, 0]), relation=0)
    assert explained.score == pytest.approx(float(found.score[0, 0]), abs=1e-3)
    triple = torch.tensor([0]), torch.tensor([0]), found.index[0, :1]
    model.loss(*triple).backward()
    return found.score


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_model_fits_and_answers_under_autocast(preset):
    with torch.autocast("cpu"):
        found = scores(preset)
    torch.testing.assert_close(found, scores(preset), rtol=0.05, atol=0.05)
