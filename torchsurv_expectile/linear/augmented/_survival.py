"""The augmented loss's working model of survival, and how its error reaches a fit."""

import torch
from torch import Tensor

from ...censoring._outcome import Outcome
from ...design._design import Design
from ...design._rows import TensorRows
from ...design._sample import Sample
from ...design._terms import INTERCEPT, Terms
from ..parametric._fit import ParametricFit, require_different_times
from ..parametric._likelihood import LocationScale, row_terms
from ..parametric._sandwich import with_model
from ..parametric._scale import ScalePlan
from ._curve import GridModel

# With fewer events for each column, the model has a ridge.
_AMPLE_EVENTS = 20
# Derivatives are taken by steps of this size, which is well above the error of a ``GridModel``.
_STEP = 0.05


class SurvivalModel:
    """The parametric model at one level, fitted to x, (n, q), and an outcome up to the horizon."""

    def __init__(self, x: Tensor, outcome: Outcome, terms: Terms, grid: Tensor) -> None:
        require_different_times(outcome)
        self._outcome, self._grid = outcome, grid
        self._design = design = Design(
            TensorRows(x), terms.names, centre=True, counts=outcome.counts
        )
        alone = [effect.columns for effect in terms.effects if not effect.margins]
        self._fitted = ParametricFit(
            design,
            outcome,
            Sample(x, outcome, None),
            plan=ScalePlan(choices=alone if design.width == len(terms.names) else None),
            ridge="auto" if outcome.effective_events < _AMPLE_EVENTS * design.width else 0,
            penalised=~design.constant,
        )
        self.on_grid = self._on_grid(self._fitted.model)

    def _on_grid(self, model: LocationScale) -> GridModel:
        return GridModel(model.in_original_units(self._design, None), self._grid)

    @property
    def _steps(self) -> Tensor:
        """Shape (2 + K,): in the location, the log scale and each log slope of the shape."""
        model = self._fitted.model
        steps = model.location.new_full((2 + len(model.errors.knots),), _STEP)
        steps[0] *= model.log_scale[INTERCEPT].exp()
        return steps

    def nudged(self) -> list[GridModel]:
        """The model after each of those steps."""
        model = self._fitted.model
        _, scale, shape = model.parts
        places = [scale.start - 1, *range(shape.start - 1, len(model.vector))]
        vectors = model.vector.repeat(len(places), 1)
        vectors[range(len(places)), places] += self._steps
        return [self._on_grid(model.moved_to(vector)) for vector in vectors]

    def influences(self, z: Tensor, changes: Tensor) -> Tensor:
        """Shape (n, k): D H⁻¹ sᵢ, what each fitted row adds to a fit's score through this model.

        sᵢ is the row's score for the model, and H the information. A row's score for the fit is z,
        (n, k), times a number, which each ``nudged`` model ``changes``, (n, 2 + K). D is the
        derivative of their sum. It is 0 on average if the model of censoring is right.
        """
        design, model, outcome = self._design, self._fitted.model, self._outcome
        every = torch.arange(design.width + 1, device=z.device)
        rates = changes / self._steps.to(z.device) * outcome.row_weight[:, None]
        scores, derivatives = [], []
        for block in model.blocks(design, outcome):
            own = row_terms(model.errors.to(z.device), block, curvature=False).score
            for run, features, c in model.runs(design, block.x, every, torch.float64):
                scores.append(with_model([], features, c, own[run]))
                derivatives.append(with_model([], features, c, rates[block.where][run]))
        covariance = self._fitted.mode.covariance().to(z.device) * outcome.size_per_weight
        return torch.cat(scores) @ (covariance @ (torch.cat(derivatives).T @ z))
