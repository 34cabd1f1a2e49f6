"""A streamed fit holds nothing for each row, and gives the fit in memory."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchsurv_expectile as tse
from tests.second_device import SimulatedCuda, on_the_device
from tests.support import MODEL, close, registry, same_fit, train
from torchsurv_expectile.censoring import _counts
from torchsurv_expectile.censoring._outcome import Outcome, Tally
from torchsurv_expectile.data import _scan
from torchsurv_expectile.data._processes import Processes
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
        patch.setattr(_counts, "MOST_EXACT", 1_000)  # or this cohort's times would all be exact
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


def in_days(frame):
    return frame.assign(time=(30 * frame.time).clip(1).round(), unit=frame.id % 3)


@pytest.mark.slow
@pytest.mark.parametrize("censoring", ["ipcw", "aipcw"])
@pytest.mark.parametrize(
    ("has_ties", "options"),
    [
        (True, {"horizon": 90.0, "strata": "unit", "tau": [0.2, 0.5]}),
        (True, {"horizon": 90.0, "formula": "ns(a, 3) + b", "missing": "impute"}),
        (False, {"horizon": 3.0, "lam": "bic"}),
    ],
)
def test_weighted_fits_are_those_in_memory(censoring, has_ties, options, tmp_path, monkeypatch):
    frame = FRAME[FRAME.site != "west"]
    frame, options = in_days(frame) if has_ties else frame, OPTIONS | options
    expected = tse.analyze(frame, censoring=censoring, **options)
    monkeypatch.setattr(_parquet.ParquetTable, "column", None)  # it reads a value for each row
    found = tse.analyze(written(frame, tmp_path), stream=True, censoring=censoring, **options)
    assert found.terms == expected.terms
    gap = ((found.coef - expected.coef) / expected.stderr).nan_to_num().abs().max()
    assert gap < (1e-5 if has_ties else 1e-2)
    close(found.stderr / expected.stderr, expected.stderr / expected.stderr, 1e-3, with_nan=True)


def test_a_gap_is_dropped_though_later_passes_cut_the_file_elsewhere(tmp_path, monkeypatch):
    """The first pass also reads the ids, so its chunks are shorter."""
    monkeypatch.setattr(_parquet, "chunk_rows", lambda width: 36_000 // width)
    frame = FRAME.drop(columns="site").assign(a=FRAME.a.fillna(0).mask(FRAME.id == 8_000))
    options = OPTIONS | {"censoring": "ipcw", "stderr": None, "horizon": 3.0}
    found = tse.analyze(written(frame, tmp_path), stream=True, **options)
    close(found.coef, tse.analyze(frame, **options).coef, 1e-4)


@pytest.fixture
def scanned_networks(monkeypatch):
    monkeypatch.setattr(_scan, "LEAST_NETWORK_ROWS", 0)
    monkeypatch.setattr(_scan, "_MOST_HELD", 5_000)
    monkeypatch.setattr(_scan, "_SAMPLE_ROWS", 20_000)


def streamed(frame, folder, **options):
    return tse.SurvivalDataModule(written(frame, folder), stream=True, **OPTIONS, **options)


@pytest.mark.parametrize("censoring", ["ipcw", "aipcw"])
def test_a_networks_batches_have_each_training_row_once_with_its_weights(
    censoring, tmp_path, scanned_networks
):
    frame = in_days(FRAME).assign(a=FRAME.id.astype(float)).drop(columns=["site", "unit"])
    frame["time"] = frame.time.mask(frame.id == 7)
    server = streamed(frame, tmp_path, batch_size=30_000)._cohort_server
    served = server.serve(tse.NeuralAFT(censoring=censoring, horizon=90)._data_needs, Processes())
    x, event, time, weights = map(torch.cat, zip(*served.training_batches(), strict=True))
    ids, held = x[:, 0].long(), served.split.validation.rows.x[:, 0].long()
    assert sorted([*ids.tolist(), *held.tolist(), 7]) == list(frame.id)
    assert 4_700 < len(held) < 5_300 and (ids.diff() < 0).double().mean() > 0.4
    close(time, frame.time[ids.numpy()].to_numpy())
    if censoring == "ipcw":
        close(weights, tse.ipcw_weights(*tse.restrict(event, time, horizon=90)))
    else:
        close(weights[:, 1], served.models.weights(x, Outcome(event, time)), 1e-7)  # float32


@pytest.mark.slow
@pytest.mark.parametrize("censoring", ["ipcw", "aipcw", "impute", "model", None])
def test_a_network_keeps_nothing_for_each_row(censoring, tmp_path, scanned_networks, monkeypatch):
    """Without ``censoring``, it is the ensemble, whose gaps, dates and many codes stay."""
    frame, data = FRAME[FRAME.site != "west"], {"batch_size": 2_048}
    if censoring is None:
        day = pd.Timestamp("2020-01-01") + pd.to_timedelta(frame.id % 900, unit="D")
        frame = frame.assign(shop=(frame.id % 1_500).map("s{}".format), day=day)

    def fitted(source):
        torch.manual_seed(0)
        if censoring is None:
            return train(tse.TabularEnsemble(max_steps=60), source)
        return train(tse.NeuralAFT(censoring=censoring, horizon=3.0), source, max_epochs=2)

    expected = fitted(tse.SurvivalDataModule(frame, **OPTIONS, **data))
    with monkeypatch.context() as patch:
        patch.setattr(_parquet.ParquetTable, "column", None)
        found = fitted(streamed(frame, tmp_path, **data))
    assert found.terms == expected.terms
    one, other = (fit.predict_survival(frame[10:5_010], [1.0, 2.0]) for fit in (found, expected))
    assert (one - other).abs().mean() < 0.02 < other.std(0).min() / 4
    with SimulatedCuda():
        model = tse.NeuralAFT(censoring=censoring) if censoring else tse.TabularEnsemble()
        train(model, streamed(frame, tmp_path, **data), max_steps=3, **on_the_device())


@pytest.mark.slow
def test_validate_finds_a_streamed_networks_held_out_rows(tmp_path, scanned_networks, cli):
    fit = train(tse.NeuralAFT(), streamed(FRAME, tmp_path, batch_size=8_192), max_epochs=1)
    fit.save("fit")
    cli("validate --fitted fit --data.path a.parquet")
    scores = json.loads((tmp_path / "fit/validate-a.json").read_text())
    assert scores["rows"] == fit._result.record.origin.held_out < 5_300
    close(scores["concordance"], fit._result.record.validation["concordance"], 1e-5)
    written(FRAME[::-1], tmp_path)
    assert "flatter" in cli("validate --fitted fit --data.path a.parquet --overwrite").out
