"""Random examples for the ranker, with its loss written out on a dense design matrix."""

import pytest
import torch

from torch_polo.ranker.examples import Examples
from torch_polo.ranker.loss import SoftmaxLoss
from torch_polo.ranker.ranker import CASES, Features

ROWS, WIDTH, COLUMNS = 2, 2, 3
NUM_COUNTS = ROWS * WIDTH * CASES * 2
SIZE = NUM_COUNTS + ROWS * CASES * COLUMNS


class Problem:
    """Batches of the given `(queries, candidates)`, whose answers follow some true weights.

    A query has up to three answers, and some candidates are neither answers nor rivals. A rival
    stands for up to `most_times` candidates.
    """

    size, num_counts = SIZE, NUM_COUNTS

    def __init__(self, *shapes, most_times=1):
        self.generator, self.most_times = torch.Generator().manual_seed(0), most_times
        self.truth = self.normal(SIZE) * (torch.arange(SIZE) % 3 > 0)
        self.examples, self.designs = map(list, zip(*(self._batch(*shape) for shape in shapes)))

    @property
    def loss(self):
        return SoftmaxLoss(self.examples, ROWS, WIDTH)

    def normal(self, *shape):
        return torch.randn(shape, generator=self.generator)

    def contests(self, weight):
        """For each batch, `[answers]` scores and `[answers, m]` those of their rivals, or -inf.

        A rival that stands for several is listed as often.
        """
        for part, design in zip(self.examples, self.designs):
            score = design @ weight.double()
            query, place = part.answer.view_as(score).nonzero().T
            times = (part.times * ~part.answer).view_as(score)
            copies = [score.masked_fill(times <= i, -torch.inf) for i in range(self.most_times)]
            yield score[query, place], torch.cat(copies, dim=1)[query]

    def plain_loss(self, weight):
        """The cross-entropy of each answer among itself and its query's rivals."""
        return sum(
            -torch.cat([own[:, None], rivals], dim=1).log_softmax(1)[:, 0].sum()
            for own, rivals in self.contests(weight)
        )

    def _batch(self, n, k):
        row = torch.randint(ROWS, (n,), generator=self.generator)
        case = 2 * (self.normal(n) > 0)[:, None] + (self.normal(n, k) > 0)
        cell, dense = row[:, None] * CASES + case, self.normal(n, COLUMNS, k).mT
        query, place, metapath = (self.normal(n, k, WIDTH) > 0.3).nonzero().T
        column = (row[query] * WIDTH + metapath) * CASES + case[query, place]
        value = self.normal(len(query), 2).abs()
        slot = (query * k + place).int()
        features = Features(cell.flatten(), dense.flatten(0, 1), slot, column.int(), value)

        design = torch.zeros(n, k, SIZE)
        for form in range(2):
            design[query, place, 2 * column + form] = value[:, form]
        first = NUM_COUNTS + cell * COLUMNS
        design.scatter_(2, first[..., None] + torch.arange(COLUMNS), dense)

        rank = (design @ self.truth + self.normal(n, k)).argsort(1, descending=True).argsort(1)
        answer = rank <= (torch.arange(n) % 3)[:, None]
        rival = ~answer & (self.normal(n, k) > -1)
        times = (answer | rival).float().flatten()
        if self.most_times > 1:
            times *= torch.randint(1, self.most_times + 1, (n * k,), generator=self.generator)
        sizes, fold, has_rule = (
            torch.full((n,), k),
            torch.arange(n) % 2,
            torch.arange(n * k) % 4 > 0,
        )
        return Examples(
            features, sizes, fold, answer.flatten(), times, has_rule, n
        ), design.double()


@pytest.fixture(scope="session")
def problem():
    return Problem
