import pytest

from messreg import demo


@pytest.mark.filterwarnings("error")
def test_demo_shows_the_bias_of_cqml(capsys):
    demo.main()
    summary, _, comparison = capsys.readouterr().out.partition("With six waves")
    assert "MESDPS Regression Results" in summary and "1981 to 1986" in summary and "alpha2" in summary
    conditional, unbiased = next(line for line in comparison.splitlines() if line.startswith("tau")).split()[
        1:3
    ]
    assert float(conditional) < float(unbiased) and unbiased in summary
