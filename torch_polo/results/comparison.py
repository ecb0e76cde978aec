"""Whether one model ranks better than another on the same queries."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from torch_polo.results.text import counted

_CONFIDENCE = 0.95
_DRAWS_AT_ONCE = 2**22  # bounds the memory of the resampling


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of :meth:`Metrics.compare`.

    Args:
        metric: The figure that was compared.
        difference: The first model's figure minus the second's.
        low: The lower end of the 95% percentile interval of that difference.
        high: Its upper end.
        p_value: The two-sided probability of so large a difference between equally good models.
        num_queries: The number of paired queries.

    Example:
        >>> Comparison("mrr", 0.05, 0.01, 0.09, 0.014, 200)
        mrr differs by +0.050 (95% interval +0.010 to +0.090, p = 0.014, 200 paired queries)
    """

    metric: str
    difference: float
    low: float
    high: float
    p_value: float
    num_queries: int

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as strict JSON values."""
        return asdict(self)

    def __repr__(self) -> str:
        return (
            f"{self.metric} differs by {self.difference:+.3f} ({_CONFIDENCE:.0%} interval "
            f"{self.low:+.3f} to {self.high:+.3f}, p = {self.p_value:.2g}, "
            f"{counted(self.num_queries, 'paired query', 'paired queries')})"
        )


def bootstrap_mean(values: np.ndarray, samples: int, seed: int) -> tuple[float, float, float]:
    """Return the percentile interval of the mean of ``values`` ``[n]``, and its p-value against 0.

    With the mean ``m`` and the means ``m*`` of ``B`` resamples, ``m* - m`` is distributed as the
    mean would be if it were truly zero, so ``p = (1 + #{|m* - m| >= |m|}) / (1 + B)``.
    """
    generator, count = np.random.default_rng(seed), len(values)
    step = max(1, _DRAWS_AT_ONCE // count)
    sizes = (min(step, samples - done) for done in range(0, samples, step))
    means = np.concatenate([generator.choice(values, (size, count)).mean(1) for size in sizes])
    low, high = np.quantile(means, [(1 - _CONFIDENCE) / 2, (1 + _CONFIDENCE) / 2])
    mean = values.mean()
    as_large = int((np.abs(means - mean) >= abs(mean) - 1e-12).sum())  # ties survive rounding
    return float(low), float(high), (1 + as_large) / (1 + samples)
