"""Tensor operators on CSR graphs. Each has a compiled form and a PyTorch form."""

from torch_polo.ops.action_log_prob import action_log_prob
from torch_polo.ops.backends import available_backends, backend, use_backend
from torch_polo.ops.build_csr import build_csr
from torch_polo.ops.constant_evidence import constant_evidence
from torch_polo.ops.count_paths import count_paths
from torch_polo.ops.count_rule_paths import count_rule_paths
from torch_polo.ops.csr import CSR
from torch_polo.ops.expand_beam import expand_beam
from torch_polo.ops.expand_guided import expand_guided
from torch_polo.ops.expand_merged import expand_merged
from torch_polo.ops.lookup import find_edges, find_segments, neighbours
from torch_polo.ops.match_metapath import match_metapath
from torch_polo.ops.mine_constants import mine_constants
from torch_polo.ops.mine_metapaths import mine_metapaths
from torch_polo.ops.policy import States
from torch_polo.ops.sample_actions import sample_actions
from torch_polo.ops.trie import Trie, build_trie

__all__ = [
    "CSR",
    "States",
    "Trie",
    "action_log_prob",
    "available_backends",
    "backend",
    "build_csr",
    "build_trie",
    "constant_evidence",
    "count_paths",
    "count_rule_paths",
    "expand_beam",
    "expand_guided",
    "expand_merged",
    "find_edges",
    "find_segments",
    "match_metapath",
    "mine_constants",
    "mine_metapaths",
    "neighbours",
    "sample_actions",
    "use_backend",
]
