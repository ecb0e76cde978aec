"""The CUDA kernels against the PyTorch forms: on emulated warps, and on a GPU if there is one."""

import math

import pytest
import torch
from torch.testing import assert_close

from torch_polo.ops import States, backend, build_csr, build_trie
from torch_polo.ops.cuda.launch import Launcher
from torch_polo.ops.cuda.operators import OPERATORS
from torch_polo.ops.policy import action_table
from torch_polo.ops.registry import REFERENCES, move

F32, F64 = torch.float32, torch.float64
CASES = {
    "plain": {"hidden": False},
    "hidden": {"rel_dim": 33, "node_dim": 70},
    "weighted": {"weighted": True, "dtype": F64, "node_dim": 32},
    "many-relations": {"relations": 40, "edges": 120, "states": 3, "weighted": True},
    "large-logits": {"scale": 12.0, "dtype": F64},
}
cases = pytest.mark.parametrize("case", CASES)
policies = pytest.mark.parametrize("joint", [True, False], ids=["joint", "two-level"])


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def run(target):
    launch, device = target
    return lambda name, *args: move(
        OPERATORS[name](launch, *move(args, device)), torch.device("cpu")
    )


def problem(
    *,
    relations=3,
    edges=150,
    states=8,
    rel_dim=3,
    node_dim=5,
    weighted=False,
    hidden=True,
    scale=0.5,
    dtype=F32,
):
    """A graph with a hub (0), a loop, a symmetric relation (1) and a lone node, and states."""
    nodes = 90
    source = torch.randint(nodes - 1, (edges,)) * (torch.rand(edges) < 0.4)
    triples = torch.stack(
        [source, torch.randint(relations, (edges,)), torch.randint(nodes - 1, (edges,))], dim=1
    )
    star = torch.tensor([[0, 0, leaf] for leaf in range(1, 71)])
    triples = torch.cat([torch.tensor([[5, 2, 5], [0, 1, 7], [7, 2, 0]]), star, triples])
    inverse = torch.arange(2 * relations).roll(relations)
    inverse[[1, 1 + relations]] = torch.tensor([1, 1 + relations])
    weight = torch.rand(len(triples)) * (torch.rand(len(triples)) < 0.7) if weighted else None
    csr = build_csr(triples[:, ::2].T, triples[:, 1], nodes, inverse, weight)

    node = torch.tensor([0, 7, 5, 0, 40, nodes - 1, 7, 3])[:states]
    hide = [
        [0, 0, 7],
        [0, 1, 7],
        [5, 2, 5],
        [7, 2, 0],
        [0, 0, 40],
        [-1] * 3,
        [7, 0, 89],
        [3, 0, -1],
    ]
    shapes = (states, rel_dim + node_dim), (2 * relations + 1, rel_dim), (nodes, node_dim)
    tables = (scale * torch.randn(shape, dtype=dtype) for shape in shapes)
    extras = torch.tensor(hide)[:states], torch.randn(states, 2, dtype=dtype)
    return csr, States(node, *tables, *(extras if hidden else ()))


def some_actions(csr, states):
    """Open actions with repeats, hidden ones, edges that may have no weight, and absent ones."""
    table = action_table(csr, states, joint=True)
    rows = torch.cat([torch.randint(len(table.state), (16,)), torch.tensor([0, 0, -1])])
    listed = torch.stack([table.state, table.relation, table.neighbour], dim=1)[rows]
    stay = csr.num_relations
    others = [[0, 0, 7], [1, 1, 0], [2, 2, 5], [0, 0, 89], [1, stay - 1, 89], [0, stay, 9]]
    others += [[0, 0, leaf] for leaf in (31, 32, 33, 34, 65, 70)]
    return torch.cat([listed, torch.tensor(others)]).unbind(1)


def close(found, wanted, dtype=F32):
    tolerance = 1e-4 if dtype == F32 else 1e-9
    if isinstance(found, torch.Tensor):
        found, wanted = [found], [wanted]
    for a, b in zip(found, wanted, strict=True):
        limit = tolerance if a.is_floating_point() else 0
        assert_close(a, b, rtol=limit, atol=limit)


