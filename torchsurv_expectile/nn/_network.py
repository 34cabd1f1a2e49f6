"""The network that ``NeuralAFT`` trains and stores."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from .._errors import InputError
from ..censoring._levels import check_levels
from ._heads import NonCrossingHead


class Shape(NamedTuple):
    scaled: int | None
    """The number of features that are standardised, or None if the input is left as it is."""
    encoded: int
    """The width of the encoder's output."""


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
    norms = [m for m in network.modules() if isinstance(m, _BatchNorm)] if rows == 1 else []
    norms = [norm.eval() for norm in norms if norm.training]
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
        self.shift.copy_(torch.stack([coarse, (shift - coarse).float()]))
        self.scale.copy_(scale.float())

    def forward(self, x: Tensor) -> Tensor:
        x = x if x.is_floating_point() else x.to(self.scale.dtype)
        return (x - self.shift[0]).sub_(self.shift[1]).div_(self.scale)


class AFTNetwork(nn.Module):
    """Features in their original units to log times of shape (n,), or (n, k) for several levels."""

    location: Tensor
    scale: Tensor

    def __init__(self, encoder: nn.Module, shape: Shape, tau: float | Sequence[float]) -> None:
        super().__init__()
        levels, self._several = check_levels(tau)
        self.shape = shape
        self.standardize = None if shape.scaled is None else Standardize(shape.scaled)
        self.encoder = encoder
        self.head = NonCrossingHead(shape.encoded, tau=levels)
        self.register_buffer("location", torch.zeros(()))
        self.register_buffer("scale", torch.ones(()))

    def forward(self, x: Any) -> Tensor:
        if self.standardize is not None:
            x = self.standardize(x)
        out = self.location + self.scale * self.head(self.encoder(in_dtype(x, self.scale.dtype)))
        return out if self._several else out[:, 0]
