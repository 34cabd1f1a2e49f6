"""The slopes that pure time ratios would have at each level, once times are cut at a horizon.

Under pure time ratios, log T = x·b + e, where e is independent of x. Cutting T at h shrinks every
slope, and more so at a high level. Here e has the Kaplan-Meier distribution of the residuals, so no
shape is assumed. Each level is fitted to the rows' curves under that model, and b is chosen so that
the central level has the slopes of the real fit.

A row is z = (x, 1), and log times are in units of the horizon. The residuals are shared between
the two nearest of G atoms, which makes every result a smooth function of b.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...censoring._settings import Target
from ...design._terms import SLOPES

# Their spacing biases the result by its square, so they grow with the fourth root of the subjects.
_ATOMS_PER_ROOT, _FEWEST_ATOMS, _MOST_ATOMS = 17, 48, 256
_MOST_STEPS = 25
# Sizes of a step in predicted log times. The central level's slopes need only match roughly.
_SOLVED, _MATCHED = 1e-5, 1e-4
# It damps the step of a b that the data hardly determine, as in a group without events.
_DAMPING = 1e-3


class Subjects(NamedTuple):
    """The rows z, of shape (n, p + 1), and their outcome up to the horizon: each of shape (n,)."""

    z: np.ndarray
    event: np.ndarray
    log_time: np.ndarray
    weight: np.ndarray
    unit: float = 1.0
    """The weight of one subject."""


class _Residuals:
    """The life table of log Y − x·b. Its last mass lies beyond every row's horizon."""

    def __init__(self, subjects: Subjects, b: np.ndarray) -> None:
        _, event, log_time, weight, unit = subjects
        residual = log_time - subjects.z[:, SLOPES] @ b
        count = round(_ATOMS_PER_ROOT * (weight.sum() / unit) ** 0.25)
        count = min(max(count, _FEWEST_ATOMS), _MOST_ATOMS)
        self.atoms = atoms = _atoms(residual[event], weight[event], count)
        inside = residual.clip(atoms[0], atoms[-1])
        cell = (np.searchsorted(atoms, inside, side="right") - 1).clip(max=count - 2)
        width = atoms[cell + 1] - atoms[cell]
        self._through, self._rate = (inside - atoms[cell]) / width, (inside == residual) / width
        # The first G places are for censored rows, and the next G for events.
        self._place = cell + count * event
        counts = np.bincount(self._place, weight * (1 - self._through), 2 * count)
        counts += np.bincount(self._place + 1, weight * self._through, 2 * count)
        # A row that is censored at an atom was at risk for half of it.
        earlier, own = np.tri(count, k=-1), np.eye(count)
        self._at_risk = np.concatenate([earlier + own / 2, earlier + own])
        self._fails = np.concatenate([0 * own, own])
        # A tenth of a subject outlives all atoms, or a sliver would decide the last hazard.
        self._total = counts @ self._at_risk + unit / 10
        self._hazard = counts @ self._fails / self._total
        self._survival = np.append(1, (1 - self._hazard).cumprod())
        self.mass = np.append(-np.diff(self._survival), self._survival[-1])

    def influences(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's influence on Σ mass · ``values``, and its derivative in the row's residual.

        ``values`` have shape (G + 1, m), and the results (n, m). With the hazard λ and Y at risk,
        the influence is Σ_g S(g−) (value_g − E[value | beyond g]) (dN_g − λ_g Y_g) / ΣY_g.
        """
        beyond = np.cumsum((self.mass[:, None] * values)[::-1], 0)[::-1][1:]
        beyond /= self._survival[1:, None]
        by_hazard = self._survival[:-1, None] * (values[:-1] - beyond)
        table = (self._fails - self._hazard * self._at_risk) / self._total @ by_hazard
        low, rise = table[self._place], np.diff(table, axis=0)[self._place]
        return low + self._through[:, None] * rise, self._rate[:, None] * rise


def _atoms(residuals: np.ndarray, weight: np.ndarray, count: int) -> np.ndarray:
    """They span the events' residuals and one step more, and lie closer together in the middle."""
    centre = np.average(residuals, weights=weight)
    spread = max(np.average(abs(residuals - centre), weights=weight), 1e-3)
    low, high = np.arcsinh((np.array([residuals.min(), residuals.max()]) - centre) / spread)
    # Just over a step, or rounding would decide on which side of an atom the outermost events lie.
    margin = 1.000001 * max(high - low, 1) / (count - 3)
    return centre + spread * np.sinh(np.linspace(low - margin, high + margin, count))


class _Level(NamedTuple):
    coef: np.ndarray
    """Shape (p + 1,)."""
    by_b: np.ndarray
    """Shape (p, p): the derivatives of the slopes in b."""
    influences: np.ndarray
    """Shape (n, p): each row's on the slopes, at a fixed b."""


class _Model:
    """The rows' curves under some time ratios b, and the fit of a level to those."""

    def __init__(self, subjects: Subjects, b: np.ndarray, target: Target) -> None:
        self._subjects, self._is_log = subjects, target == "log_time"
        self._residuals = residuals = _Residuals(subjects, b)
        location = subjects.z[:, SLOPES] @ b
        self._log_times = (location[:, None] + np.append(residuals.atoms, np.inf)).clip(max=0)
        self._values = self._log_times if self._is_log else np.exp(self._log_times)

    def _scores(self, coef: np.ndarray, tau: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The asymmetry and the score at each row's atoms, (n, G + 1), and the summed curvature."""
        z, weight = self._subjects.z, self._subjects.weight
        prediction = z @ coef
        fitted = prediction if self._is_log else np.exp(prediction)
        side = np.where(self._values < fitted[:, None], 1 - tau, tau)
        curvature = weight * (side @ self._residuals.mass) * (1 if self._is_log else fitted)
        gram = (z.T * curvature) @ z
        gram += 1e-9 * np.diag(gram.diagonal())  # collinear columns must not fail the solve
        return side, side * (self._values - fitted[:, None]), gram

    def fitted(self, tau: float, start: np.ndarray) -> _Level:
        """The root of U = Σᵢ zᵢ Σ_g mass_g · score_ig, by Newton's steps, with its derivatives."""
        z, weight = self._subjects.z, self._subjects.weight
        mass, coef = self._residuals.mass, start
        for _ in range(_MOST_STEPS):
            side, scores, gram = self._scores(coef, tau)
            own = scores @ mass
            step = np.linalg.solve(gram, (weight * own) @ z)
            size = abs(z @ step).max()
            coef = coef + step / max(size, 1)
            if size < _SOLVED:
                break
        weighted, x = z.T * weight, z[:, SLOPES]
        through_curve, rates = self._residuals.influences((weighted @ scores).T)
        moves = side * (self._log_times < 0) * (1 if self._is_log else self._values)
        by_b = (weighted * (moves @ mass) - rates.T * weight) @ x
        inverse = np.linalg.inv(gram)[SLOPES]
        return _Level(coef, inverse @ by_b, (z * own[:, None] + through_curve) @ inverse.T)


def _damped_inverse(matrix: np.ndarray) -> np.ndarray:
    squared = matrix.T @ matrix
    damping = _DAMPING**2 * squared.diagonal().mean() + 1e-300
    return np.linalg.solve(squared + damping * np.eye(len(matrix)), matrix.T)


class Shrinkage(NamedTuple):
    values: np.ndarray
    """Shape (k, p): each level's slopes under pure time ratios, less the central level's."""
    influences: np.ndarray
    """Shape (k, n, p): each row's on those."""
    mismatch: np.ndarray
    """Shape (p,): what the central level's slopes still lack of the real fit's."""


def shrinkage(
    subjects: Subjects,
    levels: Sequence[float],
    coef: np.ndarray,
    central: int,
    central_influences: np.ndarray,
    target: Target,
) -> Shrinkage:
    """From the real fit: its ``coef``, (k, p + 1), and the rows' influences on its central slopes.

    b is such that the model's central slopes θ(b) are the real ones. So a row's influence on b is
    (∂θ/∂b)⁻¹ times its influence on the real slopes, less that on θ at a fixed b.
    """
    wanted, x = coef[central, SLOPES], subjects.z[:, SLOPES]
    b = wanted / max(np.average(subjects.event, weights=subjects.weight), 0.05) ** 0.5
    start = coef[central]
    for _ in range(_MOST_STEPS):
        model = _Model(subjects, b, target)
        middle = model.fitted(levels[central], start)
        mismatch, inverse = wanted - middle.coef[SLOPES], _damped_inverse(middle.by_b)
        if (x @ mismatch).std() < _MATCHED:
            break
        step = inverse @ mismatch
        b, start = b + step / max((x @ step).std(), 1), middle.coef

    on_b = (central_influences - middle.influences) @ inverse.T
    values, influences = [], []
    for k, tau in enumerate(levels):
        level = middle if k == central else model.fitted(tau, coef[k])
        values.append((level.coef - middle.coef)[SLOPES])
        at_fixed_b = level.influences - middle.influences
        influences.append(at_fixed_b + on_b @ (level.by_b - middle.by_b).T)
    return Shrinkage(np.stack(values), np.stack(influences), mismatch)
