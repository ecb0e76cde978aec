"""Fits the ranker on training queries, and then adjusts it on validation queries.

A kind of evidence that has seen the training edges looks better on them than it is. So the first
fit leaves such kinds out, and the second decides how far to trust them.
"""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from torch_polo import distributed
from torch_polo.evidence.base import CountEvidence, Evidence, Kind
from torch_polo.evidence.gather import Shortlist, even_batches, gather_evidence
from torch_polo.nn.agent import Agent
from torch_polo.nn.queries import FOLDS, Queries
from torch_polo.ops import CSR
from torch_polo.ranker import examples
from torch_polo.ranker.edgeless import fit_edgeless
from torch_polo.ranker.effects import Layout
from torch_polo.ranker.examples import Examples
from torch_polo.ranker.loss import SoftmaxLoss
from torch_polo.ranker.queries import balanced, with_bare_answer, with_bare_source
from torch_polo.ranker.ranker import Ranker
from torch_polo.ranker.solver import fit_weights
from torch_polo.training.run import Allowance, Run
from torch_polo.training.split import Split
from torch_polo.walk.overlap import overlapped, side_by_side, stop_if_abandoned

# Training queries: a base, and so many for each query relation that validation asks about, since
# each has its own weights. Few relations get a tenth of the graph's queries instead, up to a cap.
# With hundreds of relations, a third as many lose .003 of validation MRR; with a dozen, .001.
_BASE_QUERIES, _MAX_QUERIES = 6000, 44_000
_ROW_QUERIES, _TENTH_CAP = 75, 10_000
# Validation queries. Three times the usual number gained .005 on FB15k-237.
_USUAL_VALIDATION, _TRAINING_PER_VALIDATION = 2500, 24
_AMPLE_VALIDATION = 8000
_MAX_BARE = 128  # queries with a bare source
_CROSS_FITTED = 1000  # validation queries that are enough for the calibration
_FEW_QUERIES = 600  # validation queries, all of whose rivals the solver has time for
_QUICK_QUERIES = 2048  # as many as take some seconds
# Candidates times counted columns, in a batch that keeps all of its rivals. With three times as
# many, two lanes on Hetionet take nearly twice the page faults, and a seventh more time.
_BATCH_COUNTS = 2**22
_MIN_QUERIES = 1024  # however low `max_steps` is
# What is kept of the initial weights, which trust the walker alone, until validation queries say
# otherwise. It was chosen on Hetionet's cross-validation folds. The walker has seldom met a bare
# source, and its share for one was chosen within the training diseases.
_INITIAL_SHARE, _INITIAL_SHARE_IF_BARE = 0.3, 0.1
# Of the solver. Sixty raised the validation MRR by .001 at most.
_ITERATIONS, _ADJUSTING_ITERATIONS = 28, (14, 24)  # the last for an ample validation set
_THRESHOLDS = 0.02, 0.04, 0.06, 0.09, 0.13, 0.2  # tried in turn, for dropping small weights
_DROP_COST = 0.02  # the share by which that may raise the loss
# Both that and the L1 penalty buy short explanations with a little accuracy. They act in full where
# an answer has this many counts on average, and fade where explanations are short as it is.
_MANY_COUNTS = 40


