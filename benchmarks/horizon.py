"""The paper's weights with and without a horizon, beside Kaplan-Meier and a ridge Cox model.

The small network is the README's own, run as it is written. It needs SurvSet, and R with glmnet.
"""

import re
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
_LEAST_ROWS = 500


def readme_network(data: tse.SurvivalDataModule) -> torch.nn.Module:
    readme = Path(__file__).parents[1] / "README.md"
    blocks = re.findall(r"```python\n(.*?)```", readme.read_text("utf-8"), re.S)
    code = next(block for block in blocks if "IPCWExpectileLoss" in block)
    names: dict[str, Any] = {"torch": torch, "tse": tse, "data": data}
    exec(code[code.index("net = ") : code.index("net.eval()")], names)
    return names["net"].eval()


def _predicted(model: str, horizon: Any, training: list[Any], x: Any, seed: int) -> torch.Tensor:
    if model == "linear":
        return tse.fit_linear(*training, lam=0, horizon=horizon, stderr=None).predict_log_time(x)
    if model == "NeuralAFT":
        return fit_network(training, None, seed, "cpu", 500, horizon=horizon).predict_log_time(x)
    torch.manual_seed(seed)
    data = tse.SurvivalDataModule.from_tensors(*training, horizon=horizon, seed=seed)
    return readme_network(data)(data.transform(x)).detach()


def folds(cohort: str, model: str, horizon: Any) -> Rows:
    if model == "ridge Cox":
        return survset.folds(cohort, model)
    *data, fold = survset.load(cohort)
    rows = []
    for k in np.unique(fold):
        training, (x, *outcome) = ([part[at] for part in data] for at in (fold != k, fold == k))
        estimate = _predicted(model, horizon, training, x, int(k))
        rows.append({"C": tse.metrics.concordance_index(estimate, *outcome).item()})
    return rows


def _summary(gaps: pd.Series) -> dict[str, str]:
    is_tuned = gaps.index.isin(TUNED_ON)
    return {
        "cohorts": str(len(gaps)),
        "mean": f"{gaps.mean():+.4f}",
        "tuned on": f"{gaps[is_tuned].mean():+.4f}",
        "the others": f"{gaps[~is_tuned].mean():+.4f}",
        "worst": f"{gaps.min():+.3f}, {gaps.idxmin()}",
    }


def main() -> None:
    parser = runner.parser(__doc__, "horizon")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    args = parser.parse_args()
    cohorts = ["GBSG2"] if args.quick else survset.TALL
    jobs = [{"cohort": cohort, "model": "ridge Cox", "horizon": None} for cohort in cohorts]
    jobs += [
        {"cohort": cohort, "model": model, "horizon": horizon}
        for model in args.models
        for cohort in cohorts
        if model == "linear" or len(survset.load(cohort)[0]) >= _LEAST_ROWS
        for horizon in (None, "auto")
    ]
    found = runner.run(folds, jobs, args)
    found["fit"] = found.model + np.where(found.horizon.isna(), "", ", auto")
    means = found.pivot_table("C", "cohort", "fit", sort=False).assign(**{"Kaplan-Meier": 0.5})
    print(markdown("C by cohort", means.map("{:.3f}".format)))
    gaps = means.drop(columns="ridge Cox").sub(means["ridge Cox"], axis=0)
    table = pd.DataFrame({name: _summary(gap.dropna()) for name, gap in gaps.items()})
    print(markdown(f"C less ridge Cox's, which is {means['ridge Cox'].mean():.4f}", table.T))


if __name__ == "__main__":
    main()
