"""ComplEx's training loss. Its gradient is written out, which takes half of autograd's time."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_polo.nn.complex import multiply
from torch_polo.ops.complex_gradient import complex_gradient
from torch_polo.ops.first_order import first_order
from torch_polo.ops.matrix_product import outruns_blas
from torch_polo.ops.precision import without_autocast


class Task(NamedTuple):
    """What a step asks of ``n`` queries, with ``m`` sampled rivals."""

    log_chance: Tensor  # [m]: of each rival to be in the sample
    repeat: Tensor  # [n]: the answer's place among the rivals, or -1
    label: Tensor  # [p]: for the first p queries, the row of their relation in `relations`
    relation_weight: float
    n3_weight: float


def complex_loss(
    source: Tensor, relation: Tensor, answer: Tensor, rivals: Tensor, relations: Tensor, task: Task
) -> Tensor:
    """The mean over the queries of three terms. Vectors are laid out as :class:`ComplEx` says.

    With ``q = source ∘ relation``, and ``·`` the real inner product::

        log(1 + Σ_c exp(q · c - q · answer) / chance_c)      over the rivals c but the answer
        + relation_weight · the cross-entropy of (conj(source) ∘ answer) · r over the relations r
        + n3_weight · Σ (|source|³ + |relation|³ + |answer|³)

    These are a sampled softmax with the logQ correction, relation prediction (Chen et al. 2021),
    and the N3 regulariser (Lacroix et al. 2018).
    """
    with without_autocast(source.device):
        return _Loss.apply(source, relation, answer, rivals, relations, task)


class _Loss(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *args: Any) -> Tensor:
        *vectors, task = args
        ctx.save_for_backward(*vectors)
        if outruns_blas(vectors[0]):
            loss, *ctx.grads = complex_gradient(vectors, *task)
        else:
            loss, *ctx.grads = _with_gradient(*args)
        return loss

    @staticmethod
    @first_order
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return *(ctx.grads if grad == 1 else (part * grad for part in ctx.grads)), None


def _with_gradient(
    source: Tensor, relation: Tensor, answer: Tensor, rivals: Tensor, relations: Tensor, task: Task
) -> tuple[Tensor, ...]:
    count, asked = len(source), len(task.label)
    query = multiply(source, relation)
    logits = torch.addmm(-task.log_chance, query, rivals.T)  # [n, m]
    repeated = (task.repeat >= 0).nonzero()[:, 0]
    logits[repeated, task.repeat[repeated]] = -1e30
    own = (query * answer).sum(1, keepdim=True)
    peak = logits.amax(1, keepdim=True).maximum(own)
    # The floor keeps the products below clear of denormal numbers, which are slow.
    weight = logits.sub_(peak).clamp_(min=-40).exp_()
    total = weight.sum(1, keepdim=True) + (own - peak).exp()
    loss = (total.log() + peak - own).mean()
    # d loss / d logit is `weight · scale` for a rival, and `miss` for the answer.
    scale, miss = 1 / (count * total), ((own - peak).exp() / total - 1) / count
    by_query = (weight @ rivals).mul_(scale).addcmul_(answer, miss)
    by_rivals = weight.T @ (query * scale)
    by_source = multiply(relation, by_query, conjugate=True)
    by_relation = multiply(source, by_query, conjugate=True)
    by_answer = query.mul_(miss)

    pair = multiply(source[:asked], answer[:asked], conjugate=True)
    log_prob = (pair @ relations.T).log_softmax(1)  # [p, relations]
    row = torch.arange(asked, device=source.device)
    loss -= task.relation_weight * log_prob[row, task.label].mean()
    error = log_prob.clamp_(min=-40).exp_()
    error[row, task.label] -= 1
    error *= task.relation_weight / asked
    by_pair, by_relations = error @ relations, error.T @ pair
    by_source[:asked] += multiply(by_pair, answer[:asked], conjugate=True)
    by_answer[:asked] += multiply(source[:asked], by_pair)

    for vector, grad in (source, by_source), (relation, by_relation), (answer, by_answer):
        real, imaginary = vector.chunk(2, dim=1)
        squared = (real * real).addcmul_(imaginary, imaginary)
        modulus = squared.sqrt()
        loss += task.n3_weight / count * squared.flatten().dot(modulus.flatten())
        both = grad.view(count, 2, -1), vector.view(count, 2, -1)
        both[0].addcmul_(both[1], modulus[:, None], value=3 * task.n3_weight / count)
    return loss, by_source, by_relation, by_answer, by_rivals, by_relations
