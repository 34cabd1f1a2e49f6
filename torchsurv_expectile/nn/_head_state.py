"""A head's parameters and buffers: how they start at a cohort's curve, and how they are loaded."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from .._errors import Caution, InputError, Note, check_count, warn
from .._tensors import is_traced, weighted_quantiles
from ..censoring._expectile import expectile
from ..censoring._horizon import auto_horizon
from ..censoring._kaplan_meier import kaplan_meier
from ..censoring._nonparametric import open_plateau
from ..censoring._outcome import Outcome
from ..curves._distribution import ErrorDistribution, ShiftedDistribution
from ..curves._survival import log_cuts_for
from ._head_settings import Settings

KNOTS = 8
_STEPS_WITHIN = 5
# The distribution is fitted to this many points where the curve falls, and this many after that.
_POINTS = 64
_LATE_POINTS = 8
# The late points stop at this quantile of follow-up.
_FOLLOW_UP_SHARE = 0.98
# The penalty on changes of slope, and beside it the relative shrinkage of each slope towards 1.
_STIFFNESS = 0.01
_SHRINKAGE = 0.01
_SLOPE_LIMITS = (0.03, 10)
_UNIT_LIMITS = (1e-6, 1e3)
# Features spread the subjects' own logits wider than the cohort's.
_MARGINS = (-1.0, 2.0)
_STANDARD_REACH = 5.0
_SAME_START = 1e-4


class Marginal(NamedTuple):
    """log T = centre + unit · ε."""

    centre: Tensor
    unit: Tensor
    errors: ShiftedDistribution


def marginal_expectiles(outcome: Outcome, levels: tuple[float, ...]) -> Tensor:
    """Of log time, by Kaplan-Meier. Those who outlive follow-up count at its end."""
    curve = kaplan_meier(outcome)
    end = outcome.time.max()[None]
    atoms = torch.cat([curve.knots, end]).log()
    survival = curve.values
    mass = -survival.diff(prepend=survival.new_ones(1), append=survival.new_zeros(1))
    return torch.stack([expectile(atoms, mass, tau) for tau in levels])


def _spread_within_bounds(outcome: Outcome) -> Outcome:
    """Each interval-censored event as exact ones at even steps across them, which share its weight.

    The middles alone would pile up at a few times, and make the distribution start too narrow.
    """
    if outcome.lower is None or outcome.upper is None:
        return outcome
    shares = (torch.arange(_STEPS_WITHIN, device=outcome.time.device) + 0.5) / _STEPS_WITHIN
    times = outcome.lower[:, None] + shares * (outcome.upper - outcome.lower)[:, None]
    event, weight = (
        part.repeat_interleave(_STEPS_WITHIN) for part in (outcome.event, outcome.row_weight)
    )
    return Outcome(event, times.flatten(), case_weights=weight / _STEPS_WITHIN)


def marginal_distribution(outcome: Outcome) -> Marginal:
    """A smooth distribution through the Kaplan-Meier curve, by least squares on the logit scale.

    A point where the curve has fallen by F weighs F · (1 − F) · Ĝ(t−) in the sum of squares, since
    its logit is least certain in the tails and where few are still followed.
    """
    log_time, logit = _event_points(outcome)
    centre = log_time[_POINTS // 2]
    unit = _unit(log_time, logit)
    low, high = (log_time[[1, -2]] - centre) / unit + log_time.new_tensor(_MARGINS)
    knots = low + (high - low) * torch.arange(KNOTS, device=logit.device) / (KNOTS - 1)

    late_log_time, late_logit = _late_points(outcome, log_time[-2])
    log_time = torch.cat([log_time, late_log_time])
    logit = torch.cat([logit, late_logit])

    just_before = log_time.exp() * (1 - 1e-9)  # exp(log t) may round to above t
    followed = kaplan_meier(outcome, of_censoring=True).before(just_before)
    root_weight = (logit.sigmoid() * logit.neg().sigmoid() * followed).sqrt()
    z = (log_time - centre) / unit
    return Marginal(centre, unit, _distribution_through(z, logit, root_weight, knots))


def _unit(log_time: Tensor, logit: Tensor) -> Tensor:
    """The change in log time that goes with a change of 1 in the logit."""
    unit = (log_time.std() / logit.std()).nan_to_num(0).clamp(*_UNIT_LIMITS)
    # With a single event time there is no slope to see.
    return torch.where(log_time[-1] > log_time[0], unit, 1.0)


def _distribution_through(
    z: Tensor, logit: Tensor, root_weight: Tensor, knots: Tensor
) -> ShiftedDistribution:
    """The distribution whose h(z) is nearest ``logit``. With its slopes s, it minimises

        Σ w (logit − h(z))² / Σ w + stiffness · (Σ (sₖ₊₁ − sₖ)² + shrinkage · Σ (sₖ − 1)²),

    where w is the square of ``root_weight``. That is a linear problem, because h(z) − z is linear
    in the offset and in s − 1.
    """
    logistic = ErrorDistribution(knots, log_slopes=0 * knots)
    design = torch.column_stack([torch.ones_like(logit), logistic.basis(z).logit.T])
    norm = root_weight.norm()
    design = design * (root_weight / norm)[:, None]
    target = (logit - z) * root_weight / norm

    pick_slopes = torch.eye(KNOTS + 1, dtype=z.dtype, device=z.device)[1:]
    pick_changes = pick_slopes.diff(dim=0)
    penalty = pick_changes.T @ pick_changes + _SHRINKAGE * pick_slopes.T @ pick_slopes
    gram = design.T @ design + _STIFFNESS * penalty
    solution = torch.linalg.solve(gram, design.T @ target)
    slopes = (1 + solution[1:]).clamp(*_SLOPE_LIMITS)
    return ShiftedDistribution(knots, slopes.log(), offset=solution[0])


def _event_points(outcome: Outcome) -> tuple[Tensor, Tensor]:
    """Log times at even shares of the curve's fall, with the logit at the middle of each step."""
    curve = kaplan_meier(outcome)
    fallen = 1 - curve.values
    shares = (torch.arange(_POINTS, device=fallen.device) + 0.5) / _POINTS * fallen[-1]
    steps = torch.searchsorted(fallen, shares).clamp_max(len(fallen) - 1)
    middle = 1 - (curve.after(steps) + curve.after(steps + 1)) / 2
    return curve.knots[steps].log(), middle.logit(eps=1e-9)


