"""The training loop that every stage shares."""

import math
import time
from typing import Any

import torch
from torch import Tensor

from torch_polo import distributed
from torch_polo.training.checkpoint import Checkpoint
from torch_polo.training.optimizer import Optimizer
from torch_polo.training.run import Allowance, Record, Run
from torch_polo.training.stage import Progress, Stage

# Under a time limit, one validation takes at most this share of a stage's time. Its cost is judged
# from a few queries.
_VALIDATION_SHARE = 0.08
_PROBE_QUERIES = 8
# A stage that has converged goes on to this multiple of its steps, while its rate falls to zero.
_COOLED = 1.2


class Loop:
    """Trains one stage. After :meth:`train`, however it ends, the module has its best weights."""

    def __init__(self, stage: Stage, run: Run, checkpoint: Checkpoint) -> None:
        self.stage, self.run, self.checkpoint, self.val = stage, run, checkpoint, stage.val
        self.progress = progress = checkpoint.stages.setdefault(stage.name, Progress())
        self.optimizer = Optimizer(stage.module, stage.short)
        self.weights = {name: p.detach() for name, p in self.optimizer.parameters.items()}
        self.consistent = True  # whether `progress` describes a point between two steps
        self._epoch: tuple[int, Tensor] | None = None
        for group, live in ("now", self.weights), ("moments", self.optimizer.moments):
            for name, tensor in live.items():
                if f"{group}.{name}" in progress.tensors:
                    tensor.copy_(progress.tensors[f"{group}.{name}"])
                progress.tensors[f"{group}.{name}"] = tensor

    def best_weights(self) -> dict[str, Tensor]:
        """The best weights so far, or the current ones before the first validation."""
        return {n: self.progress.tensors.get(f"best.{n}", w) for n, w in self.weights.items()}

    def train(self) -> None:
        """Train until the steps, the time or the patience run out."""
        allowance = self.run.allowance(self.stage.time_share)
        stage, progress = self.stage, self.progress
        last = stage.steps if self.run.max_steps is None else min(stage.steps, self.run.max_steps)
        self.run.history.extend(progress.records)
        best = None
        try:
            total = last if stage.decay or last < stage.steps else None
            with self.run.bar(stage.name, total, "step", progress.step) as bar:
                self._steps(last, allowance, bar)
            self._save(insist=True)
            # A validation between the regular ones stays out of the checkpoint, so that a run that
            # is taken further ends as if it had never stopped.
            if progress.sums:
                score, record = self._validate()
                best = self.weights if score > progress.best_score - stage.slack else None
                self.run.report(record)
        except KeyboardInterrupt:
            if self.consistent:
                self._save(insist=True)
            raise
        finally:
            for name, weight in (best or self.best_weights()).items():
                progress.tensors[f"now.{name}"] = self.weights[name].clone()
                self.weights[name].copy_(weight)
            if self.checkpoint.file is None:
                progress.tensors.clear()

    def step(self, learning_rate: float) -> None:
        """Take one step of the optimiser."""
        stage, progress = self.stage, self.progress
        batch = self.batch(progress.step)
        own = distributed.own_share(batch)
        generator = self.run.generator(stage.name, progress.step, distributed.world()[0])
        with self.optimizer.collecting():
            queries = stage.queries.select(own if len(own) else batch)
            loss, figures = stage.loss(queries, generator)
            (loss * (len(own) / len(batch))).backward()
        norm = self.optimizer.gradient_norm()
        figures = {"loss": loss.detach(), **figures}
        values = torch.stack([value.float() for value in figures.values()]) * (
            len(own) / len(batch)
        )
        distributed.add_up(values)
        if not math.isfinite(norm) or not values[0].isfinite():
            raise FloatingPointError(self._divergence(float(values[0])))
        self.consistent = False
        progress.step += 1
        scale = min(1.0, stage.max_grad_norm / (norm + 1e-12))
        self.optimizer.update(progress.step, learning_rate, scale)
        for name, value in ("steps", 1.0), *zip(figures, values.tolist()):
            progress.sums[name] = progress.sums.get(name, 0.0) + value
        self.consistent = True

    def _save(self, insist: bool) -> None:
        self.checkpoint.save(self.stage.module, self.best_weights(), insist=insist)

    def _shorten_validation(self, allowance: Allowance) -> float:
        """Keep as many validation queries as there is time for. Returns the seconds they take."""
        if allowance.seconds == math.inf:
            return 0.0
        count, seconds = 0, 0.0
        budget = _VALIDATION_SHARE * max(allowance.seconds, 0.0)
        # A second, larger probe keeps the fixed cost of a call from passing for that of a query.
        for size in _PROBE_QUERIES, 8 * _PROBE_QUERIES:
            if count and (size * seconds > budget or self.val.size * seconds <= budget):
                break
            probe, started = self.val.select(slice(size)), time.monotonic()
            with torch.no_grad():
                self.stage.validate(probe)
            count, seconds = probe.size, (time.monotonic() - started) / probe.size + 1e-9
            seconds, budget = distributed.agree((seconds, budget))
        self.val = self.val.select(slice(max(count, int(budget / seconds))))
        return self.val.size * seconds

    def _steps(self, last: int, allowance: Allowance, bar: Any) -> None:
        stage, progress = self.stage, self.progress
        reserve = self._shorten_validation(allowance)  # seconds for the validation at the end
        while progress.stale < stage.patience:
            if progress.sums and progress.step % stage.validate_every == 0:
                started = time.monotonic()
                score, record = self._validate()
                reserve = time.monotonic() - started
                self._keep(score, record)
                bar.set_postfix(loss=record["loss"], val_mrr=record["val_mrr"], refresh=False)
                self.run.history.append(record)
                self._save(insist=False)
                if self.run.notify(record):
                    break
                continue
            used = allowance.used(reserve)
            end = min(stage.steps, math.ceil(_COOLED * progress.converged) or stage.steps)
            if progress.step >= min(last, end) or used >= 1:
                break
            # A decaying rate holds for the first half of the stage, then falls linearly to zero.
            share = min(1.0, 2 * (1 - max(used, progress.step / stage.steps)))
            if end < stage.steps:
                share *= (end - progress.step) / (end - progress.converged)
            self.step(stage.learning_rate * (share if stage.decay else 1.0))
            bar.update()

    def batch(self, step: int) -> Tensor:
        """The queries of a step. The batches of an epoch differ in size by at most one."""
        size = self.stage.queries.size
        count = -(-size // self.stage.batch_size)
        epoch, place = divmod(step, count)
        if self._epoch is None or self._epoch[0] != epoch:
            generator = self.run.generator(self.stage.name, "epoch", epoch)
            self._epoch = epoch, torch.randperm(size, generator=generator)
        return self._epoch[1][place * size // count : (place + 1) * size // count]

    def _validate(self) -> tuple[float, Record]:
        sums = dict(self.progress.sums)
        steps = sums.pop("steps")
        with torch.no_grad():
            score, figures = self.stage.validate(self.val)
        figures = {name: total / steps for name, total in sums.items()} | figures
        hits = figures.pop("rule_hits", 0.0)
        if figures.get("rule_share"):
            figures["rule_accuracy"] = hits / figures["rule_share"]
        where = {"stage": self.stage.name, "step": self.progress.step, "time": self.run.elapsed()}
        return score, where | figures

    def _keep(self, score: float, record: Record) -> None:
        progress = self.progress
        self.consistent = False
        progress.stale += 1
        tolerance = self.stage.tolerance
        if tolerance is not None and score < progress.best_score + tolerance:
            progress.converged = progress.converged or progress.step
        if score > progress.best_score - self.stage.slack:
            progress.tensors |= {f"best.{name}": w.clone() for name, w in self.weights.items()}
            progress.best_score, progress.stale = max(score, progress.best_score), 0
        progress.records.append(record)
        progress.sums = {}
        self.consistent = True

    def _divergence(self, loss: float) -> str:
        broken = [name for name, weight in self.weights.items() if not weight.isfinite().all()]
        cause = (
            f"its weight {broken[0]!r} holds NaN or infinity"
            if broken
            else "its scores overflowed; lower learning_rate, or scale any pretrained embeddings"
        )
        what = "gradient is not finite" if math.isfinite(loss) else f"loss is {loss}"
        return f"the {self.stage.name}'s {what} at step {self.progress.step + 1}: {cause}"