class RankerFit:
    """One fit of a ranker. The ranker is usable after each step of it.

    Args:
        agent: The agent, with its walker trained.
        ranker: Its ranker, with the initial weights.
        run: The clock and the history.
        size: That of a shortlist.
        batch_size: Queries that are searched at once.

    Attributes:
        unseen: For each of the first folds of the validation edges, a ranker that was adjusted
            without it. There are none if the time ran out.
        adjusted_on: The first validation queries, from which the weights' examples came.
    """

    def __init__(self, agent: Agent, ranker: Ranker, run: Run, size: int, batch_size: int) -> None:
        self.agent, self.ranker, self.run = agent, ranker, run
        self.size, self.batch_size = size, batch_size
        self.measured: set[str] = set()  # the kinds whose scale or centre is settled
        self.unseen: list[Ranker] = []
        self.adjusted_on: Queries | None = None
        self.is_ample = False  # whether there are many validation queries
        self.unit = torch.ones(0)  # of each dense column, in the examples that are being weighed

    def fit(self, split: Split) -> None:
        """Weigh all evidence. Each allowance is a share of the time that is then left."""
        run, kinds = self.run, self.ranker.active
        rows = len(split.val.relation.unique())
        more = _ROW_QUERIES * rows, min(split.typical.size // 10, _TENTH_CAP)
        limit = min(_MAX_QUERIES, _BASE_QUERIES + max(more))
        if run.max_steps is not None:
            limit = min(limit, max(_MIN_QUERIES, run.max_steps * self.agent.options.batch_size))
        csr, train = self.agent.graph.csr, balanced(split.typical, limit)
        most = min(_MAX_BARE, limit // 8)
        bare = with_bare_source(csr, split.typical, most), with_bare_answer(csr, train, most // 4)
        for kind in kinds:
            kind.prepare(self.agent, Queries.join([bare[0], train]), run)

        fair = [kind for kind in kinds if not kind.has_seen_training_edges]
        computed = [kind for kind in kinds if kind in fair or kind.is_search]
        # Validation answers stay rivals here: they must be unknown to the first fit.
        found = self._collect([*zip(bare, (0.05, 0.02)), (train, 0.3)], computed, None, quick=True)
        if self._weigh(found, fair, run.allowance(0.25), first=True):
            return
        del found
        for counted in self.ranker.count_kinds:
            weight = self.ranker.count_weight[:, :, self.ranker.columns[counted.name]]
            used = weight.ne(0).any(0).flatten(2).any(2)
            distributed.copy_from_first([used])
            if counted in fair and used.any():
                counted.keep(used)
        wanted = max(_USUAL_VALIDATION, split.typical.size // _TRAINING_PER_VALIDATION)
        self._adjust(split.val.select(slice(min(limit, wanted))), split.known)

    def adapt(self, split: Split) -> None:
        """Weigh the evidence of a changed graph: anew if that is quick, or else by adjusting."""
        ranker = self.ranker
        if split.typical.size <= _QUICK_QUERIES:
            idle = set(ranker.idle)
            ranker.reset(self.agent)
            for name in idle:
                ranker.switch_off(name)
            self.fit(split._replace(val=split.val.select(slice(_QUICK_QUERIES))))
            return
        self.measured = {kind.name for kind in ranker.kinds}
        self._adjust(split.val.select(slice(_QUICK_QUERIES // 2)), split.known)

    def cross_fit(self, split: Split) -> None:
        """Fill :attr:`unseen` for a ranker that was adjusted on ``split.val``. It stays as it is.

        The weights from before the adjustment, on which its penalty was centred, are gone. But at
        the adjusted ones, the penalty's gradient cancels that of the whole loss. So a penalty
        centred there is the same, up to a constant, once that gradient is taken off.
        """
        ranker = self.ranker
        self.measured = {kind.name for kind in ranker.kinds}
        found = self._validation_examples(split.val, split.known)
        fitted = ranker.flat_weights(False)
        whole = SoftmaxLoss(found, *ranker.scale.shape[:2])
        self.unit = examples.column_units(ranker, found)
        # The whole's curvature keeps those weights free that occur in one fold alone.
        gradient, curvature = whole(fitted)[1], whole.curvature(fitted)

        def without(fold: int) -> Ranker:
            twin, rest = _copy(ranker), whole.only(partial(_outside_fold, fold)).tilted(gradient)
            self._solve(twin, rest, ranker.active, self.run.allowance(1), False, False, curvature)
            return twin

        self.unseen = side_by_side([partial(without, i) for i in range(FOLDS)], fitted.device)

    def _validation_examples(self, val: Queries, known: CSR) -> list[Examples]:
        self.is_ample = val.size >= _AMPLE_VALIDATION
        thinned = val.size > _FEW_QUERIES and not self.ranker.places_edgeless
        return self._collect([(val, 0.65)], self.ranker.active, known, thinned=thinned)

    def _adjust(self, val: Queries, known: CSR) -> None:
        """The fit on validation queries."""
        ranker, run, found = self.ranker, self.run, self._validation_examples(val, known)
        # A deadline leaves the first queries. Lack of memory cuts the same list short again.
        done = sum(distributed.gather(sum(part.asked + part.apart for part in found)))
        self.adjusted_on = val if run.max_time is None else val.select(slice(done))
        time = run.allowance(0.6 if ranker.places_edgeless else 0.85)
        self._weigh(found, ranker.active, time, first=False)
        if ranker.places_edgeless:
            kinds = [k for k in ranker.active if isinstance(k, Evidence) and k.edgeless_columns()]
            blind = self._collect([(val, 0.4)], kinds, known)
            fit_edgeless(self.agent, ranker, blind, found, run.allowance(0.5))
            for twin in self.unseen:
                twin.edgeless_weight.copy_(ranker.edgeless_weight)

    def _collect(
        self,
        sets: Sequence[tuple[Queries, float]],
        kinds: Sequence[Kind],
        known: CSR | None,
        quick: bool = False,
        thinned: bool = False,
    ) -> list[Examples]:
        """The evidence on some sets of queries, each with its share of the time that is left.

        ``quick`` is for the first fit, and ``thinned`` samples the rivals by the present weights.
        """
        ranker, size, device = self.ranker, self.size, self.agent.graph.device
        many = quick and sum(queries.size for queries, _ in sets) > _QUICK_QUERIES

        def work(batch: Queries) -> Examples:
            wanted = Shortlist(size, quick=quick, sampled=many and batch.withheld is None)
            evidence = gather_evidence(self.agent, kinds, batch, wanted, False)
            part = examples.label(ranker, evidence, known)
            if not thinned:
                return part
            raw = part.features  # they stay raw until the new kinds' scales are known
            own = raw._replace(dense=raw.dense.clone(), value=raw.value.clone())
            return examples.thin(part, ranker(ranker.normalise_(own), False))

        divide = partial(even_batches, self.agent, wanted=Shortlist(size))
        batch_size, run = self.batch_size * (4 if many else 1), self.run
        if not (many or thinned):
            cells = 2 * size * max(ranker.scale.size(1), 1)
            batch_size = min(batch_size, max(_BATCH_COUNTS // cells, 1))
        parts = [examples.in_batches(queries, batch_size, divide, run) for queries, _ in sets]
        if run.max_time is None:
            found = examples.collect(work, parts, device, run, run.allowance(1))
        else:
            found = []
            for own, (_, share) in zip(parts, sets):
                found += examples.collect(work, [own], device, run, run.allowance(share))
        fresh = {kind.name for kind in kinds} - self.measured
        examples.choose_scale(ranker, found, fresh)
        examples.choose_centre(ranker, found, fresh)
        self.measured |= fresh
        list(overlapped(ranker.normalise_, [part.features for part in found], device))
        return found

    def _weigh(
        self, found: list[Examples], kinds: Sequence[Kind], time: Allowance, first: bool
    ) -> bool:
        """Fit the weights for all evidence, and any for pruned ranking. Returns whether to stop."""
        own = sum(int(part.answer.sum()) for part in found), sum(part.asked for part in found)
        answers, asked = map(sum, zip(*distributed.gather(own)))
        if not answers:
            if not first:
                self.run.report(self._record(0, loss=0.0, val_mrr=0.0))
            return False
        ranker, rules = self.ranker, self.agent.rules
        whole = SoftmaxLoss(found, *ranker.scale.shape[:2])
        self.unit = examples.column_units(ranker, found)
        folds = 0 if first else min(FOLDS, math.ceil(FOLDS * _CROSS_FITTED / asked))
        unseen = [_copy(ranker) for _ in range(folds)]

        def for_pruning() -> None:
            counted = [kind for kind in kinds if kind.counts_when_pruned]
            backed = whole.only(attrgetter("has_rule")).with_counts(_ruled(ranker, counted))
            self._solve(ranker, backed, counted, time.part(1 / 3), pruned=True, first=first)

        def without(fold: int) -> None:
            if time.used() < 1:
                rest = whole.only(partial(_outside_fold, fold))
                self._solve(unseen[fold], rest, kinds, time, pruned=False, first=False)

        def main() -> dict[str, float]:
            figures = {"loss": self._solve(ranker, whole, kinds, time, False, first) / answers}
            if not first:
                figures["val_mrr"] = whole.reciprocal_ranks(ranker.flat_weights(False)) / asked
            return figures

        before = [for_pruning] if len(rules) or len(rules.constants) else []
        tasks: list[Callable[[], Any]] = [*before, main]
        tasks += [partial(without, fold) for fold in range(folds)]
        figures = side_by_side(tasks, ranker.scale.device)[len(before)]
        self.unseen = unseen if time.used() < 1 else []
        return self.run.report(self._record(answers, **figures))

    def _record(self, answers: int, **figures: float) -> dict[str, object]:
        return {"stage": "ranker", "step": answers, "time": self.run.elapsed(), **figures}

    def _solve(
        self,
        ranker: Ranker,
        loss: SoftmaxLoss,
        kinds: Sequence[Kind],
        time: Allowance,
        pruned: bool,
        first: bool,
        curvature: Tensor | None = None,
    ) -> float:
        """Fit one set of weights, and return its loss."""
        before, afresh = ranker.flat_weights(pruned), first and not pruned
        base = torch.zeros_like(before) if afresh else before
        layout = Layout(self.agent, ranker, {kind.name for kind in kinds}, pruned, self.unit)
        effects = layout.from_scratch() if first else layout.adjustments(base, self.is_ample)
        curvature = loss.curvature(base) if curvature is None else curvature
        iterations = _ITERATIONS if first else _ADJUSTING_ITERATIONS[self.is_ample]
        strength = min(1.0, loss.counts_per_answer(base) / _MANY_COUNTS) ** 2 if afresh else 0.0
        slopes = layout.lasso(strength**2 * curvature) if afresh else layout.signs(base)
        weight, value = fit_weights(loss, base, effects, slopes, time, iterations, curvature)
        if afresh:
            weight = _drop_small(loss, weight, layout.sizes(weight), strength * _DROP_COST)
            weight = weight.lerp(before, layout.by_source(_INITIAL_SHARE, _INITIAL_SHARE_IF_BARE))
        stop_if_abandoned()  # the user may be working with the model by now
        ranker.set_flat_weights(pruned, weight)
        return value


def _ruled(ranker: Ranker, kinds: Sequence[Kind]) -> Tensor:
    """``[rows, width]``: the counts of these kinds that pruned ranking weighs."""
    used = torch.zeros_like(ranker.scale[..., 0], dtype=torch.bool)
    for kind in kinds:
        if isinstance(kind, CountEvidence):
            used[:, ranker.columns[kind.name]] = kind.in_use(True)
    return used


def _outside_fold(fold: int, part: Examples) -> Tensor:
    return (part.fold != fold)[part.query]


def _copy(ranker: Ranker) -> Ranker:
    return copy.deepcopy(ranker, {id(kind): kind for kind in ranker.kinds})


def _drop_small(loss: SoftmaxLoss, weight: Tensor, size: Tensor, cost: float) -> Tensor:
    """Zero as many of the smallest weights as costs next to nothing, for shorter explanations."""
    best, limit = weight, (1 + cost) * float(loss(weight)[0])
    for threshold in _THRESHOLDS:
        trial = weight.masked_fill(size < threshold, 0)
        if distributed.agree(float(loss(trial)[0]) > limit):
            break
        best = trial
    return best
