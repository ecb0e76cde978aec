"""P-values from pools of null samples, and false discovery rates from a stream of p-values."""

import torch
from torch import Tensor

from torch_polo.ops.segments import lexsort, rank_in_group, to_ptr

_TIE = 1e-4  # log-odds that differ by less differ by rounding
_LIMIT = 1e3  # beyond any log-odds
_LEAST_COUNT = 10  # of larger samples, below which the tail is fitted (Knijnenburg et al. 2009)
_TAIL = 100  # the most samples that it is fitted on, and at most a quarter of the pool
_LEAST_SCALE = 0.25  # of the tail, in log-odds, so that a pool of near ties proves little

_STEPS = 1000  # p-values are rounded up to so many steps in each decade, of 0.23% each
_DECADES = 30


class Pools:
    """Samples of a statistic under the null, in ``count`` pools.

    With ``b`` of a pool's ``n`` samples at least as large as ``x``, ``p = (b + 1) / (n + 1)``.
    That cannot go below ``1 / (n + 1)``, which is too coarse for a screen of many pairs. So where
    ``b < 10``, the ``k`` largest samples are taken to exceed the next one, ``u``, by exponential
    amounts with the sum ``s``. Allowing for the error in their scale gives::

        p = (k + 1) / (n + 1) · (1 + (x - u) / s)^-k

    Attributes:
        mean: ``[count]``: the mean of each pool's finite samples; NaN if it has none.
    """

    def __init__(self, pool: Tensor, value: Tensor, count: int) -> None:
        finite, zeros = value.isfinite(), value.new_zeros(count)
        total = zeros.index_add(0, pool[finite], value[finite])
        self.mean = total / pool[finite].bincount(minlength=count)
        order = lexsort(pool, -value)
        pool, value = pool[order], value[order].clamp(-_LIMIT, _LIMIT)
        self._keys, self._size = _key(pool, value), pool.bincount(minlength=count)
        self._start = to_ptr(self._size)[:-1]
        self._tail = (self._size // 4).clamp(max=_TAIL)
        rank, tail = rank_in_group(pool), self._tail[pool]
        self._threshold = zeros.index_add(0, pool, value * (rank == tail))
        excess = zeros.index_add(0, pool, (value - self._threshold[pool]) * (rank < tail))
        self._excess = excess.maximum(_LEAST_SCALE * self._tail)

    def p_value(self, pool: Tensor, value: Tensor) -> Tensor:
        """The chance of a null sample that is at least as large, for ``[n]`` values."""
        value = value.clamp(-_LIMIT, _LIMIT) - _TIE
        larger = torch.searchsorted(self._keys, _key(pool, value), right=True) - self._start[pool]
        size, tail = self._size[pool].double(), self._tail[pool]
        decay = (1 + (value - self._threshold[pool]) / self._excess[pool]) ** -tail
        fitted = ((tail + 1) * decay).clamp(max=_LEAST_COUNT + 1)  # so that p falls as x rises
        return fitted.where((larger < _LEAST_COUNT) & (tail >= _LEAST_COUNT), larger + 1) / (
            size + 1
        )


def _key(pool: Tensor, value: Tensor) -> Tensor:
    """Ascends by pool, and then by falling value."""
    return 4 * _LIMIT * pool.double() - value


class Discoveries:
    """Benjamini and Hochberg's adjustment, from a histogram of all the p-values."""

    def __init__(self, device: torch.device) -> None:
        self._counts = torch.zeros(_STEPS * _DECADES + 1, dtype=torch.int64, device=device)

    def add(self, p_value: Tensor) -> Tensor:
        """Count some tests, and return their levels. A higher level is a smaller p-value."""
        level = (-_STEPS * p_value.log10()).clamp(0, _STEPS * _DECADES).long()
        self._counts += level.bincount(minlength=len(self._counts))
        return level

    @staticmethod
    def p_value(level: Tensor) -> Tensor:
        """The p-value of each level."""
        return 10 ** (-level.double() / _STEPS)

    def fdr(self, level: Tensor) -> Tensor:
        """The least false discovery rate at which a test of each level is a discovery."""
        as_small = self._counts.flip(0).cumsum(0).flip(0)
        every = torch.arange(len(as_small), device=level.device)
        return (self.p_value(every) * as_small[0] / as_small).cummin(0).values[level]
