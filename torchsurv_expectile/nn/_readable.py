"""A result with a gradient that NumPy can still read.

Quantiles and restricted means had no gradient in the first three releases, so programs call
``numpy()`` on them outside ``no_grad``. A plain tensor with a gradient would refuse that.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

# These take the values alone.
_READERS = ("numpy", "__array__", "__format__", "__reduce_ex__", "__deepcopy__")


class _Readable(Tensor):
    @classmethod
    def __torch_function__(
        cls, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        with torch._C.DisableTorchFunctionSubclass():  # noqa: SLF001 - as torch's manual has it
            if func.__name__ in _READERS:
                return func(args[0].detach(), *args[1:], **kwargs or {})
            return tree_map_only(Tensor, readable, func(*args, **kwargs or {}))


def readable(values: Tensor) -> Tensor:
    is_plain = type(values) is Tensor and not torch.compiler.is_compiling()
    return values.as_subclass(_Readable) if values.requires_grad and is_plain else values
