"""`Stage.tolerance`, on a stage whose validation scores are given."""

from itertools import pairwise

import pytest
import torch
from torch import nn

from torch_polo.nn.queries import Queries
from torch_polo.storage import read_model
from torch_polo.training import loop
from torch_polo.training.checkpoint import Checkpoint, CheckpointFile
from torch_polo.training.run import Run
from torch_polo.training.stage import Stage

STEPS, EVERY, FLAT_FROM, END = 40, 4, 12, 18


@pytest.fixture(autouse=True)
def cooling(monkeypatch):
    monkeypatch.setattr(loop, "_COOLED", END / FLAT_FROM)


def rising(weight):
    return (weight > 1.5 * EVERY) + weight / 100 / (EVERY + 1)


def train(tolerance, max_steps=None, path=None, steps=STEPS, slack=0.0, score=rising):
    """Returns the weight before each step taken, the last weight, and the validated steps.

    The gradient is constant, so each of Adam's steps is as long as its learning rate. The score
    gains 1 from the first validation to the second, and a little under 0.01 with each later one.
    """
    model, trail = nn.ModuleDict({"part": nn.Linear(1, 1, bias=False)}), []
    weight = nn.init.zeros_(model["part"].weight)
    checkpoint = Checkpoint(path and CheckpointFile(path, path, model, {}, {}))
    if path and path.exists():
        meta, tensors = read_model(path)
        own = {k.removeprefix("training."): t for k, t in tensors.items() if "training." in k}
        checkpoint.restore(meta["training"], own, {"stage": model["part"]})

    def loss(queries, generator):
        trail.append(weight.item())
        return -weight.sum(), {}

    def validate(queries):
        return score(weight.item()), {"val_mrr": 0.0}

    queries, run = Queries(*torch.zeros(3, 2, dtype=torch.long)), Run(0, max_steps=max_steps)
    stage = Stage(
        name="stage",
        module=model["part"],
        queries=queries,
        val=queries,
        loss=loss,
        validate=validate,
        batch_size=2,
        learning_rate=1.0,
        steps=steps,
        validate_every=EVERY,
        tolerance=tolerance,
        slack=slack,
    )
    loop.Loop(stage, run, checkpoint).train()
    return trail, weight.item(), [record["step"] for record in run.history]


@pytest.mark.parametrize("tolerance", [None, 1e-5])
def test_a_stage_that_gains_enough_takes_all_its_steps(tolerance):
    assert len(train(tolerance)[0]) == STEPS


def test_a_stage_that_gains_too_little_cools_down_and_ends_early():
    trail, last, validated = train(0.05)
    rates = [after - before for before, after in pairwise([*trail, last])]
    cooling = [left / (END - FLAT_FROM) for left in range(END - FLAT_FROM, 0, -1)]
    assert rates == pytest.approx([1] * FLAT_FROM + cooling, abs=1e-3)
    assert validated == [4, 8, 12, 16, END]


def test_cooling_down_never_makes_a_stage_longer():
    assert len(train(0.05, steps=END - 1)[0]) == END - 1


@pytest.mark.parametrize(("slack", "kept"), [(0.0, EVERY), (0.5, STEPS)])
def test_later_weights_are_kept_if_their_score_fell_within_the_slack(slack, kept):
    trail, last, _ = train(None, slack=slack, score=lambda weight: -weight / 100)
    assert last == pytest.approx(trail[kept] if kept < STEPS else trail[-1], abs=0.1)


@pytest.mark.parametrize("first", [FLAT_FROM - 1, FLAT_FROM, FLAT_FROM + 1, END - 1, END, None])
def test_a_stage_resumes_exactly_before_during_and_after_its_cooling(tmp_path, first):
    before, _, _ = train(0.05, first, tmp_path / "checkpoint")
    after, *end = train(0.05, None, tmp_path / "checkpoint")
    assert len(before) == (first or END)
    assert (before + after, *end) == train(0.05)
