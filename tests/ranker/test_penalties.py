from torch_polo.ranker.effects import Penalty


def test_a_penalty_grows_with_the_relations_between_its_two_values():
    assert [Penalty(3, 60).among(rows) for rows in (1, 2, 8, 40, 400)] == [3, 3, 12, 60, 60]
    assert [Penalty(3).among(rows) for rows in (1, 400)] == [3, 3]
