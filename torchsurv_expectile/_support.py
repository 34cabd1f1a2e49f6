"""Which outcomes, options and methods go together. Every refusal of a combination comes from here.

A fit has traits, such as "entry" or "censoring='ipcw'". Each place that learns of some passes all
that it knows to ``require_supported``.
"""

from collections.abc import Mapping
from typing import NamedTuple

from ._errors import InputError

IPCW, AIPCW, IMPUTE, MODEL = (f"censoring={n!r}" for n in ("ipcw", "aipcw", "impute", "model"))
INTERVAL_CENSORING, COMPETING, COUNTS = (
    "upper or resolution",
    "competing events",
    "case_weights that are counts",
)
START_STOP, WIDE = "start-stop rows", "more terms than events"
OTHER_LAM = "a lam other than 'bic', 'aic' or 0"
NETWORK, PROXIMAL, VALIDATION = "NeuralAFT", "solver='proximal'", "validation rows"
TABULAR = "fit_network"
SANDWICH, JACKKNIFE = "stderr='sandwich'", "stderr='jackknife'"

_CLASH = "{this} cannot be combined with {that}. "


class Conflict(NamedTuple):
    """None of the first traits goes with any of the second."""

    these: tuple[str, ...]
    those: tuple[str, ...]
    message: str


CONFLICTS = [
    Conflict(
        ("entry", COMPETING, INTERVAL_CENSORING),
        (IPCW, AIPCW, IMPUTE),
        "{that} does not support {this}. Only censoring='model' does.",
    ),
    Conflict(
        ("spread", "ridge", "treatment", "cuts"),
        (IPCW, AIPCW, IMPUTE),
        "{this} needs censoring='model'; {that} does not take it.",
    ),
    Conflict(
        ("target='time'",),
        (IPCW, IMPUTE, MODEL),
        "{this} needs censoring='aipcw'; {that} does not take it.",
    ),
    Conflict(
        ("weights", "curve", "max_weight"),
        (AIPCW,),
        "The option {this} shapes the paper's weights, and {that} makes its own. Remove it, or use "
        "censoring='ipcw'. Counts and sampling weights are case_weights.",
    ),
    Conflict((WIDE,), (AIPCW,), "With {this}, {that} has no single fit. Use censoring='model'."),
    Conflict(
        ("imputation",),
        (IPCW, IMPUTE),
        "{this} cannot be combined with this censoring, {that}. Set censoring='model' or 'aipcw'.",
    ),
    Conflict(
        ("case_weights",), (IMPUTE,), "{that} does not support {this}. Use any other censoring."
    ),
    Conflict(
        ("strata",),
        (MODEL,),
        "Here {this} shape the paper's censoring weights, which {that} does not use. To give each "
        "group its own baseline, as strata() does in R, make it a categorical covariate and name "
        "it in spread.",
    ),
    Conflict(
        ("strata", "weights", "curve", "max_weight"),
        (IMPUTE, MODEL),
        "The option {this} shapes the censoring weights, which {that} does not use. Remove it, or "
        "use censoring='ipcw'. Counts and sampling weights are case_weights.",
    ),
    Conflict(
        ("weights",),
        ("strata", "curve"),
        "Your own {this} replace the censoring curve: drop {that}.",
    ),
    Conflict(
        ("weights",),
        ("horizon",),
        "Your own {this} belong to one outcome, and {that} changes it. Cut the outcome at the "
        "horizon first (restrict), and compute the weights from the result.",
    ),
    Conflict(
        (INTERVAL_CENSORING,),
        ("entry", COMPETING),
        _CLASH + "Interval censoring is for one event, seen from time 0.",
    ),
    Conflict(("upper",), ("cutoff", "resolution"), _CLASH + "Give the bounds themselves."),
    Conflict(
        (SANDWICH,),
        (IMPUTE,),
        "{this} holds for a parametric model or weights only. With {that}, use 'bootstrap' or "
        "'jackknife'.",
    ),
    Conflict(
        (JACKKNIFE,),
        (COUNTS,),
        "{this} leaves out whole rows, so it does not support {that}. Use 'sandwich' or "
        "'bootstrap'.",
    ),
    Conflict(
        (PROXIMAL,), (MODEL, "share_selection"), "{this} does not support {that}. Use 'newton'."
    ),
    Conflict(
        ("share_selection", "imputation"),
        (OTHER_LAM,),
        _CLASH + "One selection for all needs lam='bic' or 'aic'.",
    ),
    Conflict(
        ("share_selection", "stability"),
        (WIDE,),
        _CLASH + "It starts from a fit of all the terms, so it needs more events than terms.",
    ),
    Conflict(
        ("stability",), ("lam=0",), "{this} needs lam, such as 'bic': {that} keeps every term."
    ),
    Conflict(
        ("imputation",),
        (COMPETING, "cross_validate", NETWORK, VALIDATION),
        _CLASH + "Fit one imputation, which where can choose.",
    ),
    Conflict(
        (INTERVAL_CENSORING, "formula", "strata", "weights", "imputation"),
        (TABULAR,),
        "{that} and TabularEnsemble do not take {this}. Use analyze or NeuralAFT for it.",
    ),
    Conflict(
        ("cross_validate",),
        (INTERVAL_CENSORING, START_STOP),
        "{this} cannot be used with {that}. Its scores need one exact time for each subject.",
    ),
]


def require_supported(traits: Mapping[str, object]) -> None:
    """A trait is present if its value is true."""
    for conflict in CONFLICTS:
        for this in filter(traits.get, conflict.these):
            for that in filter(traits.get, conflict.those):
                raise InputError(conflict.message.format(this=this, that=that))