def _late_points(outcome: Outcome, start: Tensor) -> tuple[Tensor, Tensor]:
    """Even log times from ``start`` through any later follow-up, with the curve's logit at each.

    The curve may stay level there, which the points of its fall cannot show.
    """
    end = weighted_quantiles(outcome.time, outcome.row_weight, [_FOLLOW_UP_SHARE]).log()
    count = _LATE_POINTS if end > start else 0
    shares = torch.arange(1, count + 1, device=start.device) / _LATE_POINTS
    log_time = start + shares * (end - start)
    fallen = 1 - kaplan_meier(outcome).at(log_time.exp())
    return log_time, fallen.logit(eps=1e-3)


class Start(NamedTuple):
    """The buffers' first values. They are plain numbers, so that the meta device loses none."""

    start: list[float]
    knots: list[float]
    log_slopes: list[float]
    log_cuts: list[float]

    @classmethod
    def standard(cls, cuts: int) -> "Start":
        """The logistic distribution, for times near 1."""
        knots = torch.linspace(-_STANDARD_REACH, _STANDARD_REACH, KNOTS, device="cpu").tolist()
        shares = (torch.arange(1, cuts + 1, device="cpu") / (cuts + 1)).logit().tolist()
        return cls([0.0] * 3, knots, [0.0] * KNOTS, [*shares, knots[-1] + 2])

    @classmethod
    def of(cls, outcome: Outcome, settings: Settings) -> "Start":
        """The cohort's marginal distribution up to the horizon."""
        horizon = settings.horizon
        followed = outcome.censored_at(horizon)
        if horizon is not None and outcome.event.any() and not followed.event.any():
            raise InputError(
                f"There is no event before the horizon of {horizon:g}. Choose a later one."
            )
        followed.require_event()
        followed = _spread_within_bounds(followed)
        centre, unit, errors = marginal_distribution(followed)
        start = torch.stack([centre, unit.log(), errors.offset]).tolist()
        log_cuts = log_cuts_for(followed, settings.cuts).tolist() if settings.cuts else []
        return cls(start, errors.knots.tolist(), errors.log_slopes.tolist(), log_cuts)


