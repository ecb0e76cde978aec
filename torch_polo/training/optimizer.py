"""Adam that touches only the rows that a step has used, and Muon for short runs."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from torch_polo import distributed
from torch_polo.nn.node_table import node_tables
from torch_polo.ops.orthogonalise import orthogonalise
from torch_polo.ops.rows import adam_rows, sum_rows

_BETA1, _BETA2, _EPS = 0.9, 0.999, 1e-8  # the defaults of Kingma and Ba (2015)
# For a run of about a hundred steps. They were chosen by the walker's likelihood on the validation
# edges of WN18RR, fb_50 and nell_v3, which Adam takes about twice the steps to reach.
_SHORT_BETAS, _MOMENTUM = (0.7, 0.95), 0.8
_MATRIX_RATE, _VECTOR_RATE = 0.4, 5.0  # of the layers and of the relations, over the learning rate


class Optimizer:
    """Clips the gradient and takes a step. The processes' gradients are added up first.

    Args:
        module: What is trained.
        short: Tune for a short run. The matrices of the module's layers then follow Muon, and the
            module's own parameters, which hold a vector for each relation, get a higher rate.
    """

    def __init__(self, module: nn.Module, short: bool = False) -> None:
        self.short = short
        tables = node_tables(module)
        self.parameters = {n: p for n, p in module.named_parameters() if p.requires_grad}
        self.tables = {n: t for n, p in self.parameters.items() for t in tables if t.weight is p}
        self.moments = {n: p.new_zeros(2, *p.shape) for n, p in self.parameters.items()}
        self._gradients: dict[str, tuple[Tensor, Tensor]] = {}

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Run the forward and backward passes in this."""
        for parameter in self.parameters.values():
            parameter.grad = None
        for table in self.tables.values():
            table.take()
            table.collecting = True
        try:
            yield
        finally:
            for table in self.tables.values():
                table.collecting = False

    def gradient_norm(self) -> float:
        """Gather the gradient of the last backward pass."""
        dense = {n: p for n, p in self.parameters.items() if n not in self.tables}
        grads = [torch.zeros_like(p) if p.grad is None else p.grad for p in dense.values()]
        distributed.add_up(*grads)
        for (name, parameter), grad in zip(dense.items(), grads):
            rows = torch.atleast_2d(grad)
            self._gradients[name] = torch.arange(len(rows), device=rows.device), rows
            parameter.grad = None
        for name, table in self.tables.items():
            ids, rows = sum_rows(*table.take(), len(table.weight))
            if distributed.world()[1] > 1:
                shares = distributed.gather_rows(ids), distributed.gather_rows(rows)
                ids, rows = sum_rows(*shares, len(table.weight))
            self._gradients[name] = ids, rows
        flat = [rows.reshape(-1) for _, rows in self._gradients.values()]
        return math.sqrt(float(sum(values.dot(values) for values in flat)))

    @torch.no_grad()
    def update(self, step: int, learning_rate: float, scale: float) -> None:
        """Take step number ``step``, from 1, along ``scale`` times that gradient."""
        beta1, beta2 = _SHORT_BETAS if self.short else (_BETA1, _BETA2)
        size = learning_rate * math.sqrt(1 - beta2**step) / (1 - beta1**step)
        matrices, directions = [], []
        for name, (ids, rows) in self._gradients.items():
            weight, moments = self.parameters[name].detach(), self.moments[name]
            in_layer = "." in name
            if self.short and in_layer and weight.dim() == 2 and name not in self.tables:
                grad = rows * scale
                matrices.append(weight)
                directions.append(grad.lerp_(moments[0].lerp_(grad, 1 - _MOMENTUM), _MOMENTUM))
            else:
                own = size * (_VECTOR_RATE if self.short and not in_layer else 1)
                tables = torch.atleast_2d(weight, *moments)
                adam_rows(*tables, ids, rows, scale, own, beta1, beta2, _EPS)
        for weight, change in zip(matrices, orthogonalise(directions)):
            weight.sub_(change, alpha=_MATRIX_RATE * learning_rate * max(weight.shape) ** 0.5)
        self._gradients.clear()
