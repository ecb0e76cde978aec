"""What a model takes from its process: memory, time, and state that others share."""

import multiprocessing
import random
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch_geometric.data import Data

from torch_polo import PoLo

CAPPED = """
import multiprocessing, resource, psutil, torch
from torch_geometric.data import Data
from torch_polo import PoLo

ring = torch.arange(237)
data = Data(edge_index=torch.stack([ring, ring.roll(1)]), edge_type=ring, num_nodes=237)
PoLo(data, 0, max_hops=1).fit(max_steps=1)
multiprocessing.set_start_method("spawn")
cap = psutil.Process().memory_info().vms + 2**29
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for options in {"num_metapaths": 65536}, {"num_layers": 16, "lstm_channels": 8192}:
    try:
        PoLo(data, **options)
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_huge_sizes_are_refused_before_they_take_memory_and_the_start_method_stays_open():
    done = subprocess.run([sys.executable, "-c", CAPPED], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    metapaths, lstm = done.stdout.splitlines()
    assert "about 31.1 GB" in metapaths and metapaths.endswith("lower num_metapaths")
    assert "about 206.4 GB" in lstm and lstm.endswith("lower lstm_channels or num_layers")


def shared_state():
    return (
        list(warnings.filters),
        torch.get_rng_state().tolist(),
        np.random.get_state()[1].tolist(),
        random.getstate(),
        torch.get_num_threads(),
        torch.is_grad_enabled(),
        multiprocessing.get_start_method(allow_none=True),
    )


@pytest.mark.parametrize("mode", ["embedding", "paper"])
def test_threads_get_the_model_of_their_seed_and_change_no_shared_state(build, tmp_path, mode):
    def make(place):
        model = build(mode, seed=place % 2).fit(max_steps=1, progress=False)
        return PoLo.load(model.save(tmp_path / f"{place}.polo")).state_dict()

    alone = [make(seed) for seed in range(2)]
    before = shared_state()
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(make, range(4)))
    assert shared_state() == before
    torch.testing.assert_close(together, 2 * alone, atol=0, rtol=0)


@pytest.mark.parametrize(("has_hub", "hops"), [(True, 3), (False, 5)])
def test_the_path_length_allows_for_hubs(has_hub, hops):
    """Both graphs have the same mean degree."""
    node = torch.arange(20_000)
    ends = torch.cat([node * 0 if has_hub else node.roll(1), node.roll(77)])
    kind = torch.arange(2).repeat_interleave(len(node))
    data = Data(edge_index=torch.stack([node.repeat(2), ends]), edge_type=kind, num_nodes=len(node))
    assert PoLo(data, 1, seed=0).options.max_hops == hops
