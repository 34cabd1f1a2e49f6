"""A second device on a machine with none: tensors that say "meta", and hold values on the CPU.

Like MPS it has no float64, and like any GPU it does not mix with the CPU.
"""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE, aten = torch.device("meta"), torch.ops.aten


class Held(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        assert values.dtype != torch.float64, "float64 on a device without it"
        layout = {"strides": values.stride(), "dtype": values.dtype, "device": DEVICE}
        held = torch.Tensor._make_wrapper_subclass(cls, values.shape, **layout)
        held.values = values
        return held

    def new_tensor(self, values):  # torch's own does not pass through the dispatcher
        return Held(self.values.new_tensor(values))

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _run(operation, args, kwargs or {})


def _run(operation, args, kwargs):
    tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
    is_there = any(isinstance(t, Held) for t in tensors)
    if is_there and operation not in (aten.copy_.default, aten.index.Tensor):
        assert all(isinstance(t, Held) for t in tensors if t.ndim), f"{operation} mixes devices"
    if kwargs.get("device") is not None:
        is_there, kwargs = kwargs["device"] == DEVICE, kwargs | {"device": torch.device("cpu")}
    plain, options = tree_map_only(Held, lambda t: t.values, (args, kwargs))
    out = operation(*plain, **options)
    name = operation.overloadpacket.__name__
    if name.endswith("_") and not name.startswith("__"):  # in place, unlike __rshift__
        return args[0]
    return tree_map_only(torch.Tensor, Held, out) if is_there else out


class SecondDevice(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return _run(operation, args, kwargs or {})
