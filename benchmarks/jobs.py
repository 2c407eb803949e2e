"""The fits that are timed: each from the formula to the standard errors, with data and weights in memory."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import samples

import messreg
from messreg import Weights, datasets

REAL = {
    "house": ("np.log(price) ~ age + np.log(lotsize) + rooms + np.log(TLA) + beds", "id"),
    "elect80": (
        "np.log(pc_turnout) ~ np.log(pc_college) + np.log(pc_homeownership) + np.log(pc_income)",
        "FIPS",
    ),
}


@dataclass(frozen=True)
class Sample:
    """Data with its formula and the model's keywords."""

    formula: str
    data: pd.DataFrame
    keywords: dict[str, Any]


@dataclass(frozen=True)
class Job:
    """A model on a sample. ``source`` is a number of units, or the name of a real data set."""

    model: str
    source: int | str
    terms: str = "W M"
    estimator: str | None = None
    periods: int = 0
    missing: float = 0.0
    weights: str = "nearest"

    def __str__(self) -> str:
        parts = [f"{self.model}({self.terms.replace(' ', ', ')})"]
        parts += [f"`{self.estimator}`"] if self.estimator else []
        parts.append(self.source if isinstance(self.source, str) else f"n = {self.source:,}")
        parts += [f"T = {self.periods}"] * bool(self.periods) + [f"{self.missing:.0%} missing"] * bool(
            self.missing
        )
        return ", ".join(parts + [self.weights] * (self.weights != "nearest"))

    def sample(self, folder: Path) -> Sample:
        """Load or draw the data. ``folder`` holds the house data."""
        if isinstance(self.source, str):
            formula, entity = REAL[self.source]
            if self.source == "house":
                data, weights = pd.read_csv(folder / "house.csv"), Weights.read(folder / "house.gal")
            else:
                counties = datasets.load_elect80()
                data, weights = counties.data, counties.weights
            return Sample(formula, data, {"W": weights, "entity": entity})
        w, m = samples.nearest(self.source)
        if self.weights == "hub":
            w = samples.with_hub(w, min(self.source - 1, 3000))
        elif self.weights == "inverse distance":
            w = samples.inverse_distance(self.source)
        return self.of(self.draw(w, m), w, m)

    def draw(self, w: Any, m: Any) -> pd.DataFrame:
        """Draw data from the model."""
        if self.model == "FEMESSPanel":
            return samples.static_panel(
                w, m, self.periods, self.missing, unequal=self.estimator == "robust_m"
            )
        if self.periods:
            return samples.dynamic_panel(w, w, m, self.periods, self.model == "MESDPS")
        if self.model == "SimilaritySAR":
            return samples.similar_units(w.shape[0])
        return samples.cross_section(w, m if "M" in self.terms else None, self.model == "MESS")

    def of(self, data: pd.DataFrame, w: Any, m: Any) -> Sample:
        """Pair drawn data with its weights."""
        outcome, error = (Weights(matrix, range(matrix.shape[0])) for matrix in (w, m))
        keywords: dict[str, Any] = {"entity": "id", **({"time": "t"} if self.periods else {})}
        if self.model == "SimilaritySAR":
            keywords["similarity"] = self.terms.split()
        else:
            keywords |= {key: error if key == "M" else outcome for key in self.terms.split()}
        return Sample(samples.FORMULA, data, keywords)

    def fit(self, sample: Sample, **options: Any) -> Any:
        """Fit the model."""
        model = getattr(messreg, self.model).from_formula(sample.formula, sample.data, **sample.keywords)
        return model.fit(self.estimator, **options)
