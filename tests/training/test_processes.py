import os
import subprocess
import sys

import torch

import torchsurv_expectile as tse
from tests.support import ROOT, clinic, close, fit_table, same_fit
from tests.training import two_processes

LOOPBACK = {
    "MASTER_ADDR": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    "OMP_NUM_THREADS": "1",
    "PYTHONPATH": str(ROOT),
}


def launch(*arguments, folder):
    command = [sys.executable, "-m", *arguments]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | LOOPBACK, capture_output=True, text=True, timeout=400
    )
    assert done.returncode == 0, done.stderr[-3_000:]
    return done.stdout


def test_two_processes_find_what_one_does(tmp_path):
    frame = clinic(201)
    frame.loc[[2, 3], "age"] = None
    frame.to_csv(tmp_path / "a.csv", index=False)
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=30)
    launch(two_processes.__name__, str(tmp_path), folder=tmp_path)
    expected = two_processes.fits(tmp_path)
    expected["five rows"] = expected["an idle process"] = tse.metrics.concordance_index(
        *two_processes.FIVE
    )
    for rank in (0, 1):
        found = torch.load(tmp_path / f"{rank}.pt")
        for name, value in expected.items():
            close(found[name], value, 1e-5 if name.startswith(("network", "loader")) else 1e-8)
            assert torch.equal(found[name] == 0, value == 0)
    found = torch.load(tmp_path / "notebook.pt")
    for name, value in two_processes.handed_back().items():
        close(found[name], value, 1e-5)


def test_one_process_of_the_command_line_writes_the_outputs(tmp_path):
    clinic().to_csv(tmp_path / "a.csv", index=False)
    options = "--data.path a.csv --data.id id --data.val_fraction 0.2 --model.lam 0 --output fit"
    processes = "--trainer.accelerator cpu --trainer.devices 2 --trainer.strategy ddp"
    printed = launch(
        "torchsurv_expectile", "fit", *f"{options} {processes}".split(), folder=tmp_path
    )
    assert printed.count("Wrote fit") == printed.count("held out") == 1
    same_fit(tse.load(tmp_path / "fit"), fit_table(clinic(), val_fraction=0.2))
