"""The parts of the networks that ``NeuralAFT`` trains, and how their input is found in a batch."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Literal, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.functional import pad
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.utils import prune
from torch.utils._pytree import tree_leaves, tree_map_only

from .._errors import InputError
from .._tensors import as_vector, back_to, count_below, exact_device, weighted_quantiles
from ..censoring._outcome import Outcome
from ..options._fits import Transform

_M = TypeVar("_M", bound=nn.Module)
Form = Literal["tensor", "list", "other"]
OUTCOME_KEYS = ("event", "time", "weight", "weights", "case_weights", "entry", "competing", "upper")
# These columns of an outcome follow x in a batch. Any others come after them, in a dict.
IN_ORDER = ("event", "time", "weights")
_RENAMED = {"weight": "weights"}
# A curve's knots are the quantiles at evenly spaced normal scores, up to this far from 0.
_KNOTS, _MOST_SCORE = 65, 3.2
_LEAST_SKEWNESS = 1.0
_POWERS = [k / 8 for k in range(-8, 8)]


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


def form_of(x: Any) -> Form:
    if isinstance(x, Tensor):
        return "tensor"
    return "list" if isinstance(x, list | tuple) else "other"


def named_features(batch: Mapping[str, Any]) -> Any:
    """``x``; or else all that is not the outcome, which is unwrapped if it is one thing."""
    others = {name: part for name, part in batch.items() if name not in OUTCOME_KEYS}
    if "x" in others:
        return others["x"]
    return next(iter(others.values())) if len(others) == 1 else others


def features_in(batch: Any, form: Form | None) -> Any:
    """From a batch with or without its outcome, for a network that was trained on this form."""
    if isinstance(batch, Mapping):
        is_wrapped = form in ("tensor", "list") or isinstance(batch.get("x"), Mapping)
        has_outcome = "event" in batch and "time" in batch
        return named_features(batch) if is_wrapped or has_outcome else batch
    if not isinstance(batch, list | tuple):
        return batch
    is_input_itself = form == "list" and form_of(batch[0]) != "list"
    return batch if is_input_itself else batch[0]


def device_of(x: Any) -> torch.device | None:
    """The device of the first tensor in an input, however deeply it is nested."""
    parts = tree_leaves(dict(x) if isinstance(x, Mapping) else x)
    return next((part.device for part in parts if isinstance(part, Tensor)), None)


def placed(values: Tensor, device: torch.device) -> Tensor:
    """The tensor on the device, unless it is float64 and the device has none."""
    return values.to(exact_device(device) if values.dtype == torch.float64 else device)


def all_placed(x: Any, device: torch.device) -> Any:
    """``placed`` for each tensor in an input, however deeply it is nested."""
    return tree_map_only(Tensor, lambda part: placed(part, device), x)


def unpack(batch: Any) -> tuple[Any, Outcome]:
    """A batch's features, and its outcome with unchecked values."""
    if isinstance(batch, Mapping) and {"event", "time"} <= batch.keys():
        named = {_RENAMED.get(key, key): batch[key] for key in OUTCOME_KEYS if key in batch}
        return named_features(batch), _outcome_of(named)
    parts = list(batch) if isinstance(batch, tuple | list) else []
    ends_with_dict = len(parts) > 3 and isinstance(parts[-1], Mapping)
    others = parts.pop() if ends_with_dict else {}
    if len(parts) not in (3, 4):
        raise InputError(
            "A batch must be (x, event, time) or (x, event, time, weight), or a dict with the "
            "keys x, event and time."
        )
    x, *in_order = parts
    columns = dict(zip(IN_ORDER, in_order, strict=False))
    return x, _outcome_of(columns | dict(others))


def _outcome_of(columns: dict[str, Any]) -> Outcome:
    given = {name: values for name, values in columns.items() if values is not None}
    augmented = {"weights": given.pop("weights")} if is_augmented(given.get("weights")) else {}
    return Outcome(**{name: as_vector(name, values) for name, values in given.items()} | augmented)


def is_augmented(weight: Any) -> bool:
    """Whether a batch's weights are the augmented loss's, which come with their times."""
    return isinstance(weight, Tensor) and weight.ndim == 3


