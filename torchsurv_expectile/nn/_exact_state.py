"""A module's float64 tables, whose sizes are those of a cohort."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._tensors import exact_device


class ExactState(nn.Module):
    """Tables hold float64 values as int64 bit patterns.

    ``module.half()`` casts every floating buffer, which would merge distinct times, and MPS cannot
    hold float64 at all. A table that changes in training is saved and moved like a buffer, but is
    not one: weight averaging and DDP take a buffer's size as fixed.
    """

    _changing: tuple[str, ...] = ()

    def _add_buffers(self, *names: str) -> None:
        for name in names:
            self.register_buffer(name, torch.zeros(0, dtype=torch.int64))

    def _add_changing(self, *names: str) -> None:
        self._changing = names
        for name in names:
            setattr(self, name, torch.zeros(0, dtype=torch.int64))

    def _store(self, name: str, values: Tensor) -> None:
        setattr(self, name, values.contiguous().view(torch.int64))

    def _stored(self, name: str, device: torch.device) -> Tensor:
        return getattr(self, name).to(exact_device(device)).view(torch.float64)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for name in self._changing:
            setattr(self, name, fn(getattr(self, name)))
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + name: getattr(self, name) for name in self._changing})

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        # A buffer's length is the cohort's, which a new module does not know yet.
        for name, buffer in list(self.named_buffers(recurse=False)):
            if prefix + name in state_dict:
                setattr(self, name, buffer.new_empty(state_dict[prefix + name].shape))
        for name in self._changing:
            table = state_dict.pop(prefix + name, None)
            if table is not None:
                setattr(self, name, table.to(getattr(self, name).device, copy=True))
        super()._load_from_state_dict(state_dict, prefix, *args)
