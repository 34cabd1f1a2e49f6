"""Linear fits on public cohorts from the SurvSet package, beside glmnet's Cox models.

It needs SurvSet, and R with glmnet and survival.
"""

import subprocess
import tempfile
import time as clock
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torchsurv_expectile as tse

from . import runner
from .runner import Rows, markdown

TALL = [
    "acath",
    "actg",
    "cancer",
    "cost",
    "dataDIVAT1",
    "dataDIVAT3",
    "diabetes",
    "e1684",
    "flchain",
    "Framingham",
    "GBSG2",
    "grace",
    "hdfail",
    "hepatoCellular",
    "ova",
    "pbc",
    "Pbc3",
    "phpl04K8a",
    "rdata",
    "rhc",
    "rott2",
    "scania",
    "support2",
    "TRACE",
    "UnempDur",
    "veteran",
    "whas500",
    "Z243",
]
WIDE = ["DBCD", "DLBCL", "MCLcleaned", "nki70"]
FITS: dict[str, dict[str, Any]] = {
    "weights, BIC": {},
    "model": {"censoring": "model", "lam": 0},
    "model, BIC": {"censoring": "model"},
    "model, AIC": {"censoring": "model", "lam": "aic"},
    "model, ridge": {"censoring": "model", "lam": 0, "ridge": "auto"},
}
COX = {"lasso Cox": 1, "ridge Cox": 0}
_MOST_ROWS, _FOLDS = 8_000, 5


@cache
def load(cohort: str) -> tuple[np.ndarray, ...]:
    """x, event, time and fold. Gaps take their column's median, and factors become indicators."""
    from SurvSet.data import SurvLoader

    table = SurvLoader().load_dataset(ds_name=cohort)["df"].dropna(subset="event").query("time > 0")
    if len(table) > _MOST_ROWS:
        table = table.sample(_MOST_ROWS, random_state=0)
    x = table[[name for name in table if name.startswith("num_")]].astype(float)
    x = x.fillna(x.median())
    for name in (name for name in table if name.startswith("fac_")):
        x = x.join(
            pd.get_dummies(table[name].astype(object).map(str), name, drop_first=True, dtype=float)
        )
    values = x.to_numpy(float)
    fold = np.random.default_rng(0).permutation(len(table)) % _FOLDS
    return (
        values[:, np.ptp(values, axis=0) > 0],
        table.event.to_numpy() == 1,
        table.time.to_numpy(float),
        fold,
    )


def score_times(event: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Twenty times across follow-up, each just short of any tie."""
    ends = np.minimum(np.quantile(time, [0.1, 0.9]), np.quantile(time[event], [0.1, 0.95]))
    return np.linspace(*ends, 20) * (1 - 1e-9)


def from_r(script: str, arrays: dict[str, np.ndarray], *arguments: str) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        for name, array in arrays.items():
            array.astype(float).tofile(Path(folder, name))
        command = ["Rscript", str(Path(__file__).with_name(script)), folder, *arguments]
        return np.array(subprocess.check_output(command).split(), dtype=float)


def cox(training: Any, x: np.ndarray, times: np.ndarray, alpha: int) -> tuple[Any, Any, float]:
    """Minus the log risks, the curves, and the seconds that R took for the fit alone."""
    arrays = dict(zip(("x", "event", "time", "new", "times"), (*training, x, times), strict=True))
    numbers = from_r("cox.R", arrays, str(alpha))
    log_risk, hazard = numbers[: len(x)], numbers[len(x) : -1]
    return -log_risk, np.exp(-np.exp(log_risk)[:, None] * hazard), numbers[-1]


def cox_path(training: Any) -> tuple[np.ndarray, float]:
    """The lasso's slopes, of shape (points, p), and the seconds that R took."""
    numbers = from_r("cox_path.R", dict(zip(("x", "event", "time"), training, strict=True)))
    return numbers[:-1].reshape(-1, training[0].shape[1]), numbers[-1]


def folds(cohort: str, method: str) -> Rows:
    *data, fold = load(cohort)
    times, rows = score_times(*data[1:]), []
    for k in range(_FOLDS):
        training, (x, *outcome) = (
            [part[chosen] for part in data] for chosen in (fold != k, fold == k)
        )
        start = clock.perf_counter()
        if method in COX:
            estimate, survival, _ = cox(training, x, times, COX[method])
        else:
            fit = tse.fit_linear(*training, **FITS[method])
            estimate, survival = fit.predict_log_time(x), fit.predict_survival(x, times)
        seconds = clock.perf_counter() - start
        brier = tse.metrics.brier_score(survival, *outcome, times, training=tuple(data[1:]))
        c = tse.metrics.concordance_index(estimate, *outcome)
        rows.append({"C": c.item(), "Brier": brier.mean().item(), "seconds": seconds})
    return rows


def main() -> None:
    parser = runner.parser(__doc__, "survset")
    parser.add_argument("--wide", action="store_true", help="the gene-expression cohorts")
    parser.add_argument("--methods", nargs="+", choices=[*COX, *FITS], default=[*COX, *FITS])
    args = parser.parse_args()
    cohorts = WIDE if args.wide else ["veteran"] if args.quick else TALL
    found = runner.run(
        folds, [{"cohort": c, "method": m} for c in cohorts for m in args.methods], args
    )
    means = found.groupby(["cohort", "method"], sort=False)[["C", "Brier"]].mean().unstack()
    print(markdown("C by cohort", means.C.map("{:.3f}".format)))
    first = "ridge Cox" if "ridge Cox" in args.methods else args.methods[0]
    brier = means.Brier.div(means.Brier[first], axis=0)
    table = {
        "mean C": means.C.mean().map("{:.4f}".format),
        f"Brier score over that of {first}": brier.mean().map("{:.3f}".format),
        "slowest fit": found.groupby("method").seconds.max().map("{:.1f} s".format),
    }
    print(markdown("Means over the cohorts", pd.DataFrame(table).loc[args.methods]))


if __name__ == "__main__":
    main()
