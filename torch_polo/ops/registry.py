"""Registers an operator with ``torch.library`` and routes its calls to a back end."""

from ast import literal_eval
from collections.abc import Callable
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from torch_polo.ops.backends import kernels
from torch_polo.ops.csr import CSR, as_csr, derived

Function = Callable[..., Any]

# Each operator's PyTorch form, by name.
REFERENCES: dict[str, Function] = {}

# Searches and counts, whose PyTorch forms list every path. The CPU kernels serve all devices.
ON_HOST = frozenset(
    {
        "best_constant_rules",
        "build_csr",
        "constant_evidence",
        "count_paths",
        "count_rule_paths",
        "expand_guided",
        "expand_merged",
        "mine_constants",
        "mine_metapaths",
        "node_flow",
        "sum_endpoints",
        "swap_edges",
    }
)
_CPU = torch.device("cpu")


def define(schema: str, *, check: Function, reference: Function, fake: Function) -> Function:
    """Define ``torch.ops.torch_polo.<name>``, whose kernel has the same name and arguments.

    The three functions take the operator's arguments, except that a leading ``Tensor[] csr``
    reaches them as a :class:`CSR`.

    Args:
        schema: The operator's signature. A default value must be a Python literal.
        check: Raises on arguments that the kernel could not take.
        reference: The PyTorch form.
        fake: Makes empty results of the right shapes, for tracing.
    """
    name, signature = schema.split("(", 1)
    takes_graph = signature.startswith("Tensor[] csr")
    parameters = signature.split(") ->")[0].split(", ")

    def with_defaults(args: tuple[Any, ...]) -> tuple[Any, ...]:
        # torch leaves out trailing arguments that equal their defaults.
        return *args, *(literal_eval(left.split("=")[1]) for left in parameters[len(args) :])

    def run(*args: Any) -> Any:
        args = with_defaults(args)
        if takes_graph:
            args = (as_csr(args[0]), *args[1:])
        check(*args)
        device = _device(name, args)
        module = kernels()
        if module is None:
            return reference(*args)
        if device.type == "cpu":
            return _run_compiled(module, name, args)
        if name in ON_HOST:
            return move(_run_compiled(module, name, move(args, _CPU)), device)
        # Imported late, since it builds on operators that this function defines.
        from torch_polo.ops.cuda.selection import kernel_for

        return (kernel_for(name, device) or reference)(*args)

    def trace(*args: Any) -> Any:
        args = with_defaults(args)
        return fake(CSR(*args[0]), *args[1:]) if takes_graph else fake(*args)

    REFERENCES[name] = reference
    torch.library.define(f"torch_polo::{name}", f"({signature}")
    torch.library.impl(f"torch_polo::{name}", "CompositeExplicitAutograd", run)
    torch.library.register_fake(f"torch_polo::{name}", trace)
    return getattr(torch.ops.torch_polo, name).default


def unknown_size() -> Any:
    """A size that depends on the data, for use in a ``fake`` function."""
    return torch.library.get_ctx().new_dynamic_size()


def move(value: Any, device: torch.device) -> Any:
    """An operator's arguments or results on a device. A graph is copied once, and the copy kept."""
    if isinstance(value, Tensor):
        return value.to(device)
    if isinstance(value, CSR):
        if value.col.device == device:
            return value
        cache, key = derived(value), f"copy on {device}"
        if key not in cache:
            cache[key] = value.to(device)
        return cache[key]
    if isinstance(value, list | tuple):
        return type(value)(move(item, device) for item in value)
    return value


def _run_compiled(module: ModuleType, name: str, args: tuple[Any, ...]) -> Any:
    module.set_num_threads(torch.get_num_threads())
    arrays = getattr(module, name)(*(_native(module, arg) for arg in args))
    results = tuple(map(torch.from_numpy, arrays))
    return results if len(results) > 1 else next(iter(results), None)


def _device(name: str, args: tuple[Any, ...]) -> torch.device:
    flat = (item for arg in args for item in (arg if isinstance(arg, list | tuple) else [arg]))
    devices = {item.device for item in flat if isinstance(item, Tensor)}
    if len(devices) > 1:
        raise ValueError(f"{name} got tensors on several devices: {sorted(map(str, devices))}")
    return devices.pop()


def _native(module: ModuleType, value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.detach().contiguous().numpy()
    if isinstance(value, CSR):
        cache = derived(value)
        if "cpu" not in cache:
            cache["cpu"] = module.Graph(*(_native(module, tensor) for tensor in value))
        return cache["cpu"]
    if isinstance(value, list):
        return [_native(module, item) for item in value]
    return value
