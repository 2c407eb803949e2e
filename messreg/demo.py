"""Ask whether income in one neighbourhood bears on crime in others: ``python -m messreg.demo``."""

import pandas as pd

from messreg import MESS, SAR, datasets

REPORT = """\
Does a neighbourhood's income bear on crime in the others?

The data are burglaries and vehicle thefts per 1,000 households in the {units}
neighbourhoods of Columbus, Ohio, in 1980 (Anselin, 1988). In both models
crime depends on income, house values and the neighbours' crime.

Change in crime for $1,000 more income (robust standard errors in brackets):

{table}

By the MESS, $1,000 more income in one neighbourhood goes with {direct:.1f} fewer
crimes per 1,000 households there, and {indirect:.1f} fewer in all the others together
(95% interval: {least:.2f} to {most:.2f}). So about {share:.0%} of the total is a spillover,
which OLS would miss. The SAR puts that share at {sar_share:.0%}. These are
associations: the models do not show that income is the cause.
"""
ROWS = {"direct": "there (direct)", "indirect": "elsewhere (indirect)", "total": "total"}


def main() -> None:
    """Fit a MESS and a SAR, and print their impacts of income with what they mean."""
    columbus = datasets.load_columbus()
    terms = {"data": columbus.data, "W": columbus.weights, "entity": "POLYID"}
    mess, sar = (
        model.from_formula("CRIME ~ INC + HOVAL", **terms)
        .fit("robust_m")
        .impacts()
        .summary_frame()
        .loc["INC"]
        for model in (MESS, SAR)
    )
    cell = "{0.estimate:8.2f} ({0.std_err:.2f})".format
    table = pd.DataFrame({"MESS": mess.apply(cell, axis=1), "SAR": sar.apply(cell, axis=1)})
    fall = -mess["estimate"]
    report = REPORT.format(
        units=len(columbus.data),
        table=table.rename(index=ROWS).to_string(index_names=False),
        direct=fall["direct"],
        indirect=fall["indirect"],
        least=-mess.loc["indirect", "conf_high"],
        most=-mess.loc["indirect", "conf_low"],
        share=fall["indirect"] / fall["total"],
        sar_share=sar.loc["indirect", "estimate"] / sar.loc["total", "estimate"],
    )
    print(report, end="")


if __name__ == "__main__":
    main()
