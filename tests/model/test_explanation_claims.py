"""What an explanation claims, against brute force on the edge lists."""

from collections import defaultdict
from dataclasses import replace

import pytest

from torch_polo.evidence.pair import Pair
from torch_polo.evidence.terms import node_shares
from torch_polo.model.questions import ask
from torch_polo.results import Step, Term


@pytest.fixture(scope="module")
def model(fitted):
    return fitted("default")


def neighbours(data, hidden=None):
    """By (node, step), the nodes reached. A node is (type, index)."""
    found = defaultdict(set)
    for key, store in data.edge_items():
        step = Step(key, symmetric=bool(store.get("symmetric")))
        for head, tail in store.edge_index.T.tolist():
            if (head, key[1], tail) != hidden:
                found[(key[0], head), step].add((key[2], tail))
                found[(key[2], tail), back(step)].add((key[0], head))
    return found


def back(step):
    return step if step.symmetric else replace(step, inverse=not step.inverse)


def key(node):
    return node.type, node.index


@pytest.fixture(scope="module", params=["tail", "head", "hidden"])
def cases(request, model, toy):
    """Explanations that list every term's paths, each with the edges that it could see."""
    data = toy[0]
    if request.param == "hidden":
        return [
            (model.explain(h, t, k=50, hide_edge=True), neighbours(data, (h, "treats", t)))
            for h, t in data["treats"].edge_index[:, :40:5].T.tolist()
        ]
    frame = model.predict(
        range(4 if request.param == "tail" else 16), k=2, direction=request.param
    ).to_frame()
    return [
        (model.explain(*pair, k=50, direction=request.param), neighbours(data))
        for pair in zip(frame.head_index, frame.tail_index)
    ]


def all_paths(near, source, target, steps):
    """Each path's inner nodes and damped weight. No path passes through its source again."""
    paths = [((source,), 1.0)]
    for step in steps:
        paths = [
            ((*nodes, end), w * (len(near[nodes[-1], step]) * len(near[end, back(step)])) ** -0.5)
            for nodes, w in paths
            for end in near[nodes[-1], step]
            if end != source
        ]
    return [(nodes[1:-1], weight) for nodes, weight in paths if nodes[-1] == target]


def rule_of(why, term):
    """The node of the pair that a mined rule is about, and its body and head as (step, node)."""
    path = term.paths[0]
    if term.label.startswith("treats(X,"):
        return why.source, (path.steps[0], path.nodes[1]), (path.steps[2], why.target)
    return why.target, (back(path.steps[2]), path.nodes[2]), (back(path.steps[0]), why.source)


def test_node_shares_are_the_flow_over_all_paths(cases):
    several = 0
    for why, near in cases:
        flow, ends = defaultdict(float), [key(why.source), key(why.target)]
        for term in (term for term in why.terms if term.paths):
            steps = term.paths[0].steps
            if term.kind == "constant":
                _, (_, constant), _ = rule_of(why, term)
                paths = [((key(constant), key(peer)), 1.0) for peer in term.supporters]
            elif why.direction == "tail":
                paths = all_paths(near, *ends, steps)
            else:
                paths = all_paths(near, *ends[::-1], [*map(back, steps[::-1])])
            assert term.count in (None, len(paths))
            several += len(paths) > 1
            for nodes, weight in paths:
                for node in nodes:
                    flow[node] += term.share * weight / sum(w for _, w in paths)
        found = {key(node): share for node, share in why.node_shares}
        for node in {*flow, *found} - {*ends}:
            assert found.get(node, 0) == pytest.approx(flow[node], abs=1e-4)
        assert not {*ends} & {*found}
        assert list(found.values()) == sorted(found.values(), reverse=True)
    assert several


def test_node_shares_do_not_depend_on_how_many_paths_are_listed(model):
    pair = 0, model.predict(0).index[0, 0]
    few, many = (model.explain(*pair, k=k) for k in (1, 50))
    assert len(few.paths) < len(many.paths)
    assert dict(few.node_shares) == pytest.approx(dict(many.node_shares))


def test_a_mined_rule_names_its_true_cases_and_supporters(cases):
    checked = 0
    for why, near in cases:
        backers = []
        for term in (term for term in why.terms if term.kind == "constant"):
            own, (body, constant), (head, other) = rule_of(why, term)
            peers = near[key(constant), back(body)] - {key(own)}
            support = {peer for peer in peers if key(other) in near[peer, head]}
            assert (term.cases, {*map(key, term.supporters)}) == (len(peers), support)
            assert term.measured
            assert term.confidence == pytest.approx(len(support) / (len(peers) + 5))
            counts = f"{len(support)} of the {len(peers)}" if len(peers) > 1 else "The only"
            assert term.description.startswith(f"{counts} other {own.type}")
            assert f"like {own}," in term.description
            assert term.supporters[0].name in term.description
            backers.append(frozenset(support))
        assert len(set(backers)) == len(backers)
        checked += len(backers)
    assert checked >= 5


def test_a_few_terms_sum_to_the_score(cases):
    for why, _ in cases:
        assert sum(why.shares.values()) == pytest.approx(why.score, abs=1e-4)
        assert {"walker", "prior"} <= set(why.shares)
        assert all(term.measured != term.is_rule for term in why.metapaths)
    assert sum(len(why.terms) for why, _ in cases) <= 15 * len(cases)


@pytest.mark.parametrize("mode", ["default", "paper"])
@pytest.mark.parametrize("direction", ["tail", "head"])
def test_the_rank_is_the_place_in_the_predictions(fitted, toy, mode, direction):
    model, side = fitted(mode), int(direction == "head")
    frame = model.predict(range(3), k=None, direction=direction).to_frame()
    assert frame["rank"].max() > (10 if mode == "default" else 1)
    for row in frame.iloc[:: max(len(frame) // 12, 1)].itertuples():
        pair = row.head_index, row.tail_index
        why = model.explain(*pair, k=1, direction=direction)
        known = int((toy[0]["treats"].edge_index[side] == pair[side]).sum())
        assert (why.rank, why.direction) == (row.rank, direction)
        assert why.num_candidates == (32, 160)[side] - known


@pytest.mark.parametrize("mode", ["default", "paper"])
@pytest.mark.parametrize("direction", ["tail", "head"])
def test_confidences_do_not_count_a_hidden_edge(fitted, toy, mode, direction):
    model, checked = fitted(mode), 0
    for head, tail in toy[0]["treats"].edge_index[:, :12:4].T.tolist():
        other = model.with_graph(model.graph.without_edges([(head, "treats", tail)]))
        hidden, deleted = (
            {t.label: (t.confidence, t.cases) for t in why.terms if t.measured}
            for why in (
                model.explain(head, tail, direction=direction, hide_edge=True),
                other.explain(head, tail, direction=direction),
            )
        )
        assert hidden == deleted
        checked += len(hidden)
    assert checked


def test_a_given_rule_does_not_credit_the_supporters_of_a_mined_one_with_its_label(model):
    pair = Pair(model.agent, ask(model.graph, 0, [0]), model.graph.find("pixie hiccups"), False, 5)
    gene, peer = model.graph.find("TOY1"), 1
    body = pair.path([pair.source, gene], [1])
    pair.all_paths["rule"] = (pair.path([pair.source, gene, peer, pair.target], [1, 1, 0]),)
    given = Term("constant", "rule", 2.0, paths=(body,), is_rule=True)
    assert node_shares(pair, [given], True) == ((body.nodes[1], 2.0),)
