"""The options of a linear fit and of a network."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self, get_args

from .._errors import InputError, check_choice, check_count, check_number
from .._support import OTHER_LAM, require_supported
from ..censoring._methods import METHODS, Censoring, CensoringMethod
from ..censoring._settings import (
    Curve,
    Target,
    check_cuts,
    check_horizon,
    check_levels,
    check_max_weight,
)
from ._option import Names, Options, count, covariates, number, one_of, option, truth

LamRule = Literal["bic", "aic", "cv", "paper"]
Stderr = Literal["auto", "sandwich", "bootstrap", "jackknife"]
Spread = Literal["auto"] | Names | None
Ridge = float | Literal["auto"]
Solver = Literal["newton", "proximal"]
Transform = Literal["rank", "power"]
Mode = Literal["min", "max"]

BUILT_IN_MODES = {"val_score": "min", "val_concordance": "max", "val_brier": "min"}
_MOST_SEEDS = 32


def _levels(name: str, tau: Any) -> float | list[float]:
    levels, several = check_levels(tau)
    return list(levels) if several else levels[0]


def _lam(name: str, lam: Any) -> float | str:
    if isinstance(lam, str) and lam not in get_args(LamRule):
        raise InputError(f"lam must be 'bic', 'cv', 'paper', 'aic' or a number; got {lam!r}.")
    return lam if isinstance(lam, str) else check_number(name, lam, or_equal=True)


def _spread(name: str, spread: Any) -> Spread:
    is_plain = spread is None or (isinstance(spread, str) and spread == "auto")
    return spread if is_plain else covariates(name, spread)


def _widths(name: str, widths: Any) -> list[int]:
    return [check_count(name, width) for width in widths]


def _seeds(name: str, seeds: Any) -> int:
    return int(check_number(name, check_count(name, seeds), below=_MOST_SEEDS + 1))


def _folds(name: str, folds: Any) -> int:
    return _seeds(name, check_count(name, folds, 2))


def _treatment(name: str, treatment: Any) -> str:
    if not isinstance(treatment, str):
        raise InputError(f"treatment must be the name of a covariate; got {treatment!r:.40}.")
    return treatment


@dataclass
class FitOptions(Options):
    """What a linear fit and a network both take."""

    tau: float | Sequence[float] = option(0.5, _levels, metavar="T", defines_model=True)
    """Expectile levels in (0, 1): a low one leans on early events. A high one leans on late events,
    and a list adds an axis to the results."""
    censoring: Censoring = option("ipcw", one_of(*METHODS), defines_model=True)
    """How censored rows count: ipcw, aipcw, impute or model. ipcw is the paper's inverse
    probability of censoring weights. aipcw augments them, so that every row counts, and is right
    if either its model of survival or that of censoring is; it always has a horizon. model takes
    the rows' expected loss under a parametric model. impute is Buckley-James imputation."""
    horizon: Any = option(
        None, lambda _, horizon: check_horizon(horizon), metavar="TIME", defines_model=True
    )
    """Model survival only up to this time, or auto. Short follow-up can support min(T, horizon).
    auto chooses it from the censoring curve, and the fit's horizon has it."""
    curve: Curve = option("kaplan-meier", one_of(*get_args(Curve)))
    """With ipcw, the censoring curve: kaplan-meier or fleming-harrington."""
    max_weight: float | None = option(None, check_max_weight)
    """With ipcw, a cap on the censoring weights."""
    keep: list[str | int] | None = option(None, covariates)
    """Covariates or terms that are never penalised, by name or position."""
    target: Target = option("log_time", one_of(*get_args(Target)), defines_model=True)
    """With aipcw, what the expectiles are of: log_time or time. With time they are of min(T,
    horizon) itself, so that at tau=0.5 the ratios are of restricted mean survival times (RMST).
    Estimates are log times either way."""

    @property
    def several(self) -> bool:
        """Whether the levels came as a list, which adds an axis to the results."""
        return isinstance(self.tau, list)

    @property
    def levels(self) -> tuple[float, ...]:
        return tuple(self.tau) if isinstance(self.tau, Sequence) else (self.tau,)

    @property
    def censoring_method(self) -> CensoringMethod:
        return METHODS[self.censoring]

    @property
    def traits(self) -> dict[str, object]:
        """What ``require_supported`` must know of these options."""
        return {f"censoring={self.censoring!r}": True, f"target={self.target!r}": True}

    def up_to(self, horizon: float | None) -> Self:
        """These options with the horizon that the data settled, if they did."""
        return self if horizon is None else replace(self, horizon=horizon)


