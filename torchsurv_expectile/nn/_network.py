"""The parts of the networks that ``NeuralAFT`` trains, and ways to run and copy one."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.utils import prune

from .._errors import InputError
from .._tensors import back_to

_M = TypeVar("_M", bound=nn.Module)


def in_dtype(x: Any, dtype: torch.dtype) -> Any:
    """A floating tensor in the network's type. Token ids and other inputs pass unchanged."""
    return x.to(dtype) if isinstance(x, Tensor) and x.is_floating_point() else x


def mlp(in_features: int, hidden: Sequence[int], dropout: float) -> nn.Sequential:
    """A multilayer perceptron with no batch statistics, so that any batch size works."""
    layers: list[nn.Module] = []
    for width in hidden:
        layers += [nn.Linear(in_features, width), nn.SiLU(), nn.Dropout(dropout)]
        in_features = width
    return nn.Sequential(*layers)


@contextmanager
def evaluating(network: nn.Module) -> Iterator[None]:
    """Eval mode without gradients. Afterwards each part, frozen or not, is as it was."""
    modes = [(module, module.training) for module in network.modules()]
    network.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for module, training in modes:
            module.training = training


@contextmanager
def tolerating_one_row(network: nn.Module, rows: int) -> Iterator[None]:
    """One row has no batch statistics, so batch normalisation uses its running ones for it."""
    modules = network.modules() if rows == 1 else ()
    norms = [module for module in modules if isinstance(module, _BatchNorm) and module.training]
    for norm in norms:
        norm.eval()
    try:
        yield
    finally:
        for norm in norms:
            norm.train()


def output_width(encoder: nn.Module, example: Any) -> int:
    with evaluating(encoder):
        features = encoder(example)
    if not isinstance(features, Tensor) or features.ndim != 2:
        got = tuple(features.shape) if isinstance(features, Tensor) else type(features).__name__
        raise InputError(
            f"encoder must return one tensor of shape (rows, features); got {got}. End it with "
            "pooling or nn.Flatten()."
        )
    return features.shape[1]


class Standardize(nn.Module):
    """(x − shift) / scale, in the input's own precision.

    The shift is the sum of two float32 parts. That centres a float64 feature near 1e9 without
    loss, and needs no float64 buffer, which MPS cannot hold.
    """

    shift: Tensor
    scale: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.register_buffer("shift", torch.zeros(2, width, dtype=torch.float32))
        self.register_buffer("scale", torch.ones(width, dtype=torch.float32))

    def set(self, shift: Tensor, scale: Tensor) -> None:
        coarse = shift.float()
        fine = (shift - coarse).float()
        self.shift.copy_(torch.stack([coarse, fine]))
        self.scale.copy_(scale.float())

    def forward(self, x: Tensor) -> Tensor:
        if not x.is_floating_point():
            x = x.to(self.scale.dtype)
        if x.device == self.scale.device:
            return (x - self.shift[0]).sub_(self.shift[1]).div_(self.scale)
        # For a device without float64, rows are centred on the CPU and only then sent there.
        coarse, fine = self.shift.to(x.device)
        standardised = (x - coarse).sub_(fine).div_(self.scale.to(x.device))
        return back_to(standardised, self.scale.device)


class Members(nn.Module):
    """Encoders side by side. A linear layer on their output is the mean of one layer for each."""

    def __init__(self, encoders: Sequence[nn.Module]) -> None:
        super().__init__()
        self.members = nn.ModuleList(encoders)

    def forward(self, x: Any) -> Tensor:
        return torch.cat([member(x) for member in self.members], dim=1) / len(self.members)

    def apart(self, x: Any) -> Tensor:
        """The rows once for each member, so that the same layer gives each one's own output."""
        return torch.block_diag(*(member(x) for member in self.members))


def plain_copy(network: _M) -> _M:
    """A copy in which any pruning is permanent. A pruned layer cannot be copied as it is."""
    # deepcopy refuses a tensor that was computed from others, unless its memo has a copy already.
    memo = {}
    for module in network.modules():
        for value in vars(module).values():
            if isinstance(value, Tensor) and not value.is_leaf:
                memo[id(value)] = value.detach()
    copied = copy.deepcopy(network, memo)
    for module in copied.modules():
        for name, _ in list(module.named_buffers(recurse=False)):
            stem = name.removesuffix("_mask")
            if stem != name and hasattr(module, f"{stem}_orig"):
                prune.remove(module, stem)
    return copied
