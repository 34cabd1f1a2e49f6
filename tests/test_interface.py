"""The public names and signatures, which every later release must keep.

After adding to them, rewrite the record with `python -m tests.test_interface`. Only additions
belong in its diff.
"""

import dataclasses
import inspect
import re
import subprocess
import sys

import pytest

import torchsurv_expectile as tse
from tests.support import FIXTURES, ROOT, pbc, trainer
from torchsurv_expectile.options._fits import LinearOptions

RECORD = FIXTURES / "interface.txt"
LIGHTNING_HOOK = re.compile(r"on_|.*_step$|setup|teardown|transfer_|configure_")


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(inspect.Signature(bare))


def public():
    modules = {"": tse, "metrics.": tse.metrics, "report.": tse.report}
    things = {p + n: getattr(m, n) for p, m in modules.items() for n in m.__all__}
    return {name: thing for name, thing in things.items() if not inspect.ismodule(thing)}


def describe():
    for name, thing in sorted(public().items()):
        built = inspect.isclass(thing) and (
            dataclasses.is_dataclass(thing) or name.endswith(("Fit", "Warning"))
        )
        yield name if built else name + signature(thing)  # users never build results themselves
        if dataclasses.is_dataclass(thing):
            yield from (f"{name}.{field.name}" for field in dataclasses.fields(thing))
        own = [
            base
            for base in getattr(thing, "__mro__", ())
            if base.__module__.startswith(tse.__name__)
        ]
        for member in sorted({m for base in own for m in vars(base) if m[0] != "_"}):
            value = getattr(thing, member)
            if isinstance(value, property):
                yield f"{name}.{member}"
            elif callable(value) and not LIGHTNING_HOOK.match(member):
                yield f"{name}.{member}{signature(value)}"


def test_names_and_signatures_are_as_recorded():
    assert list(describe()) == RECORD.read_text().splitlines()


def test_the_reference_lists_every_public_name():
    page = (ROOT / "docs/reference/api.md").read_text(encoding="utf-8")
    listed = re.findall(r"^::: torchsurv_expectile\.(.+)", page, re.M)
    assert set(listed) == {name for name in public() if not name.startswith("lightning.")}


@pytest.mark.parametrize("route", ["function", "loss", "trainer"])
def test_a_warning_points_at_the_users_own_line(route):
    x, event, time = pbc()
    with pytest.warns(tse.FitWarning) as caught:
        if route == "function":
            tse.fit_linear(x, event, time)
        elif route == "loss":
            tse.IPCWExpectileLoss.from_cohort(event, time)
        else:
            data = tse.SurvivalDataModule.from_tensors(x, event, time)
            trainer().fit(tse.LinearAFT(), datamodule=data)
    assert {one.filename for one in caught if one.category is tse.FitWarning} == {__file__}


def test_the_copies_of_a_linear_fits_options_agree():
    """tests/options holds their names and defaults to the fields. This adds their types."""
    declared = [field.name for field in LinearOptions.declared() if field.name != "tau"]
    function, module = (inspect.signature(f).parameters for f in (tse.fit_linear, tse.LinearAFT))
    assert [function[name] for name in declared] == [module[name] for name in declared]
    of_the_data = inspect.signature(tse.SurvivalDataModule).parameters.keys()
    assert function.keys() - {"tau", *declared} - of_the_data == {"x", "progress", "device"}


@pytest.mark.slow
def test_a_loss_and_a_linear_fit_load_nothing_heavy():
    code = """
import sys, torchsurv_expectile as tse
cohort = tse.simulate(50, 2)
tse.IPCWExpectileLoss(), tse.fit_linear(cohort.x, cohort.event, cohort.time).predict_time(cohort.x)
print([name for name in ("pytorch_lightning", "pandas", "matplotlib") if name in sys.modules])
"""
    assert (
        subprocess.check_output([sys.executable, "-W", "ignore", "-c", code], text=True) == "[]\n"
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "heavy"), [("cli", "torch"), ("commands._options", "pytorch_lightning")]
)
def test_a_command_without_a_trainer_starts_lightly(module, heavy):
    code = f"import sys, torchsurv_expectile.{module}; print({heavy!r} in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


if __name__ == "__main__":
    RECORD.write_text("\n".join(describe()) + "\n")
