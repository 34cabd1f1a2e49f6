"""Every way of handling censoring, each described once. It loads no torch."""

from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any, Literal

from .._errors import check_choice

Censoring = Literal["ipcw", "aipcw", "impute", "model"]


@dataclass(frozen=True)
class CensoringMethod:
    """What is true of a value of ``censoring`` before any cohort is seen.

    Its classes lie in higher folders, so it has their paths, and those folders ``load_class`` them.
    """

    name: Censoring
    title: str
    score_name: str
    """What a network's validation score is called."""
    linear: str
    """The ``TwoStageMethod`` of a linear fit."""
    linear_if_uncensored: str
    objective: str
    """The ``Objective`` that a network is trained on."""
    uses_weights: bool = False
    is_augmented: bool = False
    """Only the augmented one takes a ``target``, and always has a horizon."""
    is_parametric: bool = False
    """Only the parametric one takes ``spread``, a ridge, a treatment and very many covariates."""
    compares_levels: bool = True
    """Whether it lets effects differ between levels, and so is worth checking group by group."""


_ALL = (
    CensoringMethod(
        "ipcw",
        title="inverse probability of censoring weights (IPCW)",
        score_name="expectile",
        linear="linear._ipcw.IPCWMethod",
        linear_if_uncensored="linear._ipcw.IPCWMethod",
        objective="training._objectives.WeightedObjective",
        uses_weights=True,
    ),
    CensoringMethod(
        "aipcw",
        title="augmented inverse probability of censoring weights (AIPCW), doubly robust",
        score_name="augmented expectile",
        linear="linear.augmented._method.AugmentedMethod",
        linear_if_uncensored="linear._uncensored.UncensoredAugmented",
        objective="training._objectives.AugmentedObjective",
        is_augmented=True,
    ),
    CensoringMethod(
        "impute",
        title="Buckley-James imputation",
        score_name="Gehan",
        linear="linear._buckley_james.BuckleyJamesMethod",
        linear_if_uncensored="linear._uncensored.UncensoredBuckleyJames",
        objective="training._objectives.ImputedObjective",
        compares_levels=False,
    ),
    CensoringMethod(
        "model",
        title="expected loss under a parametric AFT model",
        score_name="likelihood",
        linear="linear.parametric._method.ParametricMethod",
        linear_if_uncensored="linear._uncensored.UncensoredParametric",
        objective="training._objectives.ParametricObjective",
        is_parametric=True,
    ),
)
METHODS: dict[str, CensoringMethod] = {method.name: method for method in _ALL}


def method_named(censoring: str) -> CensoringMethod:
    check_choice("censoring", censoring, [*METHODS])
    return METHODS[censoring]


def load_class(path: str) -> Any:
    module, _, name = path.rpartition(".")
    return resolve_name(f"torchsurv_expectile.{module}:{name}")
