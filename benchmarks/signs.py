"""``analyze`` beside a Cox model on two textbook cohorts, and in scikit-survival's scorers.

It needs the peers in requirements.txt.
"""

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter, datasets
from sksurv import metrics
from sksurv.util import Surv

import torchsurv_expectile as tse

from . import runner


def main() -> None:
    runner.quiet()
    cohorts = {
        "Rossi": (datasets.load_rossi(), "week", "arrest"),
        "GBSG2": (
            pd.get_dummies(datasets.load_gbsg2(), drop_first=True, dtype=float),
            "time",
            "cens",
        ),
    }
    for name, (frame, time, event) in cohorts.items():
        cox = CoxPHFitter().fit(frame, time, event).summary
        table = pd.DataFrame({"Cox hazard ratio": cox["exp(coef)"], "Cox p": cox.p})
        for label, censoring in (("analyze", "model"), ("weights", "ipcw")):
            ours = (
                tse.analyze(frame, time=time, event=event, censoring=censoring)
                .summary()
                .set_index("term")
            )  # type: ignore[arg-type]
            table[f"{label} time ratio"], table[f"{label} p"] = ours.time_ratio, ours.p_value
        print(runner.markdown(f"{name}: the effects that Cox finds", table[cox.p < 0.05].round(3)))

    x, y = frame.drop(columns=[time, event]), Surv.from_dataframe(event, time, frame)
    times, model = np.linspace(400, 1_800, 10), tse.ExpectileSurvival()
    for scorer in (
        metrics.as_concordance_index_ipcw_scorer(model, tau=1_800),
        metrics.as_cumulative_dynamic_auc_scorer(model, times),
        metrics.as_integrated_brier_score_scorer(model, times),
    ):
        print(f"{type(scorer).__name__}: {scorer.fit(x[::2], y[::2]).score(x[1::2], y[1::2]):.3f}")


if __name__ == "__main__":
    main()