class HeadState(nn.Module):
    """The part of ``CensoredExpectileHead`` that holds its tensors."""

    start: Tensor
    """The cohort's centre and log unit, and the distribution's logit at 0."""
    knots: Tensor
    log_slopes: Tensor
    log_cuts: Tensor
    """Only with cuts: their log times, and that of the last interval's end."""
    settings: Tensor

    _start: Start | None = None
    """The cohort's, if one was given."""
    _is_unchecked = False
    """Whether it was built on the meta device, and has not been looked at since."""
    _lacks_cuts = False
    """Whether its cuts are still the standard ones, which suit no cohort."""
    _is_loaded = False
    _chooses_horizon = False
    """Whether its horizon is "auto", so that its cohort or a loaded state gives it one."""
    _completes_settings = True
    """Whether a loaded state decides the settings that were left at their defaults."""

    def __init__(self, in_features: int, settings: Settings, chooses_horizon: bool) -> None:
        super().__init__()
        self._settings = settings
        self._chooses_horizon = chooses_horizon
        # The location, the scale, and a step for each interval or else an offset for each level.
        outputs = 2 + (settings.cuts or len(settings.levels))
        self.weight = nn.Parameter(torch.zeros(outputs, check_count("in_features", in_features)))
        self.bias = nn.Parameter(torch.zeros(outputs))
        self.bends = nn.Parameter(torch.zeros(KNOTS))
        self.register_buffer("start", torch.zeros(3))
        self.register_buffer("knots", torch.zeros(KNOTS))
        self.register_buffer("log_slopes", torch.zeros(KNOTS))
        if settings.cuts:
            self.register_buffer("log_cuts", torch.zeros(settings.cuts + 1))
        self.register_buffer("settings", torch.zeros_like(settings.as_tensor(self.start)))
        self.reset_parameters()

    @property
    def horizon(self) -> float | None:
        """The horizon, as given or as "auto" chose it from the cohort."""
        return self._settings.horizon

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Go back to the start: the cohort's curve for every row, if a cohort was given."""
        self._is_loaded = False
        self._is_unchecked = self.weight.is_meta
        self._lacks_cuts = self._start is None and self._settings.cuts > 0
        if self._is_unchecked:
            return
        for parameter in (self.weight, self.bias, self.bends):
            parameter.zero_()
        self._set_buffers()

    def _set_buffers(self) -> None:
        start = self._start or Start.standard(self._settings.cuts)
        for name, values in start._asdict().items():
            if name in self._buffers:
                buffer = getattr(self, name)
                buffer.copy_(buffer.new_tensor(values))
        self.settings.copy_(self._settings.as_tensor(self.settings))

    def start_from(
        self,
        event: Any,
        time: Any,
        *,
        case_weights: Any = None,
        entry: Any = None,
        upper: Any = None,
        resolution: float | None = None,
    ) -> Self:
        """Start at a training cohort's Kaplan-Meier curve, as ``from_cohort`` does.

        It is for a head that a model made before the cohort was at hand. A head that has been
        trained or loaded keeps its weights, so this is safe in a hook that also runs for a test or
        a resumed fit. ``reset_parameters`` starts it again.
        """
        given = {"case_weights": case_weights, "entry": entry, "upper": upper}
        min_time = self._settings.min_time
        outcome = Outcome.checked(event, time, min_time=min_time, resolution=resolution, **given)
        is_started = start_unless_trained([self], [outcome], outcome)
        if is_started:
            warn(*cured_share_notes(outcome, self.horizon, self._settings.cuts))
        return self

    def _has_learnt(self) -> bool:
        """Every parameter starts at 0. A model's own initialiser may fill the matrix alone."""
        self._check_filled()
        if self.weight.is_meta:
            return False
        has_cohort = not is_standard(self.start[2].cpu(), self.knots.cpu())
        is_used = has_cohort and (self._is_loaded or self.weight.any())
        return bool(self.bias.any() or self.bends.any() or is_used)

    def _check_filled(self) -> None:
        """After the meta device, a loader has given it stored tensors or just empty memory.

        Hugging Face's sets tensors one by one, and starts only the layers that it knows.
        """
        if not self._is_unchecked or any(part.is_meta for part in self._tensors()):
            return
        self._is_unchecked = False
        gaps = self.knots.detach().to("cpu").double().diff()
        has_knots = bool(gaps.min() > 1e-3 and gaps.max() < 1.5 * gaps.min())
        if not has_knots:
            self.reset_parameters()
            return
        self._lacks_cuts = False
        stored = self._settings.stored_in(self.settings)
        if stored is not None:
            self._take_settings(stored)
        with torch.no_grad():
            self.settings.copy_(self._settings.as_tensor(self.settings))

    def _check_ready(self) -> None:
        if self._is_unchecked:
            self._check_filled()
        if self._chooses_horizon and self.horizon is None and self._start is None:
            if self.training and torch.is_grad_enabled():
                raise InputError(
                    "horizon='auto' needs the training cohort. Call start_from(event, time) "
                    "before training, or build the head with from_cohort."
                )
        elif self._lacks_cuts and self.training and torch.is_grad_enabled() and not is_traced():
            self._lacks_cuts = False
            note = Note(
                "This head has seen no cohort, so its cuts are at arbitrary times. Before "
                "training, call start_from(event, time), or build it with from_cohort.",
                "head_not_started",
            )
            warn(note)

    def _tensors(self) -> list[Tensor]:
        return [*self.parameters(), *self.buffers()]

    def _take_settings(self, stored: Settings) -> None:
        if self._chooses_horizon:
            self._settings = self._settings._replace(horizon=stored.horizon)
        own = self._settings
        if not (theirs := stored.differing_from(own)):
            return
        if self._completes_settings:
            self._settings = own.completed_by(stored)
        kept = self._settings.differing_from(stored)
        outcome = f"It keeps {kept}, so train it again." if kept else "It now has the former."
        note = Note(
            f"These weights were trained with {theirs}, and the head was built with "
            f"{own.differing_from(stored)}. {outcome}",
            "other_settings",
        )
        warn(note)

    def train(self, mode: bool = True) -> Self:
        self._check_filled()  # a loader calls this last
        return super().train(mode)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        was_meta = all(part.is_meta for part in self._tensors())
        super()._apply(fn, recurse)
        if was_meta:  # to_empty
            self.reset_parameters()
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        self._check_filled()
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        """A state from before there were settings in it is taken to have this head's."""
        tensor = state_dict.get(prefix + "settings")
        stored = None
        if tensor is not None and not tensor.is_meta:
            stored = self._settings.stored_in(tensor)
        own, errors = self._settings, args[-1]
        if stored is not None and (stored.cuts, len(stored.levels)) != (own.cuts, len(own.levels)):
            errors.append(f"These weights need a head built with {stored.differing_from(own)}.")
            return
        if stored is not None:
            self._take_settings(stored)
        like = state_dict.get(prefix + "knots", tensor)
        if like is not None:
            state_dict[prefix + "settings"] = self._settings.as_tensor(like)
        super()._load_from_state_dict(state_dict, prefix, *args)
        if all(prefix + name in state_dict for name in ("weight", "knots")):
            self._is_unchecked = self.weight.is_meta
            self._lacks_cuts, self._is_loaded = False, True

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "settings" not in self._buffers:  # it was pickled whole by an earlier release
            self.register_buffer("settings", self._settings.as_tensor(self.start))


