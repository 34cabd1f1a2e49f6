"""``fit_network`` as a scikit-learn estimator."""

from typing import Any, Literal, Self

import numpy as np

from .._devices import Device
from .._errors import check_number
from .._tensors import is_frame
from ..censoring._settings import Horizon
from ..fitting._estimator import SurvivalEstimator
from ..fitting._linear import structured_outcome
from ..options._option import Names
from ._fit_network import fit_network


class NeuralExpectileSurvival(SurvivalEstimator):
    """``fit_network`` for scikit-learn and scikit-survival, with one level.

    As scikit-survival's scorers expect, ``predict`` gives a risk: minus the log time. A data frame
    may have gaps, dates and categories, so it needs no pipeline.

    Attributes:
        fit_: The ``NeuralFit``, with all other predictions.
        unique_times_: The times at which curves are given as arrays.

    Examples:
        >>> from torchsurv_expectile import simulate
        >>> cohort = simulate(300, 5)
        >>> y = np.rec.fromarrays([cohort.event.numpy(), cohort.time.numpy()])
        >>> NeuralExpectileSurvival().fit(cohort.x.numpy(), y).score(cohort.x.numpy(), y) > 0.8
        True
    """

    def __init__(
        self,
        tau: float = 0.5,
        *,
        categorical: list[str] | None = None,
        horizon: Horizon = None,
        lam: float | Literal["auto"] = 0.0,
        keep: Names | None = None,
        folds: int = 5,
        width: int = 64,
        dropout: float = 0.2,
        lr: float | None = None,
        max_steps: int | None = None,
        batch_size: int | None = None,
        min_time: float | None = None,
        seed: int = 0,
        device: Device = None,
        progress: bool = False,
    ) -> None:
        self.tau = tau
        for name, value in list(locals().items()):
            if name != "self":
                setattr(self, name, value)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        cluster: Any = None,
        entry: Any = None,
        competing: Any = None,
    ) -> Self:
        """Fit to covariates ``X`` and a structured array ``y`` of events and times.

        The values for each row are ``fit_linear``'s, with ``sample_weight`` for ``case_weights``.
        """
        options = self.get_params() | {"tau": check_number("tau", self.tau, below=1)}
        rows = {"case_weights": sample_weight, "cluster": cluster, "entry": entry}
        rows = {k: v for k, v in (rows | {"competing": competing}).items() if v is not None}
        event, time = structured_outcome(y)
        X = X if is_frame(X) else self._checked(X, has_gaps=True)
        self.fit_ = fit_network(X, event, time, **options, **rows)
        self._remember(X, np.asarray(time))
        return self
