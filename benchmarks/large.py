"""Large cohorts, fitted as users call it: with the defaults, which include the BIC and errors.

Three covariates have an effect, and censoring is uniform. Run it on an idle machine with Linux. It
needs 12 GB of memory and 6 GB of temporary disk, and R with glmnet for that peer.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import torch

import torchsurv_expectile as tse

from . import runner
from .speed_peers import glmnet
from .timing import best_of, show

_FILE_ROWS = 250_000
# A child's peak starts from its parent's size, so it reports its own.
_COMMAND = (
    "import sys; from torchsurv_expectile.cli import main; main(sys.argv[1:]);"
    "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
)
WAYS = ("ipcw", "aipcw", "model")


def outcome_of(x: np.ndarray, draws: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    true = np.exp(1 + x[:, :3] @ [0.5, -0.4, 0.3] + 0.6 * draws.standard_normal(len(x)))
    left = draws.uniform(0, 12, len(x))
    return true <= left, np.minimum(true, left)


def in_memory(rows: int, ways: list[str]) -> None:
    draws = np.random.default_rng(0)
    x = draws.standard_normal((rows, 100))
    event, time = outcome_of(x, draws)
    fit, matrix = partial(tse.fit_linear, x, event, time), torch.from_numpy(x)
    fits = {way: partial(fit, censoring=way) for way in ways}
    fits["ipcw, τ = 0.2, with a horizon"] = partial(fit, tau=0.2, horizon="auto")
    seconds, _ = best_of(4 if rows <= 1_000_000 else 2, gram=lambda: matrix.T @ matrix, **fits)
    for name in fits:
        show(f"{rows:,} × 100, {name}", seconds[name], "torch's X.T @ X", seconds["gram"])
    if rows <= 1_000_000 and "ipcw" in ways and shutil.which("Rscript"):
        weight = tse.ipcw_weights(event, time).numpy()
        peer, _ = glmnet({"x": x, "time": time, "weight": weight})
        show("glmnet at one λ, given the weights, without errors", peer, "ipcw", seconds["ipcw"])


def write_files(folder: Path, rows: int, width: int) -> None:
    """Covariates in float32. Files that are there already stay."""
    folder.mkdir(exist_ok=True)
    for part in range(max(rows // _FILE_ROWS, 1)):
        if not (path := folder / f"{part:04}.parquet").exists():
            draws = np.random.default_rng(part)
            x = draws.standard_normal((width, min(rows, _FILE_ROWS)), dtype=np.float32)
            event, time = outcome_of(x.T, draws)
            columns = {f"x{j}": x[j] for j in range(width)} | {"time": time, "event": event}
            pq.write_table(pa.table(columns), path)


def command(folder: Path, way: str) -> tuple[float, float]:
    """The seconds and the peak in GB of the whole command, in a process of its own."""
    options = f"--data.path {folder} --data.stream true --model.censoring {way} --overwrite"
    arguments = [sys.executable, "-c", _COMMAND, "fit", *options.split()]
    paths = {"PYTHONPATH": os.pathsep.join(map(os.path.realpath, sys.path))}
    run = partial(subprocess.check_output, arguments, cwd=folder.parent, env=os.environ | paths)
    seconds, printed = best_of(1, fit=run)
    return seconds["fit"], 1024 * int(printed["fit"].split()[-1]) / 1e9


def streamed(folder: Path, rows: int, ways: list[str]) -> None:
    peaks = {}
    for size in (rows // 10, rows):
        write_files(folder, size, 50)
        read = best_of(3, read=lambda: len(pq.read_table(folder)))[0]["read"]
        pa.default_memory_pool().release_unused()
        for way in ways:
            seconds, peak = command(folder, way)
            ratio = peak / peaks.setdefault(way, peak)
            what = f"{size:,} × 50, {way}; peak {peak:.2f} GB, or {ratio:.2f} × the first"
            show(what, seconds, "one read by pyarrow", read)


def longest(folder: Path, rows: int, ways: list[str]) -> None:
    write_files(folder, rows, 4)
    for way in ways:
        seconds, peak = command(folder, way)
        show(f"{rows:,} × 4, {way}; peak {peak:.2f} GB", seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["memory", "tenfold", "streamed", "longest"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=list(WAYS))
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    args = parser.parse_args()
    runner.quiet()
    million = 10_000 if args.quick else 1_000_000
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads\n")
    print("| What | Cost | Ratio |\n| --- | --- | --- |")
    for name, times in (("memory", 1), ("tenfold", 10)):
        if name in args.only:
            in_memory(times * million, args.ways)
    for work, times in ((streamed, 20), (longest, 200)):
        if work.__name__ in args.only:
            with tempfile.TemporaryDirectory() as folder:
                work(Path(folder, "cohort"), times * million, args.ways)


if __name__ == "__main__":
    main()
