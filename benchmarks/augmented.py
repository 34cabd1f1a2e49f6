"""The augmented loss against a known truth, beside the paper's weights and the parametric model.

Each design has a flag z and a number u. The figures are for the effect of z at three levels, whose
truth is the fit to a million uncensored rows at Sobol's points, by plain iterated least squares.
"""

from collections.abc import Callable
from functools import cache
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import stats

import torchsurv_expectile as tse

from . import runner
from .effects import read_trials
from .paper.designs import seed_of
from .runner import Rows, markdown

LEVELS = [0.1, 0.5, 0.9]
METHODS: dict[str, dict[str, Any]] = {
    "weights": {"censoring": "ipcw"},
    "model": {"censoring": "model"},
    "AIPCW": {"censoring": "aipcw"},
    "AIPCW, time": {"censoring": "aipcw", "target": "time"},
}
Draw = Callable[..., np.ndarray]
"""From z, u, normal errors and a generator to times."""


class Design(NamedTuple):
    survival: Draw
    censoring: Draw
    horizon: float


def _early_harm(z: Any, u: Any, e: Any, draws: Any) -> np.ndarray:
    return np.exp(0.3 * u + 0.6 * np.where((z == 1) & (e < -1), -1 + 3 * (e + 1), e))


def _late_benefit(z: Any, u: Any, e: Any, draws: Any) -> np.ndarray:
    return np.exp(0.3 * u + 0.6 * np.where((z == 1) & (e > 0), 2.5 * e, e))


def _time_ratio(z: Any, u: Any, e: Any, draws: Any) -> np.ndarray:
    return np.exp(-0.3 * z + 0.4 * u + 0.5 * e)


def _cure(z: Any, u: Any, e: Any, draws: Any) -> np.ndarray:
    return np.where(draws.random(len(z)) < 0.1 + 0.35 * z, np.inf, _time_ratio(z, u, e, draws))


def _uniform(z: Any, u: Any, draws: Any) -> np.ndarray:
    return draws.uniform(0.5, 2, len(z))


def _proportional(z: Any, u: Any, draws: Any) -> np.ndarray:
    return draws.exponential(np.exp(1.4 - 0.9 * z - 0.3 * u))


def _interacting(z: Any, u: Any, draws: Any) -> np.ndarray:
    """Dropout rises with u where z is 1, and falls with it elsewhere. No Cox model has that."""
    return draws.exponential(np.exp(1 - 0.7 * (2 * z - 1) * np.tanh(2 * u)))


DESIGNS = {
    "early harm": Design(_early_harm, _uniform, 1.6),
    "late benefit": Design(_late_benefit, _uniform, 1.6),
    "cure and dropout": Design(_cure, _proportional, 2.0),
    "censoring model wrong": Design(_time_ratio, _interacting, 2.0),
    "both wrong": Design(_cure, _interacting, 2.0),
}
# The rows, the columns of noise, and the rows in a cluster.
SIZES = {
    "1,000 rows": (1_000, 0, 1),
    "50,000 rows": (50_000, 0, 1),
    "100 rows": (100, 0, 1),
    "500 rows, 50 columns of noise": (500, 50, 1),
    "100 clusters of 10": (1_000, 0, 10),
}


