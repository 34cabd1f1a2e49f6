"""``fit_network`` with its defaults beside XGBoost, a random survival forest and ridge Cox.

It needs the peers in requirements.txt, and for Cox's model R with glmnet. Every job has one thread,
and times are CPU seconds.
"""

import time as clock
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import torchsurv_expectile as tse

from . import runner
from .runner import Rows, markdown
from .survset import TALL, cox, load, score_times

Predict = Callable[[Any, np.ndarray], tuple[Any, Any]]
"""From rows and times to an estimate that is higher for longer lives, and the curves."""
OURS, COX, BOOSTED, FOREST = "fit_network", "ridge Cox", "XGBoost", "survival forest"
BOOSTING = {
    "objective": "survival:cox",
    "eta": 0.06,
    "subsample": 0.7,
    "colsample_bynode": 0.5,
    "min_child_weight": 3,
    "lambda": 5,
    "nthread": 1,
}


def ours(x: Any, event: Any, time: Any, **options: Any) -> Predict:
    fit = tse.fit_network(x, event, time, progress=False, **options)
    return lambda new, times: (fit.predict_log_time(new), fit.predict_survival(new, times))


def boosted(x: Any, event: Any, time: Any, depths: tuple[int, ...] = (2, 4)) -> Predict:
    """The mean of five inner folds that each stop early, at the depth that they prefer."""
    import xgboost

    matrix = partial(xgboost.DMatrix, enable_categorical=True, nthread=1)
    whole = matrix(x, np.where(event, time, -time))
    fold = np.random.default_rng(0).permutation(len(time)) % 5
    candidates = []
    for depth in depths:
        models = []
        for k in range(5):
            training, held_out = (whole.slice(np.flatnonzero(f)) for f in (fold != k, fold == k))
            options = {"evals": [(held_out, "fold")], "early_stopping_rounds": 30}
            model = xgboost.train(
                BOOSTING | {"max_depth": depth}, training, 1_000, verbose_eval=False, **options
            )
            models.append((model.best_score, model[: model.best_iteration + 1]))
        candidates.append(models)
    best = min(candidates, key=lambda models: sum(score for score, _ in models))

    def risk(rows: Any) -> np.ndarray:
        return np.mean([model.predict(rows, output_margin=True) for _, model in best], axis=0)

    order = np.argsort(time)
    at_risk = np.exp(risk(whole))[order][::-1].cumsum()[::-1]
    ascending = time[order]
    breslow = np.r_[0, (event[order] / at_risk[np.searchsorted(ascending, ascending)]).cumsum()]

    def predict(new: Any, times: np.ndarray) -> tuple[Any, Any]:
        own, hazard = risk(matrix(new)), breslow[np.searchsorted(ascending, times, side="right")]
        return -own, np.exp(-np.exp(own)[:, None] * hazard)

    return predict


def forest(x: Any, event: Any, time: Any) -> Predict:
    """A hundred trees. Times are rounded up to 100 quantiles, or it would take hours."""
    from sksurv.ensemble import RandomSurvivalForest

    grid = np.unique(np.quantile(time, np.linspace(0.01, 1, 100), method="higher"))
    y = np.rec.fromarrays([event, grid[np.searchsorted(grid, time)]])
    model = RandomSurvivalForest(100, min_samples_leaf=15, random_state=0).fit(x, y)

    def predict(new: Any, times: np.ndarray) -> tuple[Any, Any]:
        curves = model.predict_survival_function(new, return_array=True)
        knots = np.r_[0, model.unique_times_]
        return -model.predict(new), np.array([np.interp(times, knots, np.r_[1, c]) for c in curves])

    return predict


def ridge_cox(*training: Any) -> Predict:
    return lambda new, times: cox(training, new, times, alpha=0)[:2]


METHODS = {OURS: ours, COX: ridge_cox, BOOSTED: boosted, FOREST: forest}


def _timed(method: Callable[..., Predict], *training: Any) -> tuple[Predict, float]:
    start = clock.process_time()
    return method(*training), clock.process_time() - start


def _warm_up(method: str) -> None:
    """The first call pays for its imports."""
    if method in (OURS, BOOSTED) and method not in _WARM:
        cohort = tse.simulate(100, 5)
        METHODS[method](cohort.x.numpy(), cohort.event.numpy(), cohort.time.numpy())
        _WARM.add(method)


_WARM: set[str] = set()


def cohorts(cohort: str, method: str) -> Rows:
    _warm_up(method)
    *data, fold = load(cohort)
    times, rows = score_times(*data[1:]), []
    for k in range(5):
        training, (x, *outcome) = ([part[f] for part in data] for f in (fold != k, fold == k))
        predict, seconds = _timed(METHODS[method], *training)
        estimate, survival = predict(x, times)
        brier = tse.metrics.brier_score(survival, *outcome, times, training=tuple(data[1:]))
        c = tse.metrics.concordance_index(estimate, *outcome)
        rows.append({"C": c.item(), "Brier": brier.mean().item(), "seconds": seconds})
    return [row | {"rows": len(fold)} for row in rows]


