"""The exact solver for a weighted expectile loss: proximal Newton on an updated Gram matrix."""

import torch
from torch import Tensor

from ..censoring._expectile import asymmetry
from ..nn._penalty import l1_distance
from ._design import Design, GramSum, VectorSum
from ._quadratic import Penalty, Quadratic

MAX_STEPS = 200
_TOLERANCE = 1e-9


class Newton:
    """Minimises Σ w ρ(y − z·θ) plus a penalty.

    Given the residuals' signs the loss is a quadratic. That is built once, and afterwards only the
    rows whose sign has changed are added to it again.
    """

    def __init__(
        self, design: Design, target: Tensor, weight: Tensor, tau: float, start: Tensor
    ) -> None:
        self.design, self.tau = design, tau
        self._target, self._weight = design.share.local(target), design.share.local(weight)
        self._negative = torch.zeros_like(self._target, dtype=torch.bool)
        self.converged = True
        self.coef = start
        self._measured = False

        gram = GramSum(design)
        for where, x, prediction in design.fitted(start):
            self._negative[where] = negative = self._target[where] < prediction
            curvature = self._weight[where] * asymmetry(negative, tau, x.dtype)
            gram.add(x, curvature, self._target[where])
        total = gram.total()
        self.quadratic = Quadratic(total[:-1, :-1], total[-1, :-1], float(total[-1, -1]))

    @property
    def sketch_is_exact(self) -> bool:
        """At τ = 0.5 the signs do not matter, so the quadratic is the loss everywhere."""
        return self.tau == 0.5

    def sketch(self, penalty: Penalty, start: Tensor) -> Tensor:
        """The solution if no residual changed sign. It reads no rows."""
        return self.quadratic.minimise(penalty, start)

    def loss(self, coef: Tensor) -> float:
        return self.quadratic.value(coef)

    def score(self, coef: Tensor) -> Tensor:
        return self.quadratic.score(coef)

    def solve(self, penalty: Penalty, start: Tensor | None = None) -> Tensor:
        """The minimiser. ``converged`` turns false if the optimality conditions were not met."""
        if start is not None and not torch.equal(start, self.coef):
            self._move(start, measure=False)
        # Measuring costs half a pass, so a large cohort does it only once the end is near.
        measure = self.sketch_is_exact or self.design.share.total < 50_000
        for _ in range(MAX_STEPS):
            proposal = self.quadratic.minimise(penalty, self.coef)
            if self._measured and self._is_optimal(proposal, penalty):
                return proposal
            last, step = self.coef, proposal - self.coef
            size = self.quadratic.norm(step)
            measure |= size < 1e-3 * max(self.loss(last), 0) ** 0.5
            before = self.loss(last) + penalty.value(last)
            slack = 1e-13 * abs(self.quadratic.constant)
            self._move(proposal, measure=measure)
            # A full step can overshoot at an extreme level, and then cycle for ever.
            for length in (0.5**k for k in range(1, 30)):
                after = self.loss(self.coef) + penalty.value(self.coef)
                if after <= before - 1e-4 * length * size**2 + slack:
                    break
                self._move(last + length * step, measure=measure)
        self.converged = False
        return self.coef

    def distance(self, coef: Tensor, penalty: Penalty) -> float:
        """The largest change that an exact step from ``coef`` would make to a coefficient."""
        self._move(coef, measure=True)
        return float((self.sketch(penalty, coef) - coef).abs().max())

    def _is_optimal(self, proposal: Tensor, penalty: Penalty) -> bool:
        """Check the optimality conditions, with the gradient that was measured on the rows."""
        quadratic, coef = self.quadratic, self.coef
        floor = 1e-4 * abs(quadratic.constant)  # rounding in the targets limits a perfect fit
        tolerance = _TOLERANCE * max(self.loss(coef), floor) ** 0.5
        gradient = -2 * (quadratic.score(coef) - penalty.ridge_pull(coef))
        distance = l1_distance(coef, gradient, penalty.strength)
        scale = (quadratic.gram.diagonal().abs() + penalty.ridge).sqrt()
        return (
            bool((distance <= 10 * tolerance * scale).all())
            and quadratic.norm(proposal - coef) <= tolerance
        )

    def _move(self, coef: Tensor, *, measure: bool) -> None:
        """One pass that makes the quadratic agree with the loss at ``coef``.

        With ``measure``, the gradient and the loss come from the residuals themselves. That is
        independent of the Gram matrix, so it also corrects the rounding of the normal equations.
        """
        design, tau = self.design, self.tau
        change, score = GramSum(design), VectorSum(design)
        totals = self._target.new_zeros(2)
        for where, x, prediction in design.fitted(coef):
            target, weight = self._target[where], self._weight[where]
            residual = target - prediction
            negative = residual < 0
            if not self.sketch_is_exact:
                turned = negative.to(torch.int8) - self._negative[where].to(torch.int8)
                totals[0] += change.add(x, (1 - 2 * tau) * weight * turned, target)
                self._negative[where] = negative
            if measure:
                pull = asymmetry(negative, tau, x.dtype).mul_(weight).mul_(residual)
                score.add(x, pull)
                totals[1] += pull.dot(residual)
        changed, loss = design.share.sum(totals).tolist()
        quadratic = self.quadratic
        if changed:
            total = change.total()
            quadratic.gram += total[:-1, :-1]
            quadratic.cross = quadratic.cross + total[-1, :-1]
            quadratic.constant += float(total[-1, -1])
        if measure:
            self.quadratic = Quadratic.through(quadratic.gram, coef, score.total(), loss)
        self.coef, self._measured = coef, measure
