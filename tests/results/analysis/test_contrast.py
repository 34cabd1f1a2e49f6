"""Time ratios between profiles, and tests of a feature with all its terms."""

import numpy as np
import pytest

import torchsurv_expectile as tse
from tests.support import close, trial

ROWS = trial(400).assign(age=lambda rows: 60 + 10 * rows.age)
FIT = tse.analyze(ROWS, formula="arm * age + sex", tau=[0.3, 0.5])
DRUG, CONTROL = {"arm": "drug", "age": 70}, {"arm": "control", "age": 70}


def test_a_contrast_is_the_main_effect_of_a_model_centred_there():
    centred = tse.analyze(ROWS, formula="arm * I(age - 70) + sex", tau=0.5, spread=None)
    fit = tse.analyze(ROWS, formula="arm * age + sex", spread=None)
    columns = ["estimate", "stderr", "p_value", "time_ratio", "time_ratio_lower"]
    expected = centred.summary().set_index("term").loc[["arm=drug"], columns]
    close(fit.contrast(DRUG, CONTROL)[columns], expected, 1e-5)


@pytest.mark.parametrize("formula", [None, "arm * bs(age, df=4) + log(age):sex"])
def test_a_contrast_of_two_rows_is_the_ratio_of_their_predictions(formula):
    fit = tse.analyze(ROWS, formula=formula, tau=[0.3, 0.5])
    times = fit.predict_time(ROWS[:2])
    table = fit.contrast(ROWS.iloc[0], ROWS[1:2])
    close(table.time_ratio, times[0] / times[1])
    assert table.tau.tolist() == [0.3, 0.5]


def test_after_a_selection_the_ratio_is_the_full_fits():
    table, full = (
        tse.analyze(ROWS, lam=lam).contrast({"sex": "m"}, {"sex": "f"}) for lam in ("bic", 0)
    )
    assert table.estimate[0] == 0 and np.isnan(table.stderr[0])
    close(table.time_ratio, full.time_ratio, 1e-6)
    close(np.log(table.time_ratio_lower), table.selective_lower)


@pytest.mark.parametrize(
    ("profile", "reference", "message"),
    [
        ({"arm": "drug"}, {"arm": "control"}, "depends on 'age'"),
        (DRUG, {"arm": "control"}, "'age' in both"),
        ({"sx": "f"}, {"sx": "m"}, "Did you mean 'sex'"),
        ({"sex": "x"}, {"sex": "m"}, "not fitted on"),
        (DRUG | {"age": None}, CONTROL, "one value for 'age'"),
        ([1, 2], CONTROL, "must map covariates"),
        ({}, {}, "name no covariate"),
    ],
)
def test_a_contrast_that_is_not_determined_is_refused(profile, reference, message):
    with pytest.raises(ValueError, match=message):
        FIT.contrast(profile, reference)


def test_a_features_test_takes_all_its_terms_and_the_summary_shows_it():
    tests = FIT.test_features().set_index(["tau", "feature"])
    terms = [(0.5, "arm=drug"), (0.5, "arm=drug:age")]
    coef = FIT.summary().set_index(["tau", "term"]).refit[terms].to_numpy()
    statistic = coef @ np.linalg.solve(FIT.covariance().loc[terms, terms], coef)
    close(tests.chi_square[0.5, "arm"], statistic, 1e-6)
    assert tests.df[0.5].to_dict() == {"arm": 2, "age": 2, "sex": 1}
    assert "Each covariate with all its terms: arm p" in str(FIT)
    plain = tse.analyze(ROWS)
    close(plain.test_features().p_value, plain.test_terms().p_value)
