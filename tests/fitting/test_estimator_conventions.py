"""The two estimators follow scikit-learn's conventions."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.utils import estimator_checks

import torchsurv_expectile as tse
from tests.support import clinic, close

ROWS = clinic()
Y = np.rec.fromarrays([ROWS.event == 1, ROWS.time])


class PlainTargets:
    """The checks pass a plain y, so this makes events and times of it."""

    def fit(self, X, y, sample_weight=None):
        return super().fit(X, self._outcome(y), sample_weight)

    def score(self, X, y, sample_weight=None):
        return super().score(X, self._outcome(y), sample_weight)

    def _outcome(self, y):
        time = np.exp(np.asarray(y, dtype=float).ravel().clip(-9, 9))
        return np.rec.fromarrays([np.ones(len(time), dtype=bool), time])


class Linear(PlainTargets, tse.ExpectileSurvival):
    pass


class Neural(PlainTargets, tse.NeuralExpectileSurvival):
    pass


@pytest.mark.parametrize(
    "estimator",
    [Linear(), pytest.param(Neural(max_steps=2), marks=pytest.mark.slow)],
    ids=["linear", "neural"],
)
@pytest.mark.parametrize(
    "name",
    [
        "no_attributes_set_in_init",
        "estimator_cloneable",
        "get_params_invariance",
        "set_params",
        "estimators_unfitted",
        "estimators_overwrite_params",
        "dont_overwrite_parameters",
        "estimators_fit_returns_self",
        "dict_unchanged",
        "fit_idempotent",
        "fit_check_is_fitted",
        "n_features_in",
        "n_features_in_after_fitting",
        "estimators_dtypes",
        "dtype_object",
        "complex_data",
        "estimator_sparse_array",
        "estimators_empty_data_messages",
        "fit1d",
        "fit2d_1sample",
        "fit2d_1feature",
        "fit2d_predict1d",
        "methods_subset_invariance",
        "methods_sample_order_invariance",
        "sample_weights_list",
        "sample_weights_shape",
        "sample_weights_not_overwritten",
        "pipeline_consistency",
    ],
)
def test_scikit_learns_own_check(name, estimator):
    check = getattr(estimator_checks, f"check_{name}", None)
    if check is None:
        pytest.skip("This version of scikit-learn has no such check.")
    check(type(estimator).__name__, clone(estimator))


@pytest.mark.parametrize(
    ("columns", "formula"),
    [(["count", "age"], "age + count"), (["count", "age"], "log(age)"), (["größe", "age"], None)],
)
def test_an_array_has_the_fitted_frames_columns(columns, formula):
    estimator = tse.ExpectileSurvival(formula=formula).fit(ROWS[columns], Y)
    with pytest.warns(UserWarning, match="does not have valid feature names"):
        close(estimator.predict(ROWS[columns].to_numpy()), estimator.predict(ROWS))


def test_a_refit_on_an_array_forgets_the_names():
    estimator = tse.ExpectileSurvival().fit(ROWS[["age"]], Y)
    assert not hasattr(estimator.fit(ROWS[["age"]].to_numpy(), Y), "feature_names_in_")


@pytest.mark.parametrize(
    ("options", "rows"),
    [
        ({"fit_intercept": False, "standardize": False, "lam": "cv", "cv_folds": 3}, {}),
        ({"censoring": "ipcw", "max_weight": 2.0}, {"strata": np.arange(len(ROWS)) % 2}),
        ({"resolution": 30.0}, {}),
        ({"treatment": "größe", "cross_validate": True}, {"competing": ROWS.event == 0}),
    ],
)
def test_the_options_of_fit_linear_reach_the_fit(options, rows):
    x, options = ROWS[["age", "größe"]], {"lam": 0.0, "ridge": 0.0, "censoring": "model"} | options
    found = clone(tse.ExpectileSurvival(**options)).fit(x, Y, **rows)
    assert str(found.fit_) == str(tse.fit_linear(x, Y, stderr=None, **options, **rows))
    assert str(found.fit_) != str(tse.ExpectileSurvival(ridge=0.0).fit(x, Y).fit_)


class WithFewerOptions(tse.ExpectileSurvival):
    """It has options of ``fit_linear`` that the base class once lacked, and hides the rest."""

    def __init__(self, fit_intercept=True, strata=None):
        self.fit_intercept, self.strata = fit_intercept, strata
        super().__init__(censoring="ipcw")

    def get_params(self, deep=True):
        return super().get_params(deep) | {"censoring": self.censoring, "lam": 0.0}


def test_a_subclass_keeps_its_own_options():
    cohort = tse.simulate(200, 5)
    x, strata = cohort.x.numpy(), (cohort.x[:, 0] > 0).numpy()
    y = np.rec.fromarrays([cohort.event.numpy(), cohort.time.numpy()])
    found = WithFewerOptions(False, strata).fit(x, y)
    expected = tse.fit_linear(x, y.f0, y.f1, lam=0, fit_intercept=False, strata=strata)
    assert found.intercept_ == 0
    close(found.coef_, expected.coef)
