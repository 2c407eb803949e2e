import pytest

from messreg import SAR, datasets


@pytest.mark.parametrize("cov_type", ["hac", "cluster"])
def test_the_error_names_the_estimator_that_has_the_covariance(cov_type):
    columbus = datasets.load_columbus()
    model = SAR.from_formula("CRIME ~ INC", columbus.data, W_durbin=columbus.weights, entity="POLYID")
    with pytest.raises(ValueError, match=rf"Use fit\('2sls', cov_type='{cov_type}'\)"):
        model.fit(cov_type=cov_type)