def _uncensored(design: str, rows: int, size: int, draws: Any) -> tuple[np.ndarray, ...]:
    """A cluster shares its z and half the variance of its errors."""
    z, shared = draws.integers(0, 2, rows // size), draws.normal(size=rows // size)
    z, shared = z.repeat(size).astype(float), shared.repeat(size)
    u, own = draws.normal(size=(2, rows))
    return z, u, DESIGNS[design].survival(z, u, (own + shared) / 2**0.5, draws)


@cache
def truth(design: str, target: str, tau: float) -> float:
    flag, *normal, cure = stats.qmc.Sobol(4, seed=0).random_base2(20).clip(1e-9).T
    z, (u, e) = (flag > 0.5).astype(float), stats.norm.ppf(normal)
    time = DESIGNS[design].survival(z, u, e, SimpleNamespace(random=lambda _: cure))
    x, time = np.column_stack([z, u, np.ones_like(z)]), time.clip(max=DESIGNS[design].horizon)
    coef = np.zeros(3)
    for _ in range(12):
        fitted = x @ coef
        slope = np.exp(fitted) if target == "time" else 1
        residual = time - np.exp(fitted) if target == "time" else np.log(time) - fitted
        side = np.abs(tau - (residual < 0))
        coef += np.linalg.solve((x.T * (side * slope)) @ x, (side * residual) @ x)
    return float(coef[0])


def intervals(design: str, size: str, method: str, replication: int) -> Rows:
    draws = np.random.default_rng(seed_of("augmented", design, size, replication))
    rows, noise, together = SIZES[size]
    z, u, time = _uncensored(design, rows, together, draws)
    censoring = DESIGNS[design].censoring(z, u, draws)
    fit = tse.fit_linear(
        np.column_stack([z, u, draws.normal(size=(rows, noise))]),
        time <= censoring,
        np.minimum(time, censoring),
        tau=LEVELS,
        lam=0,
        horizon=DESIGNS[design].horizon,
        cluster=np.arange(rows) // together if together > 1 else None,
        **METHODS[method],
    )
    found = []
    for row in fit.summary().query("term == 'x0'").itertuples():
        true = truth(design, METHODS[method].get("target", "log_time"), row.tau)
        figures = {"error": row.estimate - true, "stderr": row.stderr}
        found.append(figures | {"tau": row.tau, "holds": bool(row.lower <= true <= row.upper)})
    return found


def interval_figures(rows: pd.DataFrame) -> pd.Series:
    levels = rows.groupby("tau")
    spread = levels.error.std()
    figures = {
        "Bias": levels.error.mean().map("{:.3f}".format),
        "SD": spread.map("{:.4f}".format),
        "Error over SD": (levels.stderr.mean() / spread).map("{:.2f}".format),
        "95% intervals hold": levels.holds.mean().map("{:.1%}".format),
    }
    return pd.Series({name: ", ".join(values) for name, values in figures.items()})


def cross_fitting(design: str, replication: int) -> Rows:
    """With many columns, the error of the fit beside those of two others on the same subjects.

    In one, each fifth of the rows has working models from the rest. In the other none is censored.
    """
    draws = np.random.default_rng(seed_of("cross-fitting", design, replication))
    z, u, time = _uncensored(design, 500, 1, draws)
    censoring, horizon = DESIGNS[design].censoring(z, u, draws), DESIGNS[design].horizon
    x = np.column_stack([z, u, draws.normal(size=(500, 50))])
    event, seen = time <= censoring, np.minimum(time, censoring)
    own, crossed = np.zeros((2, 500, 2, 52))
    fold = np.arange(500) % 5
    for k in range(5):
        held = _served(x, event, seen, horizon, fold != k)[fold == k]
        crossed[fold == k] = _padded(held)
    own[:] = _padded(_served(x, event, seen, horizon, fold >= 0))
    complete = np.stack([time.clip(max=horizon), np.ones(500)], axis=1)[..., None]
    kinds = {"as fitted": own, "cross-fitted": crossed, "nothing censored": complete}
    return [
        {"fit": name, "tau": tau, "error": _solved(x, rows, tau) - truth(design, "log_time", tau)}
        for name, rows in kinds.items()
        for tau in LEVELS
    ]


def _served(x: Any, event: Any, time: Any, horizon: float, is_fitted: Any) -> np.ndarray:
    """All rows' times and weights, under the working models of some of them."""
    from torchsurv_expectile.censoring._outcome import Outcome
    from torchsurv_expectile.design._rows import TensorRows
    from torchsurv_expectile.design._terms import Terms
    from torchsurv_expectile.linear.augmented._weights import WorkingModels, with_times

    x, outcome, rows = torch.tensor(x), Outcome.checked(event, time), torch.tensor(is_fitted)
    terms = Terms.each_alone([str(j) for j in range(x.shape[1])])
    models = WorkingModels.of(TensorRows(x[rows]), outcome[rows], terms, horizon)
    return with_times(models.weights(x, outcome), outcome.time, models.times).numpy()


def _padded(served: np.ndarray) -> np.ndarray:
    """To 52 times, of which the added ones have no weight."""
    filler = np.tile([[1.0], [0.0]], (len(served), 1, 52 - served.shape[2]))
    return np.concatenate([served, filler], axis=2)


def _solved(x: np.ndarray, served: np.ndarray, tau: float) -> float:
    """The first slope, by steps with a curvature that is never negative."""
    x, (times, weights) = np.column_stack([x, np.ones(len(x))]), served.swapaxes(0, 1)
    coef = np.zeros(x.shape[1])
    for _ in range(60):
        residual = np.log(times) - (x @ coef)[:, None]
        tilted = weights * np.abs(tau - (residual < 0))
        curvature = tilted.sum(1).clip(min(tau, 1 - tau))
        coef += 0.7 * np.linalg.solve((x.T * curvature) @ x, (tilted * residual).sum(1) @ x)
    return float(coef[0])


def trials(folder: str, name: str) -> Rows:
    """The log ratio of restricted means, less that of R's ``survfit``, in its standard errors."""
    rows, reference = (table.loc[name].reset_index(drop=True) for table in read_trials(folder))
    options = {"categorical": ["arm"], "reference": {"arm": reference.arm[0]}, "min_time": 1e-3}
    fit = tse.analyze(
        rows, censoring="aipcw", target="time", horizon=reference.horizon[0], **options
    )
    ratio, found = np.log(reference.restricted_mean).diff()[1], fit.summary().iloc[1]
    stderr = np.hypot(*(reference.stderr / reference.restricted_mean))
    return [{"distance": abs(found.estimate - ratio) / stderr, "stderr": found.stderr / stderr}]


def main() -> None:
    parser = runner.parser(__doc__, "augmented")
    parser.add_argument("--data", help="a folder with trials.csv.gz and trials_reference.csv")
    parser.add_argument("--samples", type=int, default=400, help="a quarter of it at 50,000 rows")
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=DESIGNS)
    parser.add_argument("--sizes", nargs="*", choices=SIZES, default=SIZES)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--cross-fitting", type=int, default=0, help="samples for that check")
    args = parser.parse_args()
    if args.cross_fitting:
        samples = range(args.cross_fitting)
        jobs = [{"design": design, "replication": k} for design in args.designs for k in samples]
        errors = runner.run(cross_fitting, jobs, args).groupby(["design", "fit", "tau"]).error
        print(markdown("Cross-fitting", errors.agg(["mean", "std"]).map("{:.3f}".format)))
    for size in args.sizes:
        count = args.samples // 4 if SIZES[size][0] > 10_000 else args.samples
        jobs = [
            {"design": design, "size": size, "method": method, "replication": k}
            for design in args.designs
            for method in args.methods
            for k in range(2 if args.quick else count)
        ]
        found = runner.run(intervals, jobs, args).groupby(["design", "method"], sort=False)
        print(markdown(f"{size}, at τ = {LEVELS}", found.apply(interval_figures)))
    if args.data:
        names = read_trials(args.data)[1].index.unique()[: 3 if args.quick else None]
        found = runner.run(trials, [{"folder": args.data, "name": name} for name in names], args)
        table = found[["distance", "stderr"]].agg(["min", "median", "max"]).map("{:.3g}".format)
        print(markdown(f"{len(found)} trials, beside Kaplan-Meier's ratio of RMSTs", table))


if __name__ == "__main__":
    main()
