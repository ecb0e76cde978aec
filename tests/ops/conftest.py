import pytest
import torch

from torch_polo import ops
from torch_polo.ops.segments import scatter_library


@pytest.fixture(params=[*ops.available_backends(), "torch+scatter"])
def backend(request, monkeypatch):
    """Each back end in turn; the PyTorch form both without and with torch-scatter."""
    name, _, scatter = request.param.partition("+")
    if not scatter:
        monkeypatch.setenv("TORCH_POLO_SCATTER", "0")
    scatter_library.cache_clear()
    if scatter and scatter_library() is None:
        pytest.skip("torch-scatter is absent or turned off")
    with ops.use_backend(name):
        yield name
    scatter_library.cache_clear()


@pytest.fixture(autouse=True)
def _seeded():
    torch.default_generator.manual_seed(0)
