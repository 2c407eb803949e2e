import numpy as np
import pytest
from scipy.linalg import expm

from messreg import MESS, datasets, demo


@pytest.mark.filterwarnings("error")
def test_demo_answers_its_question_on_one_screen(capsys):
    demo.main()
    text = capsys.readouterr().out
    lines = text.splitlines()
    assert lines[0].endswith("?") and len(lines) <= 24 and max(map(len, lines)) < 80
    assert ["MESS", "SAR"] in [line.split() for line in lines]

    columbus = datasets.load_columbus()
    model = MESS.from_formula("CRIME ~ INC + HOVAL", columbus.data, W=columbus.weights, entity="POLYID")
    params = model.fit().params
    effect = params["INC"] * expm(-params["alpha"] * columbus.weights.sparse.toarray())
    direct, total = np.trace(effect) / 49, effect.sum() / 49
    assert f"{total - direct:.2f}" == next(line for line in lines if "(indirect)" in line).split()[2]
    assert f"goes with {-direct:.1f} fewer" in text and f"about {1 - direct / total:.0%} of" in text