def keep_settings(head: HeadState) -> None:
    """For a head whose owner has the options too, so that loaded weights must not change them."""
    head._completes_settings = False  # noqa: SLF001


def set_horizon(head: HeadState, horizon: float | None) -> None:
    """Give its horizon to a head that was built before its owner had read the cohort."""
    head._settings = head._settings._replace(horizon=horizon)  # noqa: SLF001
    if not head.settings.is_meta:
        head.settings.copy_(head._settings.as_tensor(head.settings))  # noqa: SLF001


def start_at(head: HeadState, outcome: Outcome) -> None:
    """Start afresh at a checked outcome, whatever the head has learnt."""
    head._start = Start.of(outcome, head._settings)  # noqa: SLF001
    head.reset_parameters()


def start_unless_trained(
    heads: Sequence[HeadState], outcomes: Sequence[Outcome], cohort: Outcome
) -> bool:
    """Start each head at its own cause's outcome, and return whether they were started.

    Trained heads only remember the cohort, for ``reset_parameters``.
    """
    is_trained = any(head._has_learnt() for head in heads)  # noqa: SLF001
    if heads[0]._chooses_horizon and not is_trained:  # noqa: SLF001
        horizon = auto_horizon(cohort)
        for head in heads:
            set_horizon(head, horizon)
    is_same_cohort = True
    for head, outcome in zip(heads, outcomes, strict=True):
        if not is_trained:
            start_at(head, outcome)
            continue
        try:
            head._start = start = Start.of(outcome, head._settings)  # noqa: SLF001
        except InputError:  # such as a test cohort with no event, which costs this head nothing
            continue
        stored = head.start.detach().cpu()
        is_same_cohort &= torch.allclose(stored, stored.new_tensor(start.start), atol=_SAME_START)
    if not is_same_cohort:
        note = Note(
            "This head has been trained or loaded, and not for this cohort, so start_from kept "
            "its weights. To train it afresh, call reset_parameters().",
            "head_kept",
        )
        warn(note)
    return not is_trained


def is_standard(offset: Tensor, knots: Tensor) -> Tensor:
    """Whether these are the buffers of a head that has seen no cohort."""
    return (offset == 0) & (knots[0] == -_STANDARD_REACH) & (knots[-1] == _STANDARD_REACH)


def cured_share_notes(outcome: Outcome, horizon: float | None, cuts: int) -> list[str]:
    """A note if the cohort's curve levels off, and the head reaches beyond follow-up."""
    plateau = open_plateau(outcome, horizon)
    if plateau is None:
        return []
    curves = "" if cuts else " Without cuts, curves cannot level off apart: set cuts=8."
    caution = Caution(
        f"The Kaplan-Meier curve {plateau}. An expectile of the time is then infinite in truth, "
        "so the predicted ones only rank the rows. Set a horizon for those of min(T, horizon), or "
        f"use curves and restricted means within follow-up.{curves}",
        "cured_share",
    )
    return [caution]
