"""Files of each released format version, with what they predicted when they were written."""

import json
import math
import shutil
from pathlib import Path

import pytest
import torch

from torch_polo import PoLo

FIXTURES = Path(__file__).with_name("fixtures")
EXPECTED = json.loads((FIXTURES / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_a_released_file_opens_whole_and_predicts_the_same(name):
    model, expected = PoLo.load(FIXTURES / f"{name}.polo"), EXPECTED[name]
    found = model.predict(["Drug 0", "d1", "d2"], k=3)
    scores = [[-math.inf if x is None else x for x in row] for row in expected["score"]]
    assert found.index.tolist() == expected["index"]
    torch.testing.assert_close(found.score, torch.tensor(scores), atol=1e-3, rtol=0)
    assert (len(model.rules), len(model.history)) == (expected["rules"], expected["history"])


def test_a_released_checkpoint_resumes(tmp_path):
    path = shutil.copy(FIXTURES / "v1-paper-checkpoint.polo", tmp_path)
    model = PoLo.load(path)
    before = list(model.history)
    model.fit(max_steps=6, checkpoint=path, progress=False)
    assert model.history["step"] == [2, 4, 6] and model.history[:2] == before
