"""A fitted network."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._errors import InputError
from .._tensors import exact_device
from ..nn._network import AFTNetwork, Shape, evaluating, mlp
from ._fit import Fit
from ._record import Record, Stored, prefixed, under
from ._text import cohort_text, training_text

_BATCH_VALUES = 2**19


class NeuralFit(Fit):
    """What ``NeuralAFT`` gives: its best weights, with the scaling and the residual curve."""

    _kind = "neural"

    def __init__(self, record: Record, network: AFTNetwork, training: dict[str, Any]) -> None:
        super().__init__(record)
        self._network, self._training = network.eval(), training

    @property
    def network(self) -> nn.Module:
        """A plain module from unscaled, encoded features to log times. It passes torch.export."""
        return self._network

    @property
    def history(self) -> list[dict[str, float | None]]:
        """Each epoch's ``train_loss`` and ``val_score``; the latter is None without validation."""
        return copy.deepcopy(self._training["history"])

    @property
    def best_epoch(self) -> int:
        """The position in ``history`` of the epoch whose weights were kept."""
        return self._training["best_epoch"]

    def __repr__(self) -> str:
        return f"NeuralFit(tau={self.tau}, epochs={len(self._training['history'])})"

    def __str__(self) -> str:
        return f"{cohort_text(self._record)}\n\n{training_text(self)}"

    def _features(self, x: Any) -> Any:
        structured = isinstance(x, Mapping | tuple) and not self._schema.features
        return x if structured else super()._features(x)

    def _forward(self, x: Any) -> Tensor:
        network, batches = self._network, [x]
        if isinstance(x, Tensor):
            network.to(x.device)
            batches = list(x.split(min(8_192, max(16, _BATCH_VALUES // x.shape[1:].numel()))))
        with evaluating(network):
            out = torch.cat([network(batch) for batch in batches]).view(-1, len(self._levels))
        if isinstance(x, Tensor) and self._schema.features:  # an encoder might hide a NaN
            out[~x.isfinite().all(1)] = torch.nan
        return out.to(exact_device(out.device))

    def _stored(self) -> Stored:
        values, tensors = super()._stored()
        values["neural"] = {**self._training, "shape": self._network.shape._asdict()}
        return values, tensors | prefixed("network", self._network.state_dict())

    @classmethod
    def _restored(cls, record: Record, stored: Stored, encoder: nn.Module | None) -> "NeuralFit":
        values, tensors = stored
        training, options = dict(values["neural"]), record.options
        shape, own = Shape(**training.pop("shape")), training["encoder"]
        if own is not None and encoder is None:
            raise InputError(
                f"This model has its own encoder ({own!s:.100}), and loading builds no class that "
                "a file names. Pass a new one of the same shape: load(path, encoder=...), or "
                "--encoder on the command line."
            )
        if own is None and encoder is not None:
            raise InputError("This model has the built-in encoder, so it takes no other.")
        encoder = copy.deepcopy(encoder)
        # Nothing is allocated for the sizes that the file states: its own tensors are put in place.
        with torch.device("meta"):
            if encoder is None:
                encoder = mlp(shape.scaled or 0, options["hidden"], options["dropout"])
            network = AFTNetwork(encoder, shape, options["tau"])
        try:
            network.load_state_dict(under("network", tensors), assign=True)
        except RuntimeError as error:
            raise InputError(f"The stored weights do not fit the encoder. {error}") from None
        return cls(record, network, training)
