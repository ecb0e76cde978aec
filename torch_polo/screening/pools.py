"""P-values from pools of null samples, and false discovery rates from a stream of p-values."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_polo.ops.segments import lexsort, rank_in_group, to_ptr

_TIE = 1e-4  # scores that differ by less differ by rounding
_LIMIT = 1e3  # beyond any score
_LEAST_COUNT = 10  # of larger samples, below which the tail is fitted (Knijnenburg et al. 2009)
_LEAST_TAIL, _TAIL = 3, 100  # it is fitted on the top quarter of the pool, within these bounds
_LEAST_SCALE = 0.25  # of the tail, in units of score, so that a pool of near ties proves little

_STEPS = 1000  # p-values are rounded up to so many steps in each decade, of 0.23% each
_DECADES = 30


class Pools:
    """Samples of a score under the null, in pools.

    With ``b`` of a pool's ``n`` samples at least as large as ``x``, ``p = (b + 1) / (n + 1)``.
    That cannot go below ``1 / (n + 1)``, which is too coarse for a screen of many pairs. So where
    ``b < 10``, the ``k`` largest samples are taken to exceed the next one, ``u``, by exponential
    amounts with the sum ``s``. Allowing for the error in their scale gives::

        p = (k + 1) / (n + 1) · (1 + (x - u) / s)^-k

    Real tails can be heavier, as where a path is rare and worth much. So each sample is also tested
    against the rest of its pool. A p-value is raised to the share of the samples of all pools that
    get one as small, and none is below one in the number of samples.

    Args:
        pool: ``[samples]`` ids.
        value: ``[samples]`` float64; it may be -inf.
        tests: ``[pools]``: how many p-values each will be asked for, which weighs it in that share.

    Attributes:
        mean: ``[pools]``: the mean of each pool's finite samples; NaN if it has none.
    """

    def __init__(self, pool: Tensor, value: Tensor, tests: Tensor) -> None:
        count, finite, zeros = len(tests), value.isfinite(), value.new_zeros(len(tests))
        total = zeros.index_add(0, pool[finite], value[finite])
        self.mean = total / pool[finite].bincount(minlength=count)
        order = lexsort(pool, -value)
        pool, value = pool[order], value[order].clamp(-_LIMIT, _LIMIT)
        self._keys, self._size = _key(pool, value), pool.bincount(minlength=count)
        self._start = to_ptr(self._size)[:-1]
        self._tail = (self._size // 4).clamp(max=_TAIL)
        rank, tail = rank_in_group(pool), self._tail[pool]
        self._threshold = zeros.index_add(0, pool, value * (rank == tail))
        self._excess = zeros.index_add(0, pool, (value - self._threshold[pool]) * (rank < tail))

        self._own, order = self._within(pool, value, left_out=1).sort()
        weight = (tests.double() / self._size)[pool[order]]
        share = pad(weight.cumsum(0), (1, 0)) / weight.sum().clamp(min=1e-300)
        self._share = (len(pool) * share + 1) / (len(pool) + 1)

    def p_value(self, pool: Tensor, value: Tensor) -> Tensor:
        """The chance of a null sample that is at least as large, for each value."""
        p = self._within(pool, value.clamp(-_LIMIT, _LIMIT))
        return p.maximum(self._share[torch.searchsorted(self._own, p, right=True)]).clamp(max=1)

    def _within(self, pool: Tensor, value: Tensor, left_out: int = 0) -> Tensor:
        """The p-value by the pool alone. ``left_out`` is 1 for its own samples."""
        end = torch.searchsorted(self._keys, _key(pool, value - _TIE), right=True)
        larger = end - self._start[pool] - left_out
        over, tail = value - self._threshold[pool], self._tail[pool] - left_out
        excess = (self._excess[pool] - left_out * over).maximum(_LEAST_SCALE * tail)
        fitted = (tail + 1) * (1 + over / excess) ** -tail
        least = tail.clamp(max=_LEAST_COUNT)
        fitted = fitted.minimum(least + 1)  # so that p never rises with the value
        count = fitted.where((larger < least) & (tail >= _LEAST_TAIL), larger + 1)
        return count / (self._size[pool] - left_out + 1)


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
