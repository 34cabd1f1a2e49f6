import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint

import torchsurv_expectile as tse
from tests.support import close, pbc, same_fit, simulated, train, trainer


def data(cohort=None, **options):
    return tse.SurvivalDataModule.from_tensors(*(cohort or pbc()), **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tau": [0.2, 0.8], "lam": "paper", "fit_intercept": False},
        {"lam": 0.1, "horizon": 1825, "curve": "fleming-harrington", "max_weight": 1.2},
        {"censoring": "impute", "lam": 0.1, "n_resamples": 3},
    ],
)
def test_newton_is_fit_linear_even_under_autocast(options):
    model = tse.LinearAFT(**options)
    fit, expected = train(model, data(), precision="bf16-mixed"), tse.fit_linear(*pbc(), **options)
    same_fit(fit, expected, 1e-12)
    close(fit.stderr, expected.stderr, with_nan=True)
    close(model(torch.tensor(pbc()[0])), expected.predict_log_time(pbc()[0]))


@pytest.mark.parametrize(
    "options",
    [
        {"tau": [0.2, 0.5], "lam": 0.1},
        {"tau": 0.9, "lam": 0.1, "standardize": False, "horizon": 3000},
    ],
)
def test_on_full_batches_proximal_steps_alone_reach_the_exact_fit(options):
    fit = train(tse.LinearAFT(solver="proximal", polish=False, **options), data())
    expected, sd = tse.fit_linear(*pbc(), **options), torch.tensor(pbc()[0].std(0))
    close(fit.coef * sd, expected.coef * sd, 1e-5)
    assert torch.equal(fit.coef == 0, expected.coef == 0)
    assert fit.converged


@pytest.mark.parametrize("censoring", ["ipcw", "impute"])
def test_mini_batches_end_with_exact_steps_unless_told_not_to(censoring):
    options = {"tau": 0.3, "lam": 2.0, "censoring": censoring, "stderr": None}
    cohort = simulated(65)
    expected, module = tse.fit_linear(*cohort, **options), data(cohort, batch_size=8)
    same_fit(train(tse.LinearAFT(solver="proximal", **options), module, max_epochs=2), expected)
    with pytest.warns(tse.FitWarning, match="polish is off"):
        rough = train(
            tse.LinearAFT(solver="proximal", polish=False, **options), module, max_epochs=6
        )
    assert not rough.converged
    assert 1e-6 < (rough.coef - expected.coef).abs().max() < 0.1


@pytest.mark.parametrize(
    "limits", [{"max_epochs": 1}, {"max_steps": 3}, {"min_epochs": 4, "max_epochs": 4}]
)
@pytest.mark.parametrize("solver", ["newton", "proximal"])
def test_both_stages_end_whatever_the_trainers_limits(solver, limits):
    same_fit(
        train(tse.LinearAFT(solver=solver, lam=0.1), data(), **limits),
        tse.fit_linear(*pbc(), lam=0.1),
    )


def test_a_checkpoint_holds_the_fit(tmp_path):
    model, saver = tse.LinearAFT(tau=torch.tensor([0.25, 0.5]).numpy()), ModelCheckpoint(tmp_path)
    train(model, data(), callbacks=[saver], enable_checkpointing=True)
    back = tse.LinearAFT.load_from_checkpoint(saver.best_model_path, weights_only=True)
    x = torch.tensor(pbc()[0])
    same_fit(back.fitted, model.fitted, 0)
    close(back(x), model(x), 0)


def test_the_proximal_solver_resumes_in_its_second_stage(tmp_path):
    options = {"solver": "proximal", "polish": False, "lam": 0.1}
    saver = ModelCheckpoint(tmp_path, save_top_k=-1)
    whole = train(tse.LinearAFT(**options), data(), callbacks=[saver], enable_checkpointing=True)
    model = tse.LinearAFT(**options)
    trainer(max_epochs=400).fit(model, datamodule=data(), ckpt_path=sorted(tmp_path.iterdir())[-2])
    same_fit(model.fitted, whole)


def test_it_needs_a_whole_cohort_and_a_finished_fit():
    with pytest.raises(ValueError, match="Trainer.fit first"):
        _ = tse.LinearAFT().fitted
    with pytest.raises(ValueError, match="SurvivalDataModule"):
        trainer(max_epochs=1).fit(tse.LinearAFT(), [simulated()])