class Unskew(nn.Module):
    """Each skewed feature goes through a rising curve that is straight between its knots.

    "rank" gives the normal score of a value's rank, and is level beyond the training rows' range.
    "power" is Box and Cox's transform with the least skewness; it keeps rising in the long tail.
    """

    is_skewed: Tensor
    knots: Tensor
    """Shape (p, knots), like ``values``."""
    values: Tensor
    limits: Tensor
    """Shape (2, p): beyond these the curve is level."""

    def __init__(self, width: int, kind: Transform) -> None:
        super().__init__()
        self._kind = kind
        self.register_buffer("is_skewed", torch.zeros(width))
        self.register_buffer("knots", torch.zeros(width, _KNOTS))
        self.register_buffer("values", torch.zeros(width, _KNOTS))
        self.register_buffer("limits", torch.zeros(2, width))

    def learn(self, x: Tensor, weight: Tensor) -> None:
        """Learn the curves from training rows, (n, p) in float64, and their case weights."""
        share = weight / weight.sum()
        scores = torch.linspace(-_MOST_SCORE, _MOST_SCORE, _KNOTS, device="cpu")
        quantiles = weighted_quantiles(x, weight, torch.special.ndtr(scores).tolist())
        skewness = _skewness(x, share)
        for j in (skewness.abs() > _LEAST_SKEWNESS).nonzero()[:, 0].tolist():
            knots = quantiles[:, j].float().unique().double()
            if len(knots) > 2:  # a flag stays as it is
                self._set(j, x[:, j], share, knots, sign=float(skewness[j].sign()))

    def _set(self, j: int, column: Tensor, share: Tensor, knots: Tensor, sign: float) -> None:
        limits = knots[[0, -1]]
        if self._kind == "rank":
            values = _normal_scores(column, share, knots)
        else:
            values = sign * _box_cox(sign * column, share, sign * knots)
            limits[int(sign > 0)] = sign * 1e30
        inner = interpolated(column.clamp(*limits)[None], knots[None], values[None])[0]
        mean = share.dot(inner)
        values = (values - mean) / share.dot((inner - mean).square()).sqrt()
        # Ties leave fewer knots. The line of the first cell goes on to make up the rest.
        steps = torch.arange(_KNOTS - len(knots), 0, -1, device=knots.device)
        for buffer, points in ((self.knots, knots), (self.values, values)):
            before = points[0] - steps * (points[1] - points[0])
            buffer[j] = torch.cat([before, points]).float().to(buffer.device)
        self.limits[:, j] = limits.float().to(self.limits.device)
        self.is_skewed[j] = 1

    def forward(self, x: Tensor) -> Tensor:
        x = x.to(self.knots.dtype)
        limited = x.maximum(self.limits[0]).minimum(self.limits[1])
        curved = interpolated(limited.T, self.knots, self.values).T
        return torch.where(self.is_skewed > 0.5, curved, x)


def interpolated(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Shape (p, n), from ``x`` of that shape. The outer cells' lines go on."""
    high = count_below(knots, x).clamp(1, knots.shape[1] - 1)
    start, end = knots.gather(1, high - 1), knots.gather(1, high)
    through = (x - start) / (end - start).clamp_min(1e-30)
    return torch.lerp(values.gather(1, high - 1), values.gather(1, high), through)


def _skewness(x: Tensor, share: Tensor) -> Tensor:
    centred = x - share @ x
    return (share @ centred**3 / (share @ centred**2) ** 1.5).nan_to_num(0)


def _normal_scores(column: Tensor, share: Tensor, knots: Tensor) -> Tensor:
    """Φ⁻¹ of each knot's rank, which for a tie is its middle."""
    ascending, order = column.float().double().sort()
    reached = pad(share[order].cumsum(0), (1, 0))
    below = reached[torch.searchsorted(ascending, knots)]
    up_to = reached[torch.searchsorted(ascending, knots, right=True)]
    return torch.special.ndtri(((below + up_to) / 2).clamp(1e-6, 1 - 1e-6))


def _box_cox(column: Tensor, share: Tensor, knots: Tensor) -> Tensor:
    """(uᵖ − 1) / p at the knots, for the least skewed p.

    u is the distance from the lowest knot over the median such distance, plus a tenth.
    """
    lowest = knots.min()
    distance = (column - lowest).clamp_min(0)
    unit = distance[distance > 0].median()
    powers = column.new_tensor(_POWERS)

    def transformed(distances: Tensor) -> Tensor:
        logs = (distances / unit + 0.1).log()[:, None]
        return torch.where(powers == 0, logs, (powers * logs).expm1() / powers)

    best = _skewness(transformed(distance), share).abs().argmin()
    return transformed(knots - lowest)[:, best]
