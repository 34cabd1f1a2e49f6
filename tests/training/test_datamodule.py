import numpy as np
import pytest
import torch

import torchsurv_expectile as tse
from tests.support import clinic, close, fit_table, network, same_fit, simulated, train, trainer
from torchsurv_expectile.data import _table


def joined(loader):
    return [torch.cat(parts) for parts in zip(*loader, strict=True)]


def test_everything_is_fitted_on_training_rows_of_a_stratified_split():
    x, event, time = simulated(200)
    data = tse.SurvivalDataModule.from_tensors(x, event, time, val_fraction=0.25)
    (z, e, t, w), (vz, ve, vt, vw) = joined(data.train_dataloader()), joined(data.val_dataloader())
    assert sorted([*t, *vt]) == sorted(time)
    assert ve.sum() == round(event.sum().item() / 4)
    close(z.mean(0), 0, 1e-6)
    close(z.std(0), 1, 1e-6)
    close(w, tse.ipcw_weights(e, t))
    close(vw, 2 * tse.IPCWExpectileLoss.from_cohort(e, t, reduction="none")(vt.log() + 1, ve, vt))
    close(vz, data.transform(x[torch.isin(time, vt)]), 0)


def test_a_seed_fixes_the_split_and_each_epochs_order():
    def epochs(seed):
        data = tse.SurvivalDataModule.from_tensors(
            *simulated(17), val_fraction=0.2, batch_size=4, seed=seed
        )
        loader = data.train_dataloader()
        return [joined(loader)[2].tolist() for _ in range(2)]

    first, second = epochs(1)
    assert [first, second] == epochs(1)
    assert first != second
    assert sorted(first) == sorted(second) != sorted(epochs(2)[0])


def test_levels_and_fills_come_from_the_training_rows():
    frame, other = clinic(), clinic(40, seed=1)
    other.loc[0, "age"] = np.nan
    data = tse.SurvivalDataModule.from_frame(frame, validation=other, id="id", missing="impute")
    close(
        joined(data.val_dataloader())[0][0, 0],
        (frame.age.median() - frame.age.mean()) / frame.age.std(),
        1e-6,
    )
    frame["größe"] = [f"v{k // 2}" for k in range(120)]
    data = tse.SurvivalDataModule.from_frame(frame, id="id", val_fraction=0.5)
    with pytest.warns(tse.FitWarning, match="Left out of validation"):
        assert len(data.terms) < 2 + 59


def test_strata_and_weights_from_columns():
    frame = clinic()
    weights = tse.ipcw_weights(frame.event, frame.time, strata=frame["größe"]).numpy()
    same_fit(fit_table(frame, strata="größe"), fit_table(frame.assign(w=weights), weights="w"))


@pytest.fixture
def parquet(tmp_path, monkeypatch):
    monkeypatch.setattr(_table, "CHUNK_VALUES", 1)
    frame = clinic(3_000)
    frame.loc[::97, "age"] = np.nan
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=1_300)
    return tmp_path / "a.parquet"


@pytest.mark.parametrize(
    "options", [{"lam": "paper"}, {"censoring": "impute", "lam": 1.0, "stderr": None}]
)
def test_a_streamed_fit_is_the_fit_in_memory(parquet, options):
    streamed, held = (
        train(
            tse.LinearAFT(tau=0.2, **options),
            tse.SurvivalDataModule(parquet, id="id", stream=stream, val_fraction=0.1),
        )
        for stream in (True, False)
    )
    same_fit(streamed, held)
    close(streamed.summary().stderr, held.summary().stderr, with_nan=True)


def test_streamed_batches_hold_each_row_once_with_the_whole_cohorts_weight(parquet):
    def rows(stream):
        data = tse.SurvivalDataModule(parquet, id="id", stream=stream, batch_size=500)
        return np.array(sorted(torch.column_stack(joined(data.train_dataloader())).tolist()))

    close(rows(True), rows(False), 1e-6)
    fit = network(tse.SurvivalDataModule(parquet, id="id", stream=True), censoring="impute")
    new = clinic(500, seed=1)
    assert tse.metrics.concordance_index(fit.predict_log_time(new), new.event, new.time) > 0.7


@pytest.mark.parametrize("kind", [tse.LinearAFT, tse.NeuralAFT])
def test_a_second_data_module_reads_rows_as_the_training_rows_were(kind):
    model, new = kind(), clinic(40, seed=1).query("größe != 'groß'")
    fit = train(model, tse.SurvivalDataModule.from_frame(clinic(), id="id"), max_epochs=2)
    data, expected = tse.SurvivalDataModule.from_frame(new), fit.predict_log_time(new)
    close(torch.cat(trainer().predict(model, datamodule=data)), expected, 1e-5)
    (scores,) = trainer().test(model, datamodule=data, verbose=False)
    close(
        scores["test_concordance"],
        tse.metrics.concordance_index(expected, new.event, new.time),
        1e-6,
    )


def test_an_unseen_level_in_a_streamed_validation_table_is_refused_before_training():
    other = clinic(40, seed=1)
    other.loc[7, "größe"] = "riesig"
    data = tse.SurvivalDataModule.from_frame(clinic(), validation=other, id="id", stream=True)
    with pytest.raises(ValueError, match=r"row 7 \('riesig'\)"):
        data.setup()
