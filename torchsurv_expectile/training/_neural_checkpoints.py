"""What a checkpoint holds of a network's module, and how the module is restored from it."""

from typing import Any, cast

from torch import Tensor

from ..fits._load import restore
from ..fits._neural_fit import NeuralFit
from ..fits.storage._encoding import Stored, prefixed, under
from ..nn._aft_network import Shape, network_for
from ._checkpoints import is_chosen_by_monitor, random_state
from ._monitor import Monitor
from ._neural_setup import NeuralSetup
from ._sizing import shape_of_weights
from ._stopping import Stopping


class NeuralCheckpoints(NeuralSetup):
    """The part of ``NeuralAFT`` that fills in the checkpoint methods of ``AFTSteps``."""

    def _checkpoint_fit(self, weights: dict[str, Tensor]) -> NeuralFit | None:
        """That of its own weights. A run's last has the kept epoch, unless a monitor chose it."""
        if self._run is None or self._run.objective is None:
            return self._fitted
        is_kept = self._stopping.kept_epoch == len(self._stopping.history) - 1
        if self._fitted is not None and (is_kept or not is_chosen_by_monitor(self.trainer)):
            return self._fitted
        return self._fit_maker().for_checkpoint(under("network", weights))

    def _state(self) -> dict[str, Any]:
        return {
            "shape": list(self.network.shape) if self._has_layers else None,
            "stopping": vars(self._stopping),
            "monitor": list(self._monitor),
            "is_trained": self._is_trained,
            "trained_on": self._trained_on,
            "selection": self._selection,
            "path": self._path_state,
            **random_state(self.device),
        }

    def _build(self, shape: Shape) -> None:
        self.network = network_for(self._encoder[0], shape, self._fit_options)

    def _take_progress(self, state: dict[str, Any]) -> None:
        # Lightning's tuner tries some steps, and then restores a network that had not started.
        self._is_trained = state.get("is_trained", True)
        self._trained_on = state.get("trained_on")
        self._selection, self._path_state = state.get("selection"), state.get("path")
        self._fitted = None

    def _resume(self, state: dict[str, Any]) -> None:
        assert self._run is not None
        saved_monitor = Monitor(*state.get("monitor", ["val_score", None]))
        self._monitor.check_resumes(saved_monitor)
        self._stopping = Stopping(**state["stopping"] | {"patience": self._options["patience"]})
        self._take_progress(state)
        self._run = self._new_run(self._run.cohort, resumed=state)

    def _open(
        self, state: dict[str, Any], stored: Stored | None, weights: Any, prefix: str
    ) -> None:
        self._build(Shape(*state["shape"]))
        self._take_progress(state)
        if stored is None:
            return
        self._fitted = cast(NeuralFit, restore(stored, self._encoder[0]))
        # The module must predict as its fit does, which may be from an earlier epoch.
        fitted_weights = prefixed(f"{prefix}network", self._fitted.network.state_dict())
        for name, tensor in fitted_weights.items():
            weights[name] = tensor.to(weights[name].device) if name in weights else tensor

    def _build_for(self, weights: dict[str, Tensor], prefix: str) -> None:
        shape = shape_of_weights(under(f"{prefix}network", weights), self._options["n_seeds"])
        if shape is None:
            return
        if not self._has_layers:
            self._build(shape)
            self.network.to(self.device).train(self.training)
        if self._run is None:
            self._is_trained = True
