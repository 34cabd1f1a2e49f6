"""Building ``NeuralAFT``'s network, whose size is known only from its data or its weights."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._errors import InputError
from ..nn._aft_network import Network, Shape, network_for
from ..nn._network import form_of, in_dtype, output_width
from ..options._fits import NetworkOptions
from ._cohorts import TrainingCohort

# With several seeds, a head's weights start with this standard deviation over √(its inputs).
_HEAD_DEVIATION = 0.3


class Inputs(NamedTuple):
    """What a cohort shows of the network that it needs."""

    example: Any
    """Some rows of x."""
    width: int
    """The number of features if x is a table, and else 0."""
    has_competing: bool


@dataclass
class NetworkBuilder:
    """It holds the user's encoder, if any, so that only the network registers its weights."""

    encoder: nn.Module | None

    def inputs_of(self, cohort: TrainingCohort, options: NetworkOptions) -> Inputs:
        example = cohort.example()
        is_matrix = isinstance(example, Tensor) and example.ndim == 2
        if is_matrix and not example.shape[1]:
            raise InputError("A network needs a feature to use. Without any, use LinearAFT.")
        if self.encoder is None and not is_matrix:
            raise InputError("The built-in MLP takes x of shape (rows, features). Pass an encoder.")
        # For a user's encoder, a loader's rows may be tokens or sequences of any length.
        is_table = is_matrix and (self.encoder is None or cohort.is_table or options.lam)
        return Inputs(example, example.shape[1] if is_table else 0, cohort.has_competing)

    def untrained(self, inputs: Inputs, options: NetworkOptions) -> Network:
        example, width, has_competing = inputs
        if self.encoder is None:
            encoded = options.hidden[-1] if options.hidden else width
            return self.of_shape(Shape(width, encoded, "tensor", has_competing), options)
        encoded = output_width(self.encoder.cpu().float(), in_dtype(example, torch.float32))
        scaled = width if width and example.is_floating_point() else None
        network = self.of_shape(Shape(scaled, encoded, form_of(example), has_competing), options)
        if network.seeds > 1:  # copies of one encoder would otherwise stay alike
            nn.init.normal_(network.last_weight, std=_HEAD_DEVIATION / encoded**0.5)
        return network

    def of_shape(self, shape: Shape, options: NetworkOptions) -> Network:
        return network_for(self.encoder, shape, options)


def shape_of_weights(weights: dict[str, Tensor], seeds: int) -> Shape | None:
    """The shape of the network with this ``state_dict``, or None if it has no head."""
    head = weights.get("head.weight", weights.get("head.linear.weight"))
    has_competing = "head.heads.0.weight" in weights
    head = weights["head.heads.0.weight"] if has_competing else head
    if head is None:
        return None
    scale = weights.get("standardize.scale")
    scaled = None if scale is None else len(scale)
    return Shape(scaled, head.shape[-1] // seeds, None, has_competing)
