import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn import clone, config_context
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from moepcli import InputError, PMoEP, PMoEPMRF
from tests.tasks.synth.matrices import case

FRAME = pd.DataFrame(case("gaussian").data, index=range(100, 140)).add_prefix("band")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("model", [PMoEP(), PMoEPMRF()], ids=repr)
def test_scikit_learns_own_checks(model):
    results = estimator_checks.check_estimator(model, on_fail=None, on_skip=None)
    assert len(results) > 40
    assert [each["check_name"] for each in results if each["status"] == "failed"] == []


@pytest.mark.parametrize(
    "check",
    [
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
    ],
)
def test_its_checks_of_outputs_and_names(check):
    getattr(estimator_checks, check)("PMoEP", PMoEP(1, sampling=False))


def test_a_pipeline_keeps_the_index_and_names_the_coefficients():
    pipeline = clone(make_pipeline(StandardScaler(), PMoEP(2)).set_output(transform="pandas"))
    found = pipeline.fit_transform(FRAME)
    assert list(found.columns) == list(pipeline.get_feature_names_out()) == ["pmoep0", "pmoep1"]
    assert found.index.equals(FRAME.index)
    with config_context(transform_output="pandas"):
        assert isinstance(PMoEP().set_output(transform="default").fit_transform(FRAME), np.ndarray)


def test_columns_in_another_order_are_refused():
    model = PMoEP().fit(FRAME)
    assert_array_equal(model.feature_names_in_, FRAME.columns)
    with pytest.raises(InputError, match="feature names should match"):
        model.transform(FRAME.iloc[:, ::-1])
    assert not hasattr(model.fit(FRAME.to_numpy()), "feature_names_in_")


def test_the_default_rank_gives_way_to_a_narrow_matrix_and_says_so():
    with pytest.warns(UserWarning, match="fitting rank 2"):
        assert PMoEP().fit_transform(FRAME.iloc[:, :3]).shape == (40, 2)


@pytest.mark.parametrize("kind", [PMoEP, PMoEPMRF])
def test_lambda_has_two_names(kind):
    assert kind(penalty=0.02).fit(FRAME).lambda_ == 0.02
    assert kind(penalties=(0.02,)).fit(FRAME).lambda_ == 0.02
    with pytest.raises(InputError, match="give one"):
        kind(penalty=0.02, penalties=(0.02,)).fit(FRAME)
