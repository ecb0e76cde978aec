"""A device that computes on the CPU, and refuses what a GPU would refuse.

Importing this registers the device with torch for good, so it belongs in a process of its own.
"""

from functools import cache

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("simulated")
DEVICE, CPU, aten = torch.device("simulated", 0), torch.device("cpu"), torch.ops.aten
# Parameters keep their identity when they move, as they do on the way to a GPU.
torch.__future__.set_swap_module_params_on_conversion(True)
torch.autograd.set_multithreading_enabled(False)

_TAKE_HOST_INDICES = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_COPIES = {aten.copy_, aten._copy_from}
_FLOAT_ONLY = {aten.mm, aten.bmm, aten.addmm, aten.mv, aten.dot}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        layout = {} if host.is_sparse else {"strides": host.stride()}
        self = torch.Tensor._make_wrapper_subclass(
            cls, host.shape, dtype=host.dtype, device=DEVICE, **layout
        )
        self.host = host
        return self

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, value):
        torch.Tensor.data.__set__(self, value)
        self.host = value.host

    def data_ptr(self):
        return self.host.data_ptr()

    def tolist(self):
        return self.host.tolist()

    def numpy(self, *, force=False):
        if not force:
            refuse("numpy() needs a tensor on the CPU")
        return self.host.numpy()

    def __deepcopy__(self, memo):
        copy = memo[id(self)] = OnDevice(self.host.clone()).requires_grad_(self.requires_grad)
        vars(copy).update({name: v for name, v in vars(self).items() if name != "host"})
        return copy

    def __format__(self, spec):
        return format(self.host, spec)

    def __repr__(self):
        return f"OnDevice({self.host!r})"

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        if op.namespace == "torch_polo":
            return op._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *args)
        return _run(op, *args, **kwargs or {})


def refuse(message):
    raise RuntimeError(f"a GPU would refuse this: {message}")


@cache
def _about(op):
    """An operator's family, and whether it writes to an argument."""
    return op.overloadpacket, op._schema.is_mutable


def _map(change, value):
    """`pytree.tree_map` for what operators take and give, in a fraction of its time."""
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)([_map(change, v) for v in value])
    return change(value)


def _check(op, args, kwargs):
    family, writes = _about(op)
    if family in _COPIES:
        return
    if family in _FLOAT_ONLY and not args[-1].is_floating_point():
        refuse(f"{op} on integers")
    is_weighted_count = family is aten.bincount and len(args) > 1 and args[1] is not None
    if is_weighted_count and torch.are_deterministic_algorithms_enabled():
        refuse("a weighted bincount in deterministic mode")
    if family in _TAKE_HOST_INDICES:
        args = args[0], *args[2:]

    def check(value):
        if isinstance(value, OnDevice | int | float):
            return
        if isinstance(value, torch.Generator):
            refuse(f"{op} with a CPU generator")
        if isinstance(value, torch.Tensor) and (value.dim() or (writes and value is args[0])):
            refuse(f"{op} with tensors on both the CPU and the device")

    _map(check, (*args, *kwargs.values()))


def _run(op, *args, **kwargs):
    _check(op, args, kwargs)
    given, (_, writes) = {}, _about(op)

    def unwrap(value):
        if isinstance(value, torch.Tensor):
            host = getattr(value, "host", value)
            given[id(host)] = value
            return host
        return CPU if isinstance(value, torch.device) else value

    def wrap(value):
        if not isinstance(value, torch.Tensor):
            return value
        return given[id(value)] if writes else OnDevice(value)

    result = op(*_map(unwrap, args), **{name: _map(unwrap, v) for name, v in kwargs.items()})
    return result if kwargs.get("device") == CPU else _map(wrap, result)


def _copy_from(source, target, non_blocking=False):
    getattr(target, "host", target).copy_(getattr(source, "host", source))
    return target


# Calls that have no tensor on the device among their arguments.
_library = torch.library.Library("aten", "IMPL")
_library.impl("_copy_from", _copy_from, "PrivateUse1")
for _op in (
    aten.empty.memory_format,
    aten.empty_strided.default,
    aten.arange.default,
    aten.arange.start,
    aten.arange.start_step,
    aten.eye.default,
):
    _library.impl(_op, lambda *a, op=_op, **k: _run(op, *a, **k), "PrivateUse1")
