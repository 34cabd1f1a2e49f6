"""The paper's model as a Lightning module."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self, cast

import torch
from torch import Tensor

from .._devices import explaining_memory
from .._errors import InputError, Note, warn
from .._signals import stopping_on_sigterm
from .._support import require_supported
from .._tensors import CPU, exact, exact_device, without_autocast
from ..censoring._methods import Censoring
from ..censoring._settings import Curve, Horizon, Target
from ..censoring._weights import Weighting
from ..design._terms import INTERCEPT, SLOPES
from ..fitting._joining import each_imputation
from ..fitting._result import finish, fit_split
from ..linear._choice import method_for
from ..linear._method import Method, Solution
from ..models._fit import result_of
from ..models._linear_fit import LinearFit
from ..models._load import restore
from ..nn._heads import LinearAFTHead
from ..nn._network import Standardize, unpack
from ..nn._proximal_adam import ProximalAdam
from ..options._fits import (
    LamRule,
    LinearModuleOptions,
    LinearOptions,
    Ridge,
    Solver,
    Spread,
    Stderr,
)
from ..options._option import Names, documented
from ..results.storage._encoding import Stored
from ._callbacks import CHANGE_WEIGHTS
from ._module import AFTModule, AFTSteps
from ._proximal import STEPS_PER_EPOCH, ProximalRun
from ._server import DataNeeds
from ._trainer import callbacks_named, progress_of

# Lightning skips the rest of an epoch when on_train_batch_start returns this.
_SKIP_EPOCH = -1


@documented(LinearModuleOptions)
class LinearSteps(AFTSteps[LinearFit, LinearModuleOptions]):
    """The sparse linear model of ``fit_linear``, with both stages in one ``Trainer.fit``.

    It needs a ``SurvivalDataModule``, stops the Trainer when it is done, and leaves its result in
    ``fitted``.
    """

    _options_class = LinearModuleOptions
    _of_one_fit = ("_run", "_method")
    _method: Method | None = None

    def __init__(
        self,
        *,
        tau: float | list[float] = 0.5,
        lam: float | LamRule = "bic",
        gamma: float = 2.0,
        fit_intercept: bool = True,
        standardize: bool = True,
        censoring: Censoring = "ipcw",
        horizon: Horizon = None,
        stderr: Stderr | None = "auto",
        curve: Curve = "kaplan-meier",
        max_weight: float | None = None,
        n_resamples: int = 200,
        cv_folds: int = 5,
        seed: int = 0,
        path: bool = False,
        solver: Solver = "newton",
        proximal_lr: float = 0.05,
        polish: bool = True,
        spread: Spread = "auto",
        ridge: Ridge = 0.0,
        keep: Names | None = None,
        treatment: str | None = None,
        treatment_horizon: float | None = None,
        cross_validate: bool = False,
        share_selection: bool = False,
        stability: bool = False,
        target: Target = "log_time",
    ) -> None:
        super().__init__()
        options = LinearModuleOptions.among(locals())
        self.save_hyperparameters()
        self.automatic_optimization = options.solver == "proximal"
        needs = DataNeeds(
            Weighting.of(options),
            scaled=False,
            full_batch=True,
            least_steps=STEPS_PER_EPOCH,
            reads_batches=self.automatic_optimization,
            linear=options,
        )
        self._configure(options, needs)
        self._mean_size = 1.0
        self._run: ProximalRun | None = None
        self._exact: LinearFit | None = None

    def forward(self, x: Tensor) -> Tensor:
        """Log times from unscaled, encoded features."""
        self._require_layers()
        dtype = torch.promote_types(x.dtype, self.head.weight.dtype)
        log_time = self.head(self.standardize(x.to(dtype)))
        return log_time if self._options.several else log_time[:, 0]

    @property
    def _settled(self) -> LinearOptions:
        """The options of the fit itself, with the horizon that the cohort has settled."""
        return LinearOptions.among(self._options.given()).up_to(self._data_needs.horizon)

    def _build(self, width: int, device: torch.device = CPU) -> None:
        self.standardize = Standardize(width)
        head = LinearAFTHead(
            width, tau=self._options.levels, fit_intercept=self._options.fit_intercept
        )
        self.head = head.double() if exact_device(device) == device else head

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Give up float64 before a move to a device that has none. ``fn`` shows where it goes."""
        device = fn(torch.zeros(0, dtype=torch.int64, device=self.device)).device
        if exact_device(device) != device and self._has_layers:
            self.head.float()
        return super()._apply(fn, recurse)

    def _begin_fit(self) -> None:
        """Choose the method for the cohort, and build a head on its scaling."""
        super()._begin_fit()
        if self.automatic_optimization and "configure_optimizers" in vars(self):
            raise InputError("solver='proximal' needs its own optimiser. Leave --optimizer out.")
        callbacks = callbacks_named(self.trainer, *CHANGE_WEIGHTS)
        if callbacks and self.trainer.is_global_zero:
            name = type(callbacks[0]).__name__
            note = Note(
                f"{name} has no effect on a linear fit, which has one solution.",
                "option_without_effect",
            )
            warn(note)
        if self._served is None or not self._served.split.origin.schema.is_tabular:
            raise InputError(
                "LinearAFT needs a whole cohort of shape (rows, features): pass a "
                "SurvivalDataModule, such as SurvivalDataModule.from_tensors(x, event, time)."
            )
        split = self._served.split
        rows, outcome = split.training
        if outcome.imputation is not None:  # the first one gives the head its scaling
            require_supported(self._settled.traits | split.training.outcome.traits)
            rows, outcome = next(each_imputation(split)).training
        self._data_needs.origin = split.origin
        with progress_of(self.trainer), explaining_memory():
            self._method = method_for(rows, outcome, split.origin.schema.layout, self._settled)
            problem = self._method.problem
            self._build(problem.design.width, self.trainer.strategy.root_device)
            self.standardize.set(problem.design.shift, problem.design.scale)
            if self.automatic_optimization:
                if problem.terms.grouped and self._options.lam:
                    raise InputError("solver='proximal' cannot select the effects of a formula.")
                self._run = ProximalRun(
                    self._method, self.head, self._options.polish, self._options.proximal_lr
                )

    def configure_optimizers(self) -> ProximalAdam:
        return ProximalAdam(self.head.parameters(), lr=self._options.proximal_lr)

    def on_fit_start(self) -> None:
        """The exact solver has no epochs to count. It shows bars of its own."""
        bar: Any = self.trainer.progress_bar_callback
        if self._run is None and getattr(bar, "is_enabled", False):
            bar.disable()
            self._hid_bar = True

    def on_train_start(self) -> None:
        if self._run is not None:
            batches: Any = self.trainer.train_dataloader
            optimizer: Any = self.trainer.optimizers[0]
            self._run.start(optimizer, batches.is_full, self.trainer.max_epochs or 0)
            self._mean_size = batches.mean_size

    def training_step(self, batch: Any, batch_idx: int) -> Tensor | None:
        if self._run is None:
            # Without an optimiser's step, Lightning would save no checkpoint; and without a
            # gradient, a GradScaler would refuse the step.
            self.manual_backward(self._idle_step())
            self.optimizers().step(lambda: None)  # type: ignore[union-attr]
            with without_autocast(self.device):
                self._solve()
            return None
        if not batch:
            return self._idle_step() + self._run.ridge()
        x, outcome = unpack(batch)
        loss = self._run.loss(self(x), outcome, starts_epoch=batch_idx == 0)
        return loss / self._mean_size + self._run.ridge()

    def on_train_epoch_end(self) -> None:
        if self._run is not None and self._fitted is None:
            with progress_of(self.trainer):
                solutions = self._run.end_epoch()
                if solutions is not None:
                    self._finish(solutions)

    def on_fit_end(self) -> None:
        if vars(self).pop("_hid_bar", False):
            self.trainer.progress_bar_callback.enable()  # type: ignore[union-attr]
        self._solve()
        self._take(self.fitted)  # a callback may have changed the head
        self._method = self._run = self._exact = None  # they hold the cohort

    def _solve(self) -> None:
        """Finish the fit from wherever it stands."""
        if self._fitted is None and self._method is not None:
            with progress_of(self.trainer), stopping_on_sigterm(), explaining_memory():
                if self._run is None:
                    self._finish([self._method.solve(tau) for tau in self._options.levels])
                else:
                    self._finish(self._run.cut_short())

    def _finish(self, solutions: list[Solution]) -> None:
        assert self._method is not None and self._served is not None
        split = self._served.split
        is_stack = split.training.outcome.imputation is not None
        fit = LinearFit(
            fit_split(split, self._settled) if is_stack else finish(self._method, solutions, split)
        )
        self._take(fit)
        self.trainer.should_stop = True
        self._publish(fit)

    def _take(self, fit: LinearFit) -> None:
        """Put the fit's coefficients in the head, which sees (x − shift) / scale.

        So its weight is slopes · scale, and its bias is intercept + slopesᵀ shift.
        """
        coef = result_of(fit).estimate.coef.cpu()
        slopes = coef[:, SLOPES]
        shift = exact(self.standardize.shift, CPU).sum(0)
        scale = exact(self.standardize.scale, CPU)
        dtype = self.head.weight.dtype
        self.head.weight.data.copy_((slopes * scale).to(dtype))
        if self.head.bias is not None:
            bias = coef[:, INTERCEPT] + slopes @ shift
            self.head.bias.data.copy_(bias.to(dtype))

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> int | None:
        # min_epochs must not move a finished head.
        return None if self._fitted is None else _SKIP_EPOCH

    def _state(self) -> dict[str, Any]:
        return {"run": None if self._run is None else self._run.state()}

    def _checkpoint_fit(self, weights: dict[str, Tensor]) -> LinearFit | None:
        """Proximal steps in mid-run have no fit, so it gets the one that they are heading for."""
        if self._fitted is None and self._exact is None and self._run is not None:
            assert self._served is not None
            options = replace(
                self._settled, stderr=None, cross_validate=False, path=False, stability=False
            )
            with without_autocast(self.device), progress_of(self.trainer):
                result = fit_split(self._served.split, options)
            note = Note(
                "This checkpoint is from the middle of a proximal run. Its fit is the exact "
                "solver's, without standard errors.",
                "checkpoint_in_mid_run",
            )
            result.record.notes.append(note)
            self._exact = LinearFit(result)
        return self._fitted or self._exact

    def _resume(self, state: dict[str, Any]) -> None:
        if self._run is not None and state["run"] is not None:
            self._run.restore(state["run"])

    def _open(
        self, state: dict[str, Any], stored: Stored | None, weights: Any, prefix: str
    ) -> None:
        self._build(weights[f"{prefix}head.weight"].shape[1], self.device)
        self._fitted = None if stored is None else cast(LinearFit, restore(stored))

    def _build_for(self, weights: dict[str, Tensor], prefix: str) -> None:
        if not self._has_layers and f"{prefix}head.weight" in weights:
            self._build(weights[f"{prefix}head.weight"].shape[1], self.device)
            self.to(self.device)


class LinearAFT(LinearSteps, AFTModule):
    __doc__ = LinearSteps.__doc__


def keep_path(model: LinearAFT) -> None:
    """The command line's report shows the path, whatever the model's options say."""
    model._options.path = True  # noqa: SLF001 - it must not change the saved config
