"""Schedulers, shares and odd folders."""

import errno
import itertools
import os
import signal
import stat
from pathlib import Path

import pytest
from pytorch_lightning.accelerators import CPUAccelerator

import torchsurv_expectile as tse
from tests.support import clinic, simulated
from torchsurv_expectile.linear.stages._stages import Stages
from torchsurv_expectile.nn import _input_path
from torchsurv_expectile.nn._input_path import InputPath
from torchsurv_expectile.report import _html
from torchsurv_expectile.results.storage import _files

FIT = "fit --data.path a.csv --data.id id"
pytestmark = pytest.mark.skipif(os.name != "posix", reason="signals and modes")


@pytest.fixture(autouse=True)
def table(cli, blank_plots):
    clinic().to_csv("a.csv", index=False)


@pytest.fixture(scope="module")
def fit():
    return tse.fit_linear(*simulated(50, 2))


@pytest.mark.parametrize(
    ("command", "owner", "step"),
    [
        (FIT, Stages, "penalised"),
        ("analyze a.csv", Stages, "penalised"),
        (f"{FIT} --model NeuralAFT", tse.NeuralAFT, "on_train_epoch_start"),
    ],
)
def test_sigterm_stops_at_once_with_its_status(cli, monkeypatch, command, owner, step):
    def terminated(*args):
        signal.raise_signal(signal.SIGTERM)
        pytest.fail("It ran on.")

    monkeypatch.setattr(owner, step, terminated)
    cli(f"{command} --output fit", 143)
    assert not Path("fit").exists()


def test_one_device_unless_asked(cli, monkeypatch):
    monkeypatch.setattr(CPUAccelerator, "auto_device_count", staticmethod(lambda: 8))
    monkeypatch.setattr("pytorch_lightning.strategies.DDPStrategy.__init__", None)
    assert "120 used" in cli(f"{FIT} --output a").out
    monkeypatch.setenv("SLURM_NTASKS", "4")
    assert "SLURM gave 4 tasks, but the fit uses one" in cli(f"{FIT} --output b").err
    assert "ntasks-per-node" in cli(f"{FIT} --trainer.devices 2", 2).err
    monkeypatch.setenv("SLURM_PROCID", "1")
    assert "Only the first" in cli(f"{FIT} --output c").err and not Path("c").exists()


def failing(number):
    def fail(*args):
        raise OSError(number, os.strerror(number))

    return fail


def test_a_share_that_cannot_sync_saves_but_a_failing_disk_does_not(fit, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing(errno.EINVAL))
    fit.save("fit")
    assert tse.load("fit").terms == fit.terms
    monkeypatch.setattr(os, "fsync", failing(errno.EIO))
    with pytest.raises(OSError, match="Input/output"):
        fit.save("other")


def test_overwriting_keeps_permissions(cli):
    commands = f"{FIT} --output fit", "predict --fitted fit --data.path a.csv --output out.csv"
    modes = {"fit": 0o700, "fit/report.html": 0o600, "out.csv": 0o600}
    for command in commands:
        cli(command)
    for name, mode in modes.items():
        Path(name).chmod(mode)
    for command in commands:
        cli(f"{command} --overwrite")
    assert {name: stat.S_IMODE(Path(name).stat().st_mode) for name in modes} == modes


def test_what_an_interrupted_save_left_outlives_later_saves(fit, monkeypatch):
    monkeypatch.setattr(_files, "_swap", lambda *paths: False)
    fit.save("fit")
    Path("fit/mine.txt").write_text("mine")
    Path("fit").rename(".fit.previous")
    for _ in range(2):
        with pytest.warns(tse.FitWarning, match="interrupted save"):
            fit.save("fit", overwrite=True)
    assert Path(".fit.previous/mine.txt").read_text() == "mine"
    assert sorted(path.name for path in Path().iterdir()) == [".fit.previous", "a.csv", "fit"]


def test_the_working_folder_stays_where_it_is(cli, monkeypatch):
    Path("here").mkdir()
    monkeypatch.chdir("here")
    Path(".DS_Store").touch()
    for _ in range(2):
        cli("analyze ../a.csv --id id --output . --overwrite")
    assert Path.cwd().samefile("../here") and Path(".DS_Store").exists()
    assert tse.load(".").diagnostics.rows == 120


def test_a_folder_that_cannot_be_renamed_is_written_within(fit, monkeypatch):
    tse.fit_linear(*simulated(60, 2)).save("fit")
    monkeypatch.setattr(_files, "_swap", lambda *paths: False)
    monkeypatch.setattr(Path, "rename", failing(errno.EBUSY))
    fit.save("fit", overwrite=True)
    assert tse.load("fit").diagnostics.rows == 50


SELECTING = f"{FIT} --output fit --model NeuralAFT --model.lam auto --trainer.max_epochs 2"


@pytest.mark.slow
@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), (signal.SIGINT, 130)])
@pytest.mark.parametrize(
    ("owner", "step", "calls"), [(InputPath, "advance", 3), (tse.NeuralAFT, "training_step", 2)]
)
def test_a_signal_keeps_a_selection(cli, monkeypatch, number, status, owner, step, calls):
    monkeypatch.setattr(_input_path, "_FIRST_STEPS", 10)
    monkeypatch.setattr(_input_path, "_STEPS", 4)
    advance, points = InputPath.advance, []
    monkeypatch.setattr(InputPath, "advance", lambda p: points.append(len(p.points)) or advance(p))
    original, count = getattr(owner, step), itertools.count(1)

    def signalled(self, *args):
        if next(count) == calls:
            signal.raise_signal(number)
        return original(self, *args)

    monkeypatch.setattr(owner, step, signalled)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        kept = cli(SELECTING, status).err.split("--ckpt_path ")[1].split()[0]
    finally:
        signal.signal(signal.SIGINT, handler)
    assert "An unfinished run" in cli(SELECTING, 2).err
    cli(f"{SELECTING} --ckpt_path {kept}")
    assert points == list(range(len(points))) and len(points) > 3  # none was walked twice
    assert tse.load("fit").path is not None and not Path(kept).exists()


@pytest.mark.parametrize("command", [FIT, "analyze a.csv --id id"])
def test_a_fit_is_saved_before_its_report_is_drawn(cli, monkeypatch, command):
    def failing(*args, **options):
        raise RuntimeError("no canvas")

    monkeypatch.setattr(_html, "image", failing)
    printed = cli(f"{command} --output fit")
    assert "saved in fit, but its report could not be drawn" in " ".join(printed.out.split())
    assert "report.html" not in printed.out and "age" in tse.load("fit").terms


def test_a_fit_is_saved_before_it_is_printed(cli, monkeypatch):
    monkeypatch.setattr(tse.LinearFit, "__str__", lambda fit: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        cli(f"{FIT} --output fit")
    assert "age" in tse.load("fit").terms


def test_lists_and_pairs_may_be_spelt_as_for_analyze(cli):
    cli(f"{FIT} --data.features age größe --data.reference größe=mittel --model.lam 0 --output a")
    printed = cli(f"{FIT} --data.where größe=klein --model.tau 0.2 0.5 --output b").out
    rows = (clinic()["größe"] == "klein").sum()
    assert f"{rows} used" in printed and "tau = 0.2" in printed
    assert "Reference levels: größe=mittel" in " ".join(str(tse.load("a")).split())
    printed = cli("test --fitted a --data.path a.csv --data.where=größe=klein").out
    assert f"rows {rows}" in printed
