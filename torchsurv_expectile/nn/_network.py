"""The network that ``NeuralAFT`` trains and stores."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._errors import InputError
from ._heads import NonCrossingHead


def mlp(in_features: int, hidden: Sequence[int], dropout: float) -> nn.Sequential:
    """A multilayer perceptron with no batch statistics, so that any batch size works."""
    layers: list[nn.Module] = []
    for width in hidden:
        layers += [nn.Linear(in_features, width), nn.SiLU(), nn.Dropout(dropout)]
        in_features = width
    return nn.Sequential(*layers)


def output_width(encoder: nn.Module, example: Any) -> int:
    modes = [(module, module.training) for module in encoder.modules()]
    with torch.no_grad():
        features = encoder.eval()(example)
    for module, training in modes:
        module.training = training
    if not isinstance(features, Tensor) or features.ndim != 2:
        got = tuple(features.shape) if isinstance(features, Tensor) else type(features).__name__
        raise InputError(
            f"encoder must return one tensor of shape (rows, features); got {got}. End it with "
            "pooling or nn.Flatten()."
        )
    return features.shape[1]


class AFTNetwork(nn.Module):
    """An encoder and a non-crossing head, whose output is rescaled to log times of shape (n, k)."""

    location: Tensor
    scale: Tensor

    def __init__(self, encoder: nn.Module, width: int, levels: Sequence[float]) -> None:
        super().__init__()
        self.encoder = encoder
        self.head = NonCrossingHead(width, tau=levels)
        self.register_buffer("location", torch.zeros(()))
        self.register_buffer("scale", torch.ones(()))

    def forward(self, x: Any) -> Tensor:
        return self.location + self.scale * self.head(self.encoder(x))
