import torch

from torch_polo.calibration import fit
from torch_polo.calibration.curve import COLUMNS, Calibration, pieces


def spread_of_log_odds():
    """Among 200 relations in each of which a pair has the same chance, and no column tells more."""
    generator, rows = torch.Generator().manual_seed(0), torch.arange(200)
    row = rows.repeat(100)
    label = (torch.rand(len(row), generator=generator) < 0.1).double()
    calibration, x = Calibration(rows, rows), label.new_zeros(len(row), len(COLUMNS))
    fit._solve(calibration, x, row, label, torch.ones_like(label))
    parts = pieces(calibration.offset, calibration.knots)
    return sum(slope * part for slope, part in zip(calibration.slopes, parts)).std()


def test_the_link_does_not_trust_what_the_offsets_learned_by_chance(monkeypatch):
    corrected = spread_of_log_odds()
    monkeypatch.setattr(fit, "influence", lambda *_: 0)
    assert corrected < 0.5 * spread_of_log_odds()
