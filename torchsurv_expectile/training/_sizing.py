"""A network for a cohort: its layers' sizes, and whether its scaling suits the rows."""

from typing import Any

import torch
from torch import Tensor, nn

from .._errors import InputError
from ..nn._aft_network import Network, Shape, network_for
from ..nn._inputs import form_of
from ..nn._network import in_dtype, output_width
from ._cohorts import TrainingCohort

# With several seeds, a head's weights start with this standard deviation over √(its inputs).
_HEAD_DEVIATION = 0.3
# Two scalings are the same if they differ by at most this many standard deviations.
_SAME_SCALE = 1e-4


def feature_count(
    cohort: TrainingCohort, example: Any, encoder: nn.Module | None, options: dict[str, Any]
) -> int:
    """The number of columns in ``example``, some rows of x, if they are a table's; or else 0."""
    is_matrix = isinstance(example, Tensor) and example.ndim == 2
    if is_matrix and not example.shape[1]:
        raise InputError("A network needs a feature to use. Without any, use LinearAFT.")
    if encoder is None:
        if not is_matrix:
            raise InputError("The built-in MLP takes x of shape (rows, features). Pass an encoder.")
        return example.shape[1]
    # For a user's encoder, a loader's rows may be tokens or sequences of any length.
    return example.shape[1] if is_matrix and (cohort.is_table or options.get("lam")) else 0


def new_network(
    encoder: nn.Module | None,
    width: int,
    example: Any,
    options: dict[str, Any],
    has_competing: bool,
) -> Network:
    """An untrained network for rows like ``example``, whose ``feature_count`` is ``width``."""
    if encoder is None:
        encoded = options["hidden"][-1] if options["hidden"] else width
        return network_for(None, Shape(width, encoded, "tensor", has_competing), options)
    encoded = output_width(encoder.cpu().float(), in_dtype(example, torch.float32))
    scaled = width if width and example.is_floating_point() else None
    network = network_for(encoder, Shape(scaled, encoded, form_of(example), has_competing), options)
    if network.seeds > 1:  # copies of one encoder would otherwise stay alike
        nn.init.normal_(network.last_weight, std=_HEAD_DEVIATION / encoded**0.5)
    return network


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


def has_other_scale(network: Network, cohort: TrainingCohort) -> bool:
    """Whether the cohort's means and deviations are not those that the network scales by."""
    standardize = network.standardize
    if standardize is None:
        return False
    design = cohort.scaling(len(standardize.scale))
    shift = standardize.shift.cpu().double().sum(0)
    scale = standardize.scale.cpu().double()
    gaps = torch.stack([design.shift, design.scale]).cpu() - torch.stack([shift, scale])
    return bool((gaps.abs() > _SAME_SCALE * scale).any())
