"""A save that is stopped at any step leaves a fit that opens."""

import os
import shutil
from itertools import count
from pathlib import Path

import pytest

import torchsurv_expectile as tse
from tests.support import simulated
from torchsurv_expectile.results.storage import _files

OLD, NEW = (tse.fit_linear(*simulated(60, 2, seed=seed)) for seed in (0, 1))
STEPS = [(os, "replace"), (os, "unlink"), (os, "fsync"), (Path, "write_bytes"), (_files, "_swap")]


@pytest.fixture(params=["the working folder", "no swap", "a swap"])
def folder(request, tmp_path, monkeypatch):
    OLD.save(tmp_path / "fit")
    (tmp_path / "fit/mine.txt").write_text("mine")
    if request.param == "the working folder":
        monkeypatch.chdir(tmp_path / "fit")
    if request.param == "no swap":
        monkeypatch.setattr(_files, "_swap", lambda *paths: False)
    return tmp_path / "fit"


def save_with(before_step, folder):
    with pytest.MonkeyPatch.context() as patch:
        for owner, name in STEPS:
            real = getattr(owner, name)
            patch.setattr(owner, name, lambda *a, real=real, **k: before_step() or real(*a, **k))
        NEW.save(folder, overwrite=True)


def opened(folder):
    """Which of the two fits it holds."""
    assert (folder / "mine.txt").read_text() == "mine"
    return [str(OLD), str(NEW)].index(str(tse.load(folder)))


@pytest.mark.slow
def test_a_kill_at_any_step(folder, tmp_path):
    states = []

    def keep_state():
        states.append(shutil.copytree(folder, tmp_path / f"state{len(states)}"))

    save_with(keep_state, folder)
    found = [opened(state) for state in [*states, folder]]
    assert len(found) > 6 and found == sorted(found) and (found[0], found[-1]) == (0, 1)
    for state in states:  # the next save clears up
        OLD.save(state, overwrite=True)
        assert opened(state) == 0 and not list(state.glob(".*"))


def test_a_signal_at_any_step(folder):
    for last in count():
        OLD.save(folder, overwrite=True)
        assert not list(folder.glob(".*"))
        steps = count()

        def stop(steps=steps, last=last):
            if next(steps) == last:
                raise SystemExit(143)

        try:
            save_with(stop, folder)
        except SystemExit:
            opened(folder)
        else:
            break
    assert last > 5 and opened(folder) == 1