def churn_table(rows: int, codes: int = 5_000, numbers: int = 9, seed: int = 0) -> pd.DataFrame:
    """Customers in postal codes of very uneven size. ``truth`` is the mean of their log times."""
    world, draws = np.random.default_rng(0), np.random.default_rng([1, seed])
    sizes = 1 / (np.arange(codes) + 5.0)
    code, product = draws.choice(codes, rows, p=sizes / sizes.sum()), draws.integers(0, 200, rows)
    plan, x = draws.integers(0, 3, rows), draws.normal(size=(rows, numbers))
    truth = 2.8 + world.normal(0, 0.4, codes)[code] + world.normal(0, 0.25, 200)[product]
    truth += 0.2 * (plan - 1) + x[:, :3] @ [0.3, -0.25, 0.15]
    truth += 0.25 * x[:, 3] * x[:, 4] - 0.15 * x[:, 5] ** 2
    true = np.exp(truth + 0.8 * draws.normal(size=rows))
    true = np.where(draws.random(rows) < 0.5, np.ceil(true), true)  # half leave at a month's end
    followed = draws.uniform(1, 36, rows)
    x[:, :2] = np.exp(x[:, :2])
    x[(draws.random(x.shape) < 0.1) & (np.arange(numbers) % 3 == 2)] = np.nan
    table = pd.DataFrame(x).add_prefix("x")
    table["zip"], table["product"] = (10_000 + world.permutation(codes))[code], product
    table["plan"] = np.array(["basic", "plus", "premium"])[plan]
    return table.assign(event=true <= followed, time=np.minimum(true, followed), truth=truth)


def churn(method: str, rows: int, codes: int = 5_000, numbers: int = 9) -> Rows:
    _warm_up(method)
    table = pd.concat(
        [churn_table(n, codes, numbers, seed) for seed, n in enumerate((rows, 50_000))]
    )
    event, time, truth = (table.pop(name).to_numpy() for name in ("event", "time", "truth"))
    fit: Any = partial(ours, categorical=["zip", "product"])
    if method == BOOSTED:
        fit, table = boosted, table.astype(dict.fromkeys(("zip", "product", "plan"), "category"))
    predict, seconds = _timed(fit, table[:rows], event[:rows], time[:rows])
    estimate, _ = predict(table[rows:], np.ones(1))
    c, best = (
        tse.metrics.concordance_index(own, event[rows:], time[rows:]).item()
        for own in (estimate, truth[rows:])
    )
    return [{"C": c, "the truth's C": best, "seconds": seconds}]


def comparison(found: pd.DataFrame, peer: str) -> pd.DataFrame:
    """Each method less the peer, with standard errors from the pairs of cohorts."""
    means = found.groupby(["cohort", "method"])[["C", "Brier", "seconds", "rows"]].mean().unstack()
    gain, ratio = means.C.sub(means.C[peer], axis=0), means.Brier.div(means.Brier[peer], axis=0)
    is_tuned, is_small = means.index.isin(TALL[::2]), means.rows[peer] < 1_000

    def with_error(values: pd.DataFrame, form: str) -> pd.Series:
        return values.mean().map(form.format) + values.sem().map(" ({:.4f})".format)

    table = {
        "C": with_error(gain, "{:+.4f}"),
        "C, tuned on": gain[is_tuned].mean().map("{:+.4f}".format),
        "C, the others": gain[~is_tuned].mean().map("{:+.4f}".format),
        "C, under 1,000 rows": gain[is_small].mean().map("{:+.4f}".format),
        "Worst C": gain.min().map("{:+.3f}".format),
        "Brier ratio": with_error(ratio, "{:.4f}"),
        "Brier ratio, the others": ratio[~is_tuned].mean().map("{:.4f}".format),
        "Seconds": means.seconds.mean().map("{:.2f}".format),
    }
    return pd.DataFrame(table)


def main() -> None:
    parser = runner.parser(__doc__, "tabular")
    parts = ["cohorts", "churn", "growth", "large"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--tuning", action="store_true", help="only every second cohort")
    args = parser.parse_args()
    if "cohorts" in args.parts:
        names = ["veteran"] if args.quick else TALL[::2] if args.tuning else TALL
        jobs = [{"cohort": name, "method": method} for name in names for method in args.methods]
        found = runner.run(cohorts, jobs, args)
        by_cohort = found.groupby(["cohort", "method"], sort=False).C.mean().unstack()
        print(markdown("C by cohort", by_cohort.map("{:.3f}".format)))
        for peer in {COX, BOOSTED}.intersection(args.methods):
            print(markdown(f"Beside {peer}", comparison(found, peer)))
    scale, both = 20 if args.quick else 1, [m for m in (OURS, BOOSTED) if m in args.methods]
    jobs = [{"method": m, "rows": 200_000 // scale} for m in both if "churn" in args.parts]
    jobs += [{"method": m, "rows": 2_000_000 // scale} for m in both if "large" in args.parts]
    if "growth" in args.parts:
        small = {"method": OURS, "rows": 20_000 // scale}
        jobs += [small, small | {"numbers": 117}, small | {"codes": 50_000}]
    if jobs:
        print(markdown("Churn", runner.run(churn, jobs, args).set_index("method").round(4)))


if __name__ == "__main__":
    main()
