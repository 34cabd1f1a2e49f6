"""The README's own loop as it is written, on GBSG2 in days. It needs SurvSet."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchsurv_expectile as tse

from .survset import load


def held_out_c(seed: int, fold: int) -> float:
    blocks = re.findall(r"```python\n(.*?)```", Path("README.md").read_text("utf-8"), re.S)
    code = next(block for block in blocks if "CensoredExpectileHead" in block)
    x, event, time, folds = map(torch.tensor, load("GBSG2"))
    x, rest = x.float(), folds != fold
    names: dict[str, Any] = {"torch": torch, "tse": tse}
    names |= {"x": x[rest], "event": event[rest], "time": time[rest]}
    torch.manual_seed(seed)
    exec(code[code.index("z = ") :], names)
    out = names["net"]((x[~rest] - x[rest].mean(0)) / x[rest].std(0))
    return tse.metrics.concordance_index(out.log_time, event[~rest], time[~rest]).item()


if __name__ == "__main__":
    seeds = [np.mean([held_out_c(seed, fold) for fold in range(5)]) for seed in range(3)]
    print(f"Held-out C, a mean of five folds for each seed: {np.round(seeds, 4)}")
