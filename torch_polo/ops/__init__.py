"""Tensor operators on CSR graphs. Each has a compiled form and a PyTorch form."""

from torch_polo.ops.action_log_prob import action_log_prob
from torch_polo.ops.backends import available_backends, backend, use_backend
from torch_polo.ops.build_csr import build_csr
from torch_polo.ops.count_paths import count_paths
from torch_polo.ops.csr import ALL, CSR
from torch_polo.ops.cuda.selection import kernel_for
from torch_polo.ops.expand_beam import expand_beam
from torch_polo.ops.expand_guided import expand_guided
from torch_polo.ops.expand_merged import expand_merged
from torch_polo.ops.lookup import find_edges, neighbours
from torch_polo.ops.match_metapath import match_metapath
from torch_polo.ops.node_flow import node_flow
from torch_polo.ops.policy import States
from torch_polo.ops.registry import DEVICE_KERNELS
from torch_polo.ops.sample_actions import sample_actions
from torch_polo.ops.swap_edges import swap_edges
from torch_polo.ops.trie import Trie, build_trie

DEVICE_KERNELS["cuda"] = kernel_for

__all__ = [
    "ALL",
    "CSR",
    "States",
    "Trie",
    "action_log_prob",
    "available_backends",
    "backend",
    "build_csr",
    "build_trie",
    "count_paths",
    "expand_beam",
    "expand_guided",
    "expand_merged",
    "find_edges",
    "match_metapath",
    "neighbours",
    "node_flow",
    "sample_actions",
    "swap_edges",
    "use_backend",
]
