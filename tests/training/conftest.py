import pytest
import torch

from torch_polo import PoLo
from torch_polo.datasets import ToyDrugs


@pytest.fixture(scope="session")
def toy():
    return ToyDrugs()


@pytest.fixture(params=["default", "paper"])
def preset(request):
    return request.param


@pytest.fixture(scope="session")
def build(toy):
    """Makes a small model of ToyDrugs. With the default preset it has every stage."""

    def make(preset, data=None, **options):
        small = {"max_hops": 3, "hidden_channels": 8, "lstm_channels": 8, "batch_size": 16}
        small |= {"seed": 0, "validate_every": 2, "beam_width": 32, "rules": toy.rules}
        if preset == "default":
            small |= {"embedding": True, "embedding_channels": 4, "num_metapaths": 8}
        return PoLo(toy[0] if data is None else data, "treats", preset=preset, **small | options)

    return make


@pytest.fixture(scope="session")
def assert_equal_weights():
    return lambda a, b: torch.testing.assert_close(a.state_dict(), b.state_dict(), atol=0, rtol=0)
