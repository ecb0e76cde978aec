import math
from collections import Counter, defaultdict

import pytest

from torch_polo import PoLo

MODES = ["default", "embedding", "constants", "walker", "inductive", "paper"]


@pytest.fixture(scope="module")
def edges(toy):
    found = set()
    for key, store in toy[0].edge_items():
        for head, tail in store.edge_index.T.tolist():
            found |= {(head, key, tail), *[(tail, key, head)] * bool(store.get("symmetric"))}
    return found


def assert_real(path, edges):
    assert len(path.nodes) == len(path.steps) + 1
    for start, step, end in zip(path.nodes, path.steps, path.nodes[1:]):
        head, tail = (end, start) if step.inverse else (start, end)
        assert (head.type, tail.type) == step.edge_type[::2]
        assert (head.index, step.edge_type, tail.index) in edges


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("direction", ["tail", "head"])
@pytest.mark.parametrize("pruned", [False, True])
def test_shares_sum_to_the_predicted_score_and_paths_exist(fitted, edges, mode, direction, pruned):
    model, options = fitted(mode), {"direction": direction, "pruned": pruned}
    found = model.predict(range(16), k=None, exclude_known=False, **options)
    places = (found.index >= 0).nonzero().tolist()
    assert len(places) >= 5
    for source, column in places[:: len(places) // 5]:
        pair = (source, int(found.index[source, column]))[:: 1 if direction == "tail" else -1]
        why = model.explain(*pair, k=2, **options)
        assert why.score == pytest.approx(float(found.score[source, column]), abs=1e-4)
        assert sum(term.share for term in why.terms) == pytest.approx(why.score, abs=1e-4)
        assert sum(why.shares.values()) == pytest.approx(why.score, abs=1e-4)
        assert (why.source.index, why.target.index) == pair
        assert why.known == bool(found.known[source, column])
        backed = bool(why.paths) or any(term.kind == "constant" for term in why.terms)
        assert backed == bool(found.has_path[source, column]) and (backed or not pruned)
        for term in why.terms:
            assert term.is_rule or not pruned or term.kind == "prior"
            assert len(term.paths) <= 2
            for path in term.paths:
                assert_real(path, edges)
                if term.kind != "constant":
                    assert (path.nodes[0], path.nodes[-1]) == (why.source, why.target)


def test_the_walker_the_prior_the_embedding_and_constants_have_their_own_lines(fitted):
    def terms(mode):
        return fitted(mode).explain(0, fitted(mode).predict(0).index[0, 0]).terms

    kinds = Counter(term.kind for term in terms("embedding"))
    assert (kinds["walker"], kinds["prior"], kinds["embedding"]) == (1, 1, 1)
    assert "embedding" not in {term.kind for term in terms("default")}
    why = fitted("constants").explain(0, "goblin fever")
    (term,) = (term for term in why.terms if term.kind == "constant" and term.is_rule)
    assert term.label.startswith("treats(X,goblin fever) <= binds(X,")
    assert term.confidence == pytest.approx(0.2)


def test_a_rule_shows_its_confidence_and_its_exact_path_count(fitted, toy, edges):
    genes = defaultdict(set)
    for head, key, tail in edges:
        genes[key[1], head].add(tail)
    pairs = [(c, d) for c in range(160) for d in range(32)]
    count, pair = max((len(genes["binds", c] & genes["associates", d]), (c, d)) for c, d in pairs)
    terms = {term.label: term for term in fitted("default").explain(*pair, pruned=True).terms}
    term = terms["Compound -binds-> Gene <-associates- Disease"]
    assert term.count == len(term.paths) == count == 2
    assert term.confidence == pytest.approx(toy.rules[0].confidence)


def test_a_hidden_edge_is_in_no_listed_path(model, toy, edges):
    key, paths = ("Compound", "treats", "Disease"), 0
    for head, tail in toy[0][key].edge_index[:, :6].T.tolist():
        for path in model.explain(head, tail, hide_edge=True).paths:
            assert_real(path, edges - {(head, key, tail)})
            paths += 1
    assert paths


def test_a_pair_with_no_path_says_so(hetero, preset):
    data = hetero({"a likes b": [(0, 0), (1, 0), (1, 1), (2, 2)]}, a=3, b=3)
    model = PoLo(data, preset=preset, seed=0).fit(max_steps=2, progress=False)
    why = model.explain(0, 2)
    assert (why.score, why.terms, list(why.paths)) == (-math.inf, (), [])
    assert "no path" in str(why).lower()
    assert model.predict(0, k=3).index.tolist() == [[1, -1, -1]]


def test_an_explanation_converts_to_edge_masks(model, toy):
    why = model.explain(0, model.predict(0).index[0, 0])
    masks = why.to_pyg(toy[0]).edge_mask_dict
    used = {step.edge_type for path in why.paths for step in path.steps}
    assert {key for key, mask in masks.items() if mask.any()} == used
