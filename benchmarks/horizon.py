"""The paper's weights and the augmented loss, beside Kaplan-Meier and a ridge Cox model.

The small network is the README's own, run as it is written. It needs SurvSet, and R with glmnet.
"""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import torchsurv_expectile as tse

from . import runner, survset
from .networks import fit_network
from .runner import Rows, markdown

MODELS = ("linear", "small network", "NeuralAFT")
# The rule for the horizon, and the README's settings, were chosen on these.
TUNED_ON = survset.TALL[::2]
WAYS: dict[str, dict[str, Any]] = {
    "weights": {},
    "weights, auto": {"horizon": "auto"},
    "AIPCW": {"censoring": "aipcw"},
    "AIPCW, time": {"censoring": "aipcw", "target": "time"},
    "AIPCW, from_cohort": {},
}
_LEAST_ROWS, _LARGE_ROWS = 500, 1_000


def readme_network(data: tse.SurvivalDataModule, criterion: torch.nn.Module) -> torch.nn.Module:
    readme = Path(__file__).parents[1] / "README.md"
    blocks = re.findall(r"```python\n(.*?)```", readme.read_text("utf-8"), re.S)
    code = next(block for block in blocks if "criterion = " in block)
    code = re.sub("criterion = .*", "", code[code.index("net = ") : code.index("net.eval()")])
    names: dict[str, Any] = {"torch": torch, "tse": tse, "data": data, "criterion": criterion}
    exec(code, names)
    return names["net"].eval()


def _small_network(way: str, training: list[Any], x: Any, seed: int) -> torch.Tensor:
    torch.manual_seed(seed)
    options = dict(WAYS[way])
    criterion: torch.nn.Module = tse.AIPCWExpectileLoss(target=options.pop("target", "log_time"))
    if way.startswith("weights"):
        criterion = tse.IPCWExpectileLoss()
    elif way.endswith("from_cohort"):
        criterion = tse.AIPCWExpectileLoss.from_cohort(*training[1:])
        options["horizon"] = criterion.horizon
    data = tse.SurvivalDataModule.from_tensors(*training, seed=seed, **options)
    return readme_network(data, criterion)(data.transform(x)).detach()


def _predicted(model: str, way: str, training: list[Any], x: Any, seed: int) -> torch.Tensor:
    if model == "linear":
        return tse.fit_linear(*training, lam=0, stderr=None, **WAYS[way]).predict_log_time(x)
    if model == "NeuralAFT":
        return fit_network(training, None, seed, "cpu", 500, **WAYS[way]).predict_log_time(x)
    return _small_network(way, training, x, seed)


def folds(cohort: str, model: str, way: str) -> Rows:
    if model == "ridge Cox":
        return survset.folds(cohort, model)
    *data, fold = survset.load(cohort)
    rows = []
    for k in np.unique(fold):
        training, (x, *outcome) = ([part[at] for part in data] for at in (fold != k, fold == k))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", tse.FitWarning)
            estimate = _predicted(model, way, training, x, int(k))
        doubts = any("earlier horizon" in str(warning.message) for warning in caught)
        rows.append({"C": tse.metrics.concordance_index(estimate, *outcome).item(), "late": doubts})
    return rows


def _summary(gaps: pd.Series) -> dict[str, str]:
    is_tuned = gaps.index.isin(TUNED_ON)
    large = gaps[[len(survset.load(cohort)[0]) >= _LARGE_ROWS for cohort in gaps.index]]
    return {
        "cohorts": str(len(gaps)),
        "mean": f"{gaps.mean():+.4f}",
        "tuned on": f"{gaps[is_tuned].mean():+.4f}",
        "the others": f"{gaps[~is_tuned].mean():+.4f}",
        "worst": f"{gaps.min():+.3f}, {gaps.idxmin()}",
        "worst of 1,000 rows or more": f"{large.min():+.3f}",
    }


def main() -> None:
    parser = runner.parser(__doc__, "horizon")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=WAYS)
    args = parser.parse_args()
    cohorts = ["GBSG2"] if args.quick else survset.TALL
    jobs = [{"cohort": cohort, "model": "ridge Cox", "way": ""} for cohort in cohorts]
    jobs += [
        {"cohort": cohort, "model": model, "way": way}
        for model in args.models
        for cohort in cohorts
        if model == "linear" or len(survset.load(cohort)[0]) >= _LEAST_ROWS
        for way in args.ways
        if model == "small network" or not way.endswith("from_cohort")
    ]
    found = runner.run(folds, jobs, args)
    found["fit"] = (found.model + ", " + found.way).str.rstrip(", ")
    means = found.pivot_table("C", "cohort", "fit", sort=False).assign(**{"Kaplan-Meier": 0.5})
    print(markdown("C by cohort", means.map("{:.3f}".format)))
    gaps = means.drop(columns="ridge Cox").sub(means["ridge Cox"], axis=0)
    table = pd.DataFrame({name: _summary(gap.dropna()) for name, gap in gaps.items()})
    late = found.dropna(subset="late").groupby("fit").late.mean()
    table.loc["cautioned of the horizon"] = late.map("{:.0%}".format)
    print(markdown(f"C less ridge Cox's, which is {means['ridge Cox'].mean():.4f}", table.T))


if __name__ == "__main__":
    main()
