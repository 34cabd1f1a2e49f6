"""A streamed parametric fit holds nothing for each row, and gives the fit in memory."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchsurv_expectile as tse
from tests.support import MODEL, close, registry, same_fit, train
from torchsurv_expectile.censoring._outcome import Outcome, Tally
from torchsurv_expectile.data.formats import _parquet

FRAME = registry()
OPTIONS = {"event_values": [2], "id": "id"}


@pytest.fixture(autouse=True)
def on_disk(monkeypatch):
    monkeypatch.setattr(_parquet, "_HELD_CELLS", 0)


def written(frame, folder):
    frame.to_parquet(folder / "a.parquet", row_group_size=20_000)
    return folder / "a.parquet"


@pytest.mark.parametrize("options", [{"tau": [0.2, 0.5]}, {"lam": "bic", "horizon": 3.0}])
def test_it_gives_the_fit_in_memory(options, tmp_path):
    found = tse.analyze(written(FRAME, tmp_path), stream=True, **OPTIONS, **options)
    expected = tse.analyze(FRAME, **OPTIONS, **options)
    assert "binned times" in str(found) and found.terms == expected.terms
    same_fit(found, expected, 1e-7)
    close(found.stderr, expected.stderr, 1e-7, with_nan=True)
    close(
        found.predict_survival(FRAME[:9], [1.0]),
        expected.predict_survival(FRAME[:9], [1.0]),
        1e-7,
        with_nan=True,
    )
    assert str(found).splitlines()[:2] == str(expected).splitlines()[:2]
    assert [note for note in found.notes if "Ids were" not in note] == expected.notes
    close(found.diagnostics.coverage, expected.diagnostics.coverage, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"horizon": 3.0}])
def test_a_treatment_is_compared_as_in_memory(options, tmp_path):
    frame, options = FRAME[FRAME.site != "west"], OPTIONS | options | {"treatment": "site"}
    fits = (
        tse.analyze(written(frame, tmp_path), stream=True, **options),
        tse.analyze(frame, **options),
    )
    assert "binned times" in str(fits[0])
    found, expected = (fit._result.record.treatment for fit in fits)
    stderr = expected["means"]["difference_stderr"][1]
    close(found["means"]["difference"][1], expected["means"]["difference"][1], 0.05 * stderr)
    close(found["means"]["difference_stderr"][1], stderr, 0.002 * stderr)
    close(found["log_rank"]["chi_square"] / expected["log_rank"]["chi_square"], 1, 2e-3)
    assert [arm["size"] for arm in found["observed"]] == [
        arm["size"] for arm in expected["observed"]
    ]
    asked = fits[1].adjusted_restricted_mean(frame, "site", expected["horizon"])
    close(asked.restricted_mean, expected["means"]["restricted_mean"])


@pytest.mark.slow
def test_no_tensor_has_a_value_for_each_row_and_the_passes_are_few(tmp_path, monkeypatch, cli):
    class Longest(TorchDispatchMode):
        rows = 0

        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            out = operation(*args, **(kwargs or {}))
            self.rows = max(
                self.rows, len(out) if isinstance(out, torch.Tensor) and out.ndim == 1 else 0
            )
            return out

    chunks, read = _parquet.ParquetTable.chunks, []
    with monkeypatch.context() as patch, Longest() as seen:
        patch.setattr(_parquet.ParquetTable, "column", None)
        patch.setattr(
            _parquet.ParquetTable, "chunks", lambda *a: read.append(a[3] - a[2]) or chunks(*a)
        )
        data = tse.SurvivalDataModule(
            written(FRAME, tmp_path), stream=True, features=["a", "b"], **OPTIONS
        )
        train(tse.LinearAFT(**MODEL, spread=None), data).save("fit")
    # The longest has two values for each row of the sample.
    assert seen.rows <= 80_000 and read.count(len(FRAME)) <= 7
    assert "fitted on" in cli("test --fitted fit --data.path a.parquet").out


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"time": -1}, "negative in row 50001"),
        ({"a": np.inf}, "infinite in row 50001"),
        ({"time": 0, "event": 2}, "row 50001. Set min_time"),
    ],
)
def test_a_bad_cell_far_into_the_file_is_named(cells, message, tmp_path):
    frame = FRAME.copy()
    frame.loc[50_000, list(cells)] = list(cells.values())
    with pytest.raises(ValueError, match=message):
        tse.analyze(written(frame, tmp_path), stream=True, **OPTIONS)


@pytest.mark.parametrize("again", [50_000, 30_000])
def test_ids_that_repeat_are_still_clusters(again, tmp_path):
    frame = FRAME.assign(id=FRAME.id.mask(FRAME.index == 50_001, again))
    fit = tse.analyze(
        written(frame, tmp_path), stream=True, features="a", stderr=None, spread=None, **OPTIONS
    )
    assert any("1 id in 'id' repeat" in note for note in fit.notes)


def test_a_tally_counts_exactly_at_a_horizon():
    time = torch.tensor([0, 2.9999, 3.0001, 3.00011, 3.00012, 7], dtype=torch.float64) + 0.0
    whole = Outcome(torch.tensor([0, 1, 1, 1, 0, 1]).bool(), time)
    tally = Tally.of([Tally.of([whole[:3]], 3.000105), whole[3:]], 3.000105)
    assert (tally.events, tally.censored_at(3.000105).events, tally.time.max()) == (4, 2, 7)
