"""One raw row in onnxruntime, beside XGBoost's prediction of one row, on the churn design.

It needs the peers in requirements.txt. Everything has one thread, and each time is the median over
rounds that take turns.
"""

import tempfile
import time as clock
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
import pandas as pd
import xgboost

import torchsurv_expectile as tse

from . import runner
from .runner import markdown
from .tabular import BOOSTING, churn_table

_CATEGORIES = ["zip", "product", "plan"]


def _exported(fit: Any, row: pd.DataFrame, times: list[float] | None) -> Callable[[], Any]:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    with tempfile.TemporaryDirectory() as folder:
        fit.export(path := Path(folder, "model.onnx"), raw=True, times=times)
        session = onnxruntime.InferenceSession(path, options)
    inputs = {
        one.name: row[one.name].astype(str if "string" in one.type else float).to_numpy()
        for one in session.get_inputs()
    }
    return partial(session.run, None, inputs)


def _boosted(table: pd.DataFrame) -> dict[str, Callable[[], Any]]:
    """One model of depth 4 that stops early, with its own categories."""
    x = table.drop(columns=["event", "time"]).astype(dict.fromkeys(_CATEGORIES, "category"))
    whole = xgboost.DMatrix(x, table.time.where(table.event, -table.time), enable_categorical=True)
    training, held_out = map(whole.slice, np.split(np.arange(len(x)), [len(x) * 4 // 5]))
    stopping = {"evals": [(held_out, "fold")], "early_stopping_rounds": 30, "verbose_eval": False}
    model = xgboost.train(BOOSTING | {"max_depth": 4}, training, 1_000, **stopping)
    codes = x[:1].apply(lambda column: column.cat.codes if column.name in _CATEGORIES else column)
    return {
        "XGBoost, a data frame's row": partial(model.inplace_predict, x[:1]),
        "XGBoost, an array of codes": partial(model.inplace_predict, codes.to_numpy(np.float32)),
    }


def _microseconds(call: Callable[[], Any], repeats: int = 200) -> float:
    start = clock.process_time()
    for _ in range(repeats):
        call()
    return (clock.process_time() - start) / repeats * 1e6


def main() -> None:
    args = runner.parser(__doc__, "serving").parse_args()
    warnings.simplefilter("ignore", tse.FitWarning)
    table = churn_table(2_000 if args.quick else 50_000).drop(columns="truth")
    fits = {
        "linear fit": tse.analyze(table, exclude=["zip", "product"], missing="impute"),
        "fit_network": tse.fit_network(table, categorical=["zip", "product"], progress=False),
    }
    calls = _boosted(table)
    for name, fit in fits.items():
        calls[name] = _exported(fit, table[:1], None)
        calls[f"{name}, with survival at three times"] = _exported(fit, table[:1], [3, 12, 24])
    rounds = [{name: _microseconds(call) for name, call in calls.items()} for _ in range(9)]
    found = pd.DataFrame(rounds).median()
    ratios = {f"Over {peer}": found / found[peer] for peer in found.index[:2]}
    print(markdown("One row", pd.DataFrame({"Microseconds": found} | ratios).round(2)))


if __name__ == "__main__":
    main()
