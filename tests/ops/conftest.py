import pytest
import torch

from torch_polo import ops
from torch_polo.ops.segments import scatter_library

has_scatter = pytest.mark.skipif(scatter_library() is None, reason="needs torch-scatter")


@pytest.fixture(
    params=[*ops.available_backends(), pytest.param("torch+scatter", marks=has_scatter)]
)
def backend(request, monkeypatch):
    """Each back end in turn; the PyTorch form both without and with torch-scatter."""
    name, _, scatter = request.param.partition("+")
    if not scatter:
        monkeypatch.setenv("TORCH_POLO_SCATTER", "0")
    scatter_library.cache_clear()
    with ops.use_backend(name):
        yield name
    scatter_library.cache_clear()


@pytest.fixture(autouse=True)
def _seeded():
    torch.default_generator.manual_seed(0)