@dataclass
class LinearOptions(FitOptions):
    """The options of ``fit_linear``, ``analyze``, ``LinearAFT`` and ``ExpectileSurvival``."""

    lam: float | LamRule = option("bic", _lam, metavar="RULE", defines_model=True)
    """Select covariates by bic, aic or cv, or keep all with 0. A number is λ on the scale of the
    summed loss, and paper is n^0.4."""
    gamma: float = option(2.0, number(), defines_model=True)
    """The power of the adaptive weights, the paper's gamma."""
    fit_intercept: bool = option(True, truth, defines_model=True)
    """Whether there is an intercept, which is never penalised."""
    standardize: bool = option(True, truth)
    """Penalise covariates divided by their standard deviations."""
    stderr: Stderr | None = option("auto", one_of(*get_args(Stderr), None))
    """Standard errors: auto, sandwich, bootstrap, jackknife or none. auto is the sandwich, but with
    imputation it is the bootstrap unless that would be slow."""
    n_resamples: int = option(200, count(2))
    """Bootstrap samples, jackknife groups, or subsamples for stability."""
    cv_folds: int = option(5, count(2))
    """Folds for lam=cv and for cross_validate."""
    seed: int = option(0, count(0))
    """The seed of the folds, the splits and the resamples."""
    path: bool = option(False, truth)
    """Keep the path of penalties even when lam is not tuned."""
    spread: Spread = option("auto", _spread)
    """What the scale of log T depends on: auto, none, or covariates. It needs censoring=model. auto
    takes any treatment; and with several levels every term, or with one those that have strong
    evidence."""
    ridge: Ridge = option(0.0, one_of("auto", otherwise=number(or_equal=True)), metavar="SIZE")
    """Shrink the effects for prediction: auto, or a number. With censoring=model, it adds ridge · Σ
    βⱼ² on the standardised scale, and shrinks the model to match. auto chooses it by marginal
    likelihood. It is not for tests."""
    treatment: str | None = option(None, _treatment)
    """A covariate whose groups get adjusted curves, RMST and medians. They are doubly robust, and
    need censoring=model. It is never penalised."""
    treatment_horizon: float | None = option(None, number())
    """The time up to which the treatment's groups are compared. By default it is the horizon, or
    the 90th percentile of the observed times, or else the end of the shortest follow-up."""
    cross_validate: bool = option(False, truth)
    """Repeat the whole fit in folds, to measure how well it predicts."""
    share_selection: bool = option(False, truth)
    """Select one set of terms for all levels. It needs lam bic or aic, and each level is then
    fitted on that set without a penalty."""
    stability: bool = option(False, truth)
    """Repeat the selection on subsamples, and give each candidate's share."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.treatment_horizon is not None:
            end = math.inf if self.horizon in (None, "auto") else self.horizon
            if self.treatment is None or self.treatment_horizon > end:
                shown = f" of {end:g}" if end < math.inf else ""
                raise InputError(
                    f"treatment_horizon needs a treatment, and cannot pass the horizon{shown}."
                )
        require_supported(self.traits)

    @property
    def shares_selection(self) -> bool:
        """Whether there are several levels, and a selection for them to share."""
        return self.share_selection and len(self.levels) > 1 and self.lam != 0

    @property
    def needs_only_sums(self) -> bool:
        """Whether the fit can do without holding each row's outcome."""
        resamples = self.stderr in ("bootstrap", "jackknife") or self.lam == "cv"
        needs_rows = self.censoring == "impute" or self.curve != "kaplan-meier"
        return not (needs_rows or resamples or self.cross_validate or self.stability)

    @property
    def traits(self) -> dict[str, object]:
        return super().traits | {
            f"stderr={self.stderr!r}": True,
            "spread": isinstance(self.spread, list),
            "ridge": self.ridge,
            "treatment": self.treatment is not None,
            "cross_validate": self.cross_validate,
            "share_selection": self.shares_selection,
            "stability": self.stability,
            "lam=0": self.lam == 0,
            OTHER_LAM: self.lam not in (0, "bic", "aic"),
        }


