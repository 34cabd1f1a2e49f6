"""One page about a fit's performance on a new cohort."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes

from .._errors import cautions, counted
from .._tensors import evenly_drawn, quantile_groups
from ..censoring._outcome import Outcome
from ..design._sample import SAMPLE_ROWS
from ..metrics._curves import observed_risk
from ..metrics._inputs import Score, Unsupported
from ..models._validate import ScoredRows
from ..results._result import Result
from ..results._scores import group_count
from ..results.analysis._observed import risk_panel
from ..results.analysis._validation import risks_of
from ..text._analysis import validation_text
from ._axes import GREY, plain_axes
from ._html import filled, image
from ._survival import draw_panel, estimate_name, panel_size

_CALIBRATION_SIZE = (3.6, 3.6)


def _calibration_points(risk: torch.Tensor, outcome: Outcome, at: torch.Tensor) -> np.ndarray:
    """Shape (4, groups): the predicted risk, and the observed one with its limits."""
    if outcome.entry is not None:
        risk, outcome = risk[outcome.entry < at], outcome[outcome.entry < at]
    points = []
    for rows in quantile_groups(risk, group_count(outcome)):
        group = outcome[rows]
        try:
            limits = Score.of(partial(observed_risk, at=at), group).limits("logit", 0.95)
        except Unsupported:  # nobody in the group was followed so long
            continue
        predicted = float(group.row_weight.dot(risk[rows]) / group.row_weight.sum())
        points.append([predicted, limits["estimate"], limits["lower"], limits["upper"]])
    return np.array(points).reshape(-1, 4).T


def _plot_calibration(points: np.ndarray, at: float, *, ax: Axes) -> None:
    predicted, observed, lower, upper = points
    ax, most = plain_axes(ax), min(1.0, 1.05 * np.nanmax(points, initial=0.01))
    ax.plot([0, most], [0, most], color=GREY, linewidth=1)
    ax.vlines(predicted, lower, upper, linewidth=1)
    ax.plot(predicted, observed, "o", clip_on=False)
    ax.set(xlim=(0, most), ylim=(0, most), aspect="equal")
    ax.set(xlabel=f"Predicted risk by time {at:g}", ylabel="Observed risk")


def render_validation(
    result: Result, scored: ScoredRows, table: pd.DataFrame, notes: list[Any]
) -> str:
    """The plots are of the first fit, and of a sample of a large cohort."""
    whole = scored.outcome
    rows = evenly_drawn(len(whole), SAMPLE_ROWS).to(whole.time.device)
    prediction, outcome = scored.predictions[0].take(rows), whole[rows]
    times = outcome.time.new_tensor(table.time.dropna().unique())
    points = map(
        _calibration_points, risks_of(prediction, outcome, times).T, [outcome] * len(times), times
    )
    panel = risk_panel(prediction.central, prediction.curves, outcome)
    urgent = cautions(notes)
    return filled(
        "validation.html",
        title="Validation of a survival model",
        subtitle=f"{counted(len(whole), 'row')} with {counted(whole.events, 'event')}",
        cautions=urgent,
        notes=[note for note in notes if note not in urgent],
        scores=validation_text(table),
        calibration=[
            image(_plot_calibration, one, at, size=_CALIBRATION_SIZE)
            for one, at in zip(points, times.tolist(), strict=True)
        ],
        groups=image(draw_panel, result, panel, size=panel_size(panel)),
        estimate=estimate_name(panel),
    )
