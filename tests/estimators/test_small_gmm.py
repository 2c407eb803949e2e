"""GMM says when it has too few units for its moments."""

import warnings

import numpy as np
import pandas as pd
import pytest
import samples

from messreg import MESS


def model(n):
    x = pd.DataFrame(np.random.default_rng(0).standard_normal((n, 8))).add_prefix("x").assign(x0=1.0)
    return MESS(x.sum(axis=1), x.drop(columns="x7"), W=samples.nearest(n)[0])


@pytest.mark.parametrize(("estimator", "moments"), [("gmm", 16), ("robust_gmm", 9)])
def test_few_units_for_each_moment_get_a_warning_and_a_note(estimator, moments):
    with pytest.warns(UserWarning, match=f"{moments} moments from only 35 units"):
        res = model(35).fit(estimator)
    assert res.converged and "are too small" in " ".join(res.summary().extra_txt.split())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model(150).fit(estimator)
