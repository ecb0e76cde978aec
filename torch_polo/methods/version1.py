"""Migrates the default method's weights from format version 1, which stored them by position."""

from collections.abc import Collection

import torch
from torch import Tensor

from torch_polo.ranker.ranker import CASES

_LOG_PROB = "log_prob", "above_1e-5", "above_1e-2"
# Version 1's dense columns in their order, under today's names. This list never changes.
_COLUMNS = [
    *(("walker", column) for column in _LOG_PROB),
    *(("prior", column) for column in ("log_answers", "answers_one", "answers_two")),
    *(("prior", column) for column in ("log_degree", "is_source", "is_adjacent")),
    *(
        ("constants", f"{side}_{place}_{scale}")
        for side in ("source", "candidate")
        for place in (1, 2, 3)
        for scale in ("linear", "log")
    ),
    *(("imported", column) for column in ("linear", "log")),
    *(("embedding", column) for column in _LOG_PROB),
]
_RENAMED = {
    "ranker.metapaths": "evidence.metapaths.body",
    "ranker.is_rule": "evidence.metapaths.is_rule",
    "ranker.scale": "ranker.metapaths.scale",
}


def is_version1(state: dict[str, Tensor]) -> bool:
    """Whether these are the weights of version 1."""
    return "ranker.dense_weight" in state


def renamed(state: dict[str, Tensor]) -> dict[str, Tensor]:
    """Give today's names to the tensors that have kept their shape."""
    return {
        _RENAMED.get(name, "evidence." + name if name.startswith("embedding.") else name): tensor
        for name, tensor in state.items()
    }


def upgrade_weights(state: dict[str, Tensor], kinds: Collection[str]) -> dict[str, Tensor]:
    """Name each weight. Version 1 had no cases, so each case gets the same weights.

    It also had columns for the kinds that a model did not use. Those were always zero, so only
    ``kinds`` are kept.
    """
    state = renamed(state)
    counts = state.pop("ranker.metapath_weight")  # [2, rows, width, 2]
    dense, centre = state.pop("ranker.dense_weight"), state.pop("ranker.centre")
    shapes = counts.dim(), dense.shape[2:], centre.shape[1:]
    if shapes != (4, (len(_COLUMNS),), (len(_COLUMNS),)):
        raise ValueError("the ranker's weights do not have the shapes of format version 1")
    state["ranker.metapaths.weight"] = counts[:, :, :, None].expand(-1, -1, -1, CASES, -1)
    for place, (kind, column) in enumerate(_COLUMNS):
        if kind in kinds:
            state[f"ranker.{kind}.{column}.weight"] = dense[..., place, None].expand(-1, -1, CASES)
            state[f"ranker.{kind}.{column}.centre"] = centre[:, place]
    if "constants" in kinds:
        state["evidence.constants.distinct"] = torch.tensor(False)
    return state
