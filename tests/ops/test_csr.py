import gc
import weakref

import pytest
import torch

from torch_polo import ops
from torch_polo.ops.lookup import find_segments

from .oracle import Graph, ids, random_states

GRAPH = Graph(4, [(0, 0, 1), (0, 0, 2), (0, 1, 2)], [1.0, 1.0, 1.0])
ZERO = ids([0])
# The field, a position in it, and a value that must not stand there.
DAMAGE = [
    ("rowptr", 0, 1),
    ("rowptr", 1, 10**9),
    ("rowptr", 1, -5),
    ("rowptr", -1, 10**9),
    ("segptr", 1, 0),
    ("segptr", 2, 10**9),
    ("segptr", -1, 7),
    ("rel", 0, -1),
    ("rel", 0, 1),
    ("rel", -1, 6),
    ("col", 0, -1),
    ("col", 0, 2),
    ("col", -1, 4),
    ("inverse", 0, 1),
    ("inverse", 0, 99),
    ("weight", 0, -1.0),
    ("weight", 0, torch.nan),
]


@pytest.mark.parametrize(("field", "place", "value"), DAMAGE)
def test_a_change_in_place_after_use_is_noticed(field, place, value):
    csr = GRAPH.build()
    assert ops.find_edges(csr, ZERO, ZERO, ids([2])).tolist() == [1]
    getattr(csr, field)[place] = value
    with pytest.raises(ValueError, match=f"csr.{field}"):
        torch.ops.torch_polo.lookup(csr.tensors(), ZERO, ZERO, None)


@pytest.mark.parametrize("field", ops.CSR._fields)
@pytest.mark.parametrize(
    "change", [lambda t: t[:0], lambda t: t[:-2], lambda t: t[None], torch.Tensor.double]
)
def test_a_field_of_the_wrong_form_is_refused(field, change):
    with pytest.raises((TypeError, ValueError), match=r"csr\."):
        find_segments(GRAPH.csr._replace(**{field: change(getattr(GRAPH.csr, field))}), ZERO, ZERO)


def test_a_short_list_of_tensors_is_refused():
    with pytest.raises(ValueError, match="csr must hold 5 or 6"):
        torch.ops.torch_polo.lookup(GRAPH.csr.tensors()[:4], ZERO, ZERO, None)


def test_a_valid_change_in_place_reaches_derived_tables(backend):
    csr, trie = GRAPH.build(), ops.build_trie(ZERO, ids([[1]]))
    assert ops.count_paths(csr, trie, ZERO, ZERO, ids([[2]])).damped.tolist() == [1.0]
    csr.weight.mul_(3)
    assert ops.count_paths(csr, trie, ZERO, ZERO, ids([[2]])).damped.tolist() == [3.0]


def test_a_graph_built_in_inference_mode_trains_and_is_still_guarded(backend):
    with torch.inference_mode():
        csr = GRAPH.build()
    states = random_states(GRAPH, [0], None, seed=0)
    states.query.requires_grad_()
    ops.sample_actions(csr, states).entropy.backward()
    assert states.query.grad.abs().sum() > 0
    with torch.inference_mode():
        csr.col[0] = 10**9
        with pytest.raises(ValueError, match="csr.col"):
            csr.validate()


def test_a_used_graph_is_freed(backend):
    csr = GRAPH.build()
    find_segments(csr, ZERO, ZERO)
    fields = [weakref.ref(field) for field in csr]
    del csr
    if any(field() is not None for field in fields):
        gc.collect()
    assert all(field() is None for field in fields)


def test_an_edge_without_its_inverse_is_refused(backend):
    csr = ops.CSR(ids([0, 1, 1]), ZERO.int(), ids([0, 1]), ids([1]).int(), ids([1, 0]))
    with pytest.raises(ValueError, match="csr lacks an edge's inverse"):
        ops.count_paths(csr, ops.build_trie(ZERO, ids([[0]])), ZERO, ZERO, ids([[1]]))