def with_dense_rows(gradients, csr):
    query, rel_emb, ids, rows, bias = gradients
    dense = rows.new_zeros(csr.num_nodes, rows.size(1)).index_add(0, ids, rows)
    return query, rel_emb, dense, bias


def star(leaves, logits):
    """Node 0 with one segment, in which leaf i has the logit `logits[i]`."""
    leaf = torch.arange(1, leaves + 1)
    csr = build_csr(torch.stack([0 * leaf, leaf]), 0 * leaf, leaves + 1, torch.tensor([1, 0]))
    one = torch.ones(1, 2, dtype=logits.dtype)
    return csr, States(torch.tensor([0]), one, logits.new_zeros(3, 1), logits[:, None])


@cases
@policies
def test_the_same_noise_draws_the_same_actions(run, case, joint):
    csr, states = problem(**CASES[case])
    state = torch.cat([torch.randint(len(states.node), (25,)), torch.zeros(10, dtype=torch.long)])
    args = csr, *states, joint, state, torch.rand(35, 2, dtype=states.query.dtype), False
    close(run("sample_actions", *args), REFERENCES["sample_actions"](*args), states.query.dtype)


@cases
@policies
def test_log_probabilities_match(run, case, joint):
    csr, states = problem(**CASES[case])
    args = csr, *states, joint, *some_actions(csr, states), False
    wanted = REFERENCES["action_log_prob"](*args)
    assert wanted.isinf().any() and wanted.isfinite().any()
    close(run("action_log_prob", *args), wanted, states.query.dtype)


@cases
@policies
@pytest.mark.parametrize("entropy", [True, False], ids=["entropy", "no-entropy"])
def test_gradients_match(run, case, joint, entropy):
    csr, states = problem(**CASES[case])
    chosen, dtype = some_actions(csr, states), states.query.dtype
    grad_entropy = torch.randn(len(states.node), dtype=dtype) if entropy else None
    rest = joint, *chosen, torch.randn(len(chosen[0]), dtype=dtype), grad_entropy, True
    found = run("actions_backward", csr, *states, *rest)
    wanted = REFERENCES["actions_backward"](csr, *states, *rest)
    close(with_dense_rows(found, csr), with_dense_rows(wanted, csr), dtype)
    if backend() != "torch":
        # Adam moves every listed row, so the list must be that of the CPU kernel.
        on_cpu = torch.ops.torch_polo.actions_backward(csr.tensors(), *states, *rest)
        assert found[2].tolist() == on_cpu[2].tolist()


def test_frozen_nodes_get_no_rows(run):
    csr, states = problem()
    chosen = some_actions(csr, states)
    args = csr, *states, True, *chosen, torch.randn(len(chosen[0])), None, False
    found = run("actions_backward", *args)
    assert found[3].shape == (0, 5)
    close(found, REFERENCES["actions_backward"](*args))


def test_a_forced_neighbour_has_a_gradient_of_exactly_zero(run):
    # Adam would scale rounding noise up to a whole step.
    csr, states = star(1, torch.randn(2))
    zero, one = torch.tensor([0]), torch.tensor([1])
    found = run(
        "actions_backward", csr, *states, False, zero, zero, one, torch.randn(1), None, True
    )
    assert found[3].tolist() == [[0.0]]


@pytest.mark.parametrize("case", ["plain", "hidden", "many-relations"])
@pytest.mark.parametrize("width", [1, 4, 500])
def test_the_beam_keeps_the_same_paths(run, case, width):
    csr, states = problem(**CASES[case] | {"states": 8})
    score = -torch.rand(8)
    score[4] = -math.inf
    args = csr, *states, torch.tensor([0, 3, 3, 7, 8]), score, width
    close(run("expand_beam", *args), REFERENCES["expand_beam"](*args))


def test_ties_in_the_beam_go_to_the_earlier_path(run):
    logits = torch.zeros(101)
    logits[90] = 1
    csr, states = star(100, logits)
    found = run("expand_beam", csr, *states, torch.tensor([0, 1]), torch.zeros(1), 2)
    assert found[2].tolist() == [90, 1]


