"""Divides states into the branches and pieces of ``csrc/cuda/scores.h``, and scores them."""

import torch
from torch import Tensor

from torch_polo.ops.csr import CSR
from torch_polo.ops.cuda.launch import Launcher, Value
from torch_polo.ops.policy import States
from torch_polo.ops.segments import to_ptr

WARP = 32


class Scores:
    """The arguments that the scoring kernels share, with their working memory.

    That is a few numbers for each branch and each piece, and none for each edge.
    """

    def __init__(self, launch: Launcher, csr: CSR, states: States, joint: bool) -> None:
        self._launch, self._states = launch, states
        node = states.node
        branches = csr.rowptr[node + 1] - csr.rowptr[node] + 1
        self.branch_ptr = to_ptr(branches)
        self.branch_state = torch.repeat_interleave(branches)
        given = csr._asdict() | states._asdict()
        self._shared: dict[str, Value] = {
            **{name: None if t is None else t.contiguous() for name, t in given.items()},
            "num_nodes": csr.num_nodes,
            "num_relations": csr.num_relations,
            "states": len(node),
            "rel_dim": states.rel_emb.size(1),
            "node_dim": states.node_emb.size(1),
            "joint": joint,
            "branch_ptr": self.branch_ptr,
            "branch_state": self.branch_state,
        }
        if states.hidden is not None:
            self._shared["hidden"] = node.new_empty(len(node), 3)
            self.launch("find_hidden", len(node), given=states.hidden)

    def launch(self, kernel: str, items: int, /, **values: Value) -> None:
        """Run a kernel with the shared arguments and its own."""
        self._launch(kernel, items, **self._shared, **values)

    def score(self, only: Tensor | None = None) -> None:
        """Score the edges of all branches, or of those in ``only``, where -1 is ignored."""
        branches, new = len(self.branch_state), self._states.query.new_empty
        count = self.branch_state.new_empty(branches)
        self.launch("count_pieces", branches, count=count)
        if only is not None:
            count *= count.new_zeros(branches + 1).index_fill_(0, only + 1, 1)[1:]
        self.piece_ptr = to_ptr(count)
        self.piece_branch = torch.repeat_interleave(count)
        self.entropy = new(len(self._states.node))
        self._shared.update(
            piece_ptr=self.piece_ptr,
            piece_branch=self.piece_branch,
            piece_softmax=new(len(self.piece_branch), 3),
            branch_softmax=new(branches, 3),
            branch_logit=new(branches),
            state_softmax=new(len(self.entropy), 3),
            entropy=self.entropy,
        )
        self.launch("score_pieces", len(self.piece_branch))
        self.launch("score_branches", branches)
        self.launch("score_states", len(self.entropy))

    def score_chosen(
        self, state: Tensor, relation: Tensor, neighbour: Tensor, whole: bool
    ) -> tuple[Tensor, Tensor]:
        """Find some actions, and score all branches if ``whole``, or else theirs alone.

        Returns:
            Each action's branch, or -1, and its place (``32 * piece + lane``), or -1 if closed.
        """
        branch, edge = state.new_empty(len(state)), state.new_empty(len(state))
        chosen = {"state": state, "relation": relation, "neighbour": neighbour}
        self.launch("find_actions", len(state), **chosen, branch=branch, edge=edge)
        self.score(None if whole else branch)
        place = WARP * self.piece_ptr[branch.clamp(min=0)] + edge
        return branch, place.masked_fill_(edge < 0, -1)