@dataclass
class LinearModuleOptions(LinearOptions):
    """``LinearAFT`` also takes a solver."""

    solver: Solver = option("newton", one_of(*get_args(Solver)), defines_model=True)
    """newton is exact. proximal trains the head on batches with ProximalAdam."""
    proximal_lr: float = option(0.05, number())
    """The proximal solver's learning rate."""
    polish: bool = option(True, truth)
    """End a proximal stage that has not converged with exact steps."""

    @property
    def traits(self) -> dict[str, object]:
        return super().traits | {f"solver={self.solver!r}": True}


@dataclass
class NetworkOptions(FitOptions):
    """The options of ``NeuralAFT``."""

    hidden: Sequence[int] = option((64, 64), _widths, defines_model=True)
    """The widths of the built-in MLP's layers."""
    dropout: float = option(0.1, number(or_equal=True, below=1))
    """The built-in MLP's dropout rate."""
    lr: float = option(3e-3, number())
    """AdamW's learning rate. It halves after patience / 3 validations without improvement."""
    weight_decay: float = option(0.01, number(or_equal=True))
    """AdamW's weight decay."""
    patience: int | None = option(15, one_of(None, otherwise=count()))
    """Stop after this many validations without a better score; none never stops."""
    min_time: float | None = option(None, number())
    """For your own loaders, earlier times are raised to this."""
    n_seeds: int = option(1, _seeds, defines_model=True)
    """Train this many networks side by side, from different starts, and average them. Copies of
    your own encoder start from its weights, and differ by their heads."""
    monitor: str = option("val_score", lambda _, monitor: str(monitor))
    """The logged value that chooses the kept epoch and stops training, such as val_concordance."""
    mode: Mode | None = None
    """Whether the monitor is best at its min or its max. Give it for a value of your own."""
    cuts: int = option(0, lambda _, cuts: check_cuts(cuts), defines_model=True)
    """With censoring=model, the head's number of cuts in time, after each of which a row has its
    own multiplier of the hazard. 8 lets curves cross and level off, and trains on the likelihood
    alone."""
    transform: Transform | None = option(
        None, one_of(*get_args(Transform), None), defines_model=True
    )
    """For skewed features of a table: rank for the normal scores of their ranks, or power for Box
    and Cox's transform."""
    lam: float | Literal["auto"] = option(
        0.0, one_of("auto", otherwise=number(or_equal=True)), defines_model=True
    )
    """Select the inputs of a table by an adaptive group lasso, before training on them: auto
    chooses λ on the validation rows, a number is λ itself, and 0 keeps every input."""

    def __post_init__(self) -> None:
        super().__post_init__()
        best_at = self.mode or BUILT_IN_MODES.get(self.monitor)
        check_choice(f"mode, for monitor={self.monitor!r},", best_at, get_args(Mode))
        require_supported(self.traits | {"cuts": self.cuts})


def _fixed(value: Any) -> Any:
    return field(default=value, metadata={"derived": True})


@dataclass
class TabularOptions(FitOptions):
    """The options of ``fit_network``, ``TabularEnsemble`` and ``NeuralExpectileSurvival``."""

    censoring: Censoring = _fixed("model")
    curve: Curve = _fixed("kaplan-meier")
    max_weight: float | None = _fixed(None)
    target: Target = _fixed("log_time")
    lam: float | Literal["auto"] = option(
        0.0, one_of("auto", otherwise=number(or_equal=True)), defines_model=True
    )
    """Select the columns by an adaptive group lasso, before training on them: auto chooses λ on
    held-out rows, a number is λ itself, and 0 keeps every column."""
    folds: int = option(5, _folds, defines_model=True)
    """The number of members. Each holds out one fold of the rows."""
    width: int = option(64, count(), defines_model=True)
    """The width of a member's two hidden layers."""
    dropout: float = option(0.2, number(or_equal=True, below=1))
    """The members' dropout rate."""
    lr: float | None = option(None, number())
    """AdamW's learning rate. By default it grows with the number of events, up to 0.007."""
    max_steps: int | None = option(None, count())
    """The most training steps. By default they grow with the rows, from 600 to 4,000; the held-out
    folds usually stop training sooner."""