def test_a_segment_of_more_than_32_pieces_is_sampled_whole(run):
    leaves = 1100
    csr, states = star(leaves, torch.zeros(leaves + 1, dtype=F64))
    wanted = torch.tensor([1, 32, 33, 1024, 1025, 1100])
    noise = torch.stack([torch.zeros(6, dtype=F64), (wanted.double() - 0.5) / leaves], dim=1)
    log_prob, entropy, _, neighbour = run(
        "sample_actions", csr, *states, True, 0 * wanted, noise, False
    )
    assert neighbour.tolist() == wanted.tolist()
    assert log_prob.tolist() == pytest.approx([-math.log(leaves + 1)] * 6)
    assert entropy.item() == pytest.approx(math.log(leaves + 1))


@pytest.mark.parametrize(("u", "hidden", "wanted"), [(0.0, 1, 2), (1.0, 33, 32), (1.0, 1, 33)])
def test_extreme_noise_never_draws_a_hidden_edge(run, u, hidden, wanted):
    csr, states = star(33, torch.randn(34))
    states = states._replace(hidden=torch.tensor([[0, 0, hidden]]))
    found = run("sample_actions", csr, *states, True, states.node, torch.tensor([[0, u]]), False)
    assert found[3].item() == wanted


@policies
def test_nan_weights_give_nan_and_ids_in_range(run, joint):
    csr, states = problem()
    states.query[:] = math.nan
    log_prob, _, relation, neighbour = run(
        "sample_actions", csr, *states, joint, torch.arange(8), torch.rand(8, 2), False
    )
    assert log_prob.isnan().all()
    assert (relation == csr.num_relations).all() and neighbour.tolist() == states.node.tolist()
    assert not len(run("expand_beam", csr, *states, torch.tensor([0, 8]), torch.zeros(8), 3)[0])


def test_strided_arguments_are_read_correctly(run):
    csr, states = problem()
    states = States(*(t.T.contiguous().T if t.dim() == 2 else t for t in states))
    args = csr, *states, True, torch.arange(8).repeat(2)[::2], torch.rand(2, 8).T, False
    close(run("sample_actions", *args), REFERENCES["sample_actions"](*args))


@policies
@pytest.mark.parametrize("count", [0, 2], ids=["no-states", "no-edges"])
def test_empty_inputs(run, joint, count):
    none = torch.zeros(0, dtype=torch.long)
    csr = build_csr(none.view(2, 0), none, 3, torch.tensor([1, 0]))
    tables = torch.randn(count, 4), torch.randn(3, 2), torch.randn(3, 2)
    states = States(torch.arange(count), *tables, torch.full((count, 3), -1))
    calls = {
        "sample_actions": (joint, states.node, torch.rand(count, 2), False),
        "action_log_prob": (joint, none, none, none, False),
        "actions_backward": (joint, none, none, none, torch.zeros(0), None, False),
        "expand_beam": (torch.tensor([0, 0, count]), -torch.rand(count), 3),
    }
    for name, rest in calls.items():
        close(run(name, csr, *states, *rest), REFERENCES[name](csr, *states, *rest))


@pytest.mark.parametrize(("paths", "length"), [(500, 3), (0, 3), (5, 0)])
def test_metapaths_match(run, paths, length):
    body = torch.randint(3, (20, 3))
    body[:8, 2] = -1
    trie = build_trie(torch.randint(2, (20,)), body)
    args = *trie, torch.randint(3, (paths,)), torch.randint(-1, 3, (paths, length))
    wanted = REFERENCES["match_metapath"](*args)
    assert paths < 500 or (wanted >= 0).sum() > 20
    close(run("match_metapath", *args), wanted)


def test_a_launch_refuses_wrong_arguments(target):
    launch, device = target
    errors = RuntimeError, ValueError
    with pytest.raises(errors, match="no kernel called sort"):
        launch("sort", 1)
    with pytest.raises(errors, match="childptr is missing"):
        launch("match_metapath", 1)
    with pytest.raises(errors, match="childptr must be int64, not float32"):
        launch("match_metapath", 1, childptr=torch.zeros(2, device=device))


def test_the_emulator_reports_lanes_that_diverge(emulator):
    with pytest.raises(RuntimeError, match="diverged"):
        Launcher(emulator)("diverge", 1)
