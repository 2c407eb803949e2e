"""GMM says when it has too few units for its moments."""

import numpy as np
import pandas as pd
import pytest
import samples

from messreg import MESS


def model(n):
    x = pd.DataFrame(np.random.default_rng(0).standard_normal((n, 8))).add_prefix("x").assign(x0=1.0)
    return MESS(x.sum(axis=1), x.drop(columns="x7"), W=samples.nearest(n)[0])


@pytest.mark.parametrize(("estimator", "moments"), [("gmm", 16), ("robust_gmm", 9)])
def test_few_units_for_each_moment_get_a_note(estimator, moments):
    small, large = (" ".join(model(n).fit(estimator).summary().extra_txt.split()) for n in (35, 150))
    assert f"{moments} moments from only 35 units" in small and "moments from only" not in large
