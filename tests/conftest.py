import gc
import inspect
import os
import re
import shlex
from types import SimpleNamespace

import matplotlib
import pytest
import torch
from hypothesis import HealthCheck, settings
from torch.utils.data import BatchSampler, DataLoader

import torchsurv_expectile as tse
from torchsurv_expectile._errors import Note
from torchsurv_expectile.cli import main
from torchsurv_expectile.design import _small_samples
from torchsurv_expectile.linear.parametric import _fit as _parametric_fit
from torchsurv_expectile.report import _html

matplotlib.use("agg")
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"  # for the workers and their children, which share the cores
# Searching the millions of objects that the imports leave would take a good part of the run.
gc.set_threshold(100_000, 50, 100)
settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def every_note_has_a_code(monkeypatch):
    """Only a note from an earlier format may lack one, and that is a ``Note`` too."""

    def checked(warning, note):
        assert isinstance(note, Note), f"This note has no code: {note}"

    monkeypatch.setattr(tse.FitWarning, "__init__", checked)


@pytest.fixture(autouse=True)
def loaders_stay_plain():
    """Lightning patches these classes around a loader's hook, and leaves them so if it raises."""
    yield
    for base in (DataLoader, BatchSampler):
        for kind in (base, *base.__subclasses__()):
            for name in ("__init__", "__setattr__", "__delattr__"):
                if f"__old{name}" in vars(kind) or hasattr(vars(kind).get(name), "__wrapped__"):
                    setattr(kind, name, inspect.unwrap(getattr(kind, name)))


@pytest.fixture
def plain_sandwich(monkeypatch):
    """No allowance for small samples, which other software and the textbook formulas lack."""
    for name in ("_AMPLE_EVENTS", "_AMPLE_CLUSTERS", "_AMPLE_GROUP", "_ROOMY"):
        monkeypatch.setattr(_small_samples, name, 1e-9)
    monkeypatch.setattr(_small_samples, "_EVEN", 0.0)
    monkeypatch.setattr(_small_samples, "_UNEVEN", -1.0)


@pytest.fixture
def blank_plots(monkeypatch):
    """Drawing is most of a command's time, and the report has its own tests."""
    monkeypatch.setattr(_html, "image", lambda *args, **options: "data:,")


@pytest.fixture
def log_logistic(monkeypatch):
    """Holds the errors to the log-logistic model, with no prior, which other software can fit."""
    monkeypatch.setattr(_parametric_fit, "_stiffness", lambda outcome: 1e9)
    monkeypatch.setattr(_parametric_fit, "_PRIOR_SD", 1e5)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs the command line in an empty folder, and checks its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        capsys.readouterr()
        code = 0
        try:
            main(shlex.split(line))
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        assert code == status, err
        return SimpleNamespace(out=" ".join(out.split()), raw=out, err=err)

    return run


def pytest_collection_modifyitems(items):
    """The longest tests start first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: not ("quick_study" in item.name or "test_processes" in item.nodeid))
    gc.freeze()
    for item in filter(needs_a_later_torch, items) if torch.__version__ < "2.7" else ():
        item.add_marker(pytest.mark.skip(reason="needs a later torch"))


def needs_a_later_torch(item):
    """The oldest cannot export or trace the heads, and its dropout draws other numbers."""
    traces = "export|needs_an_example|compile|unpacks_detaches|conveniences_of|every_member"
    return re.search(f"{traces}|released_(numbers|config).*(neural|loaders)", item.name)
