"""What exists only during one ``Trainer.fit`` of a network."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ..fits._neural_fit import NeuralFit
from ._cohorts import LoaderCohort, ServedCohort
from ._objectives import Objective


@dataclass
class Run:
    cohort: ServedCohort | LoaderCohort
    is_new: bool
    """Whether the network has yet to be given the cohort's scaling."""
    keeps_last: bool
    """Whether a callback finishes the weights, so that no earlier epoch may take their place."""
    objective: Objective | None = None
    """It is set when training starts: a user's loader cannot be read before."""
    mean_size: float | None = None
    loss: Tensor | float = 0.0
    rows: int = 0
    resumed: dict[str, Any] | None = None
    """The checkpoint's state."""
    validated: dict[str, Tensor] = field(default_factory=dict)
    """The weights that the latest validation ran with, which a callback may have swapped in."""
    saved: tuple[Any, NeuralFit | None] = (None, None)
    """The latest checkpoint's fit, after the point of training that it is from."""
    judges_late: bool = False
    """Whether the monitor is logged only when an epoch ends, after any validation."""
    notes: list[str] = field(default_factory=list)
