"""The drawing of each plot. matplotlib is imported only when a plot is asked for."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from messreg._typing import Array

_STYLES = {"direct": ("C0", "o"), "indirect": ("C1", "s"), "total": ("0.15", "D")}
_RULE = {"color": "0.6", "linewidth": 0.8, "zorder": 0}


def _axes(ax: Any, title: str, x: str, y: str) -> Any:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise ImportError("Plots need matplotlib: install it, or messreg's extra 'plot'.") from None
        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(title=_literal(title), xlabel=_literal(x), ylabel=_literal(y))
    return ax


def _literal(text: str) -> str:
    return text.replace("$", r"\$")


def impacts(frame: pd.DataFrame, title: str, label: str, ax: Any) -> Any:
    """Draw a point and an interval for each (variable, effect)."""
    ax = _axes(ax, title, label, "")
    for offset, (kind, (colour, marker)) in zip((-0.2, 0, 0.2), _STYLES.items(), strict=True):
        part = frame.xs(kind, level="effect")
        half, places = part["conf_high"] - part["estimate"], np.arange(len(part)) + offset
        ax.errorbar(part["estimate"], places, xerr=half, fmt=marker, color=colour, capsize=3, label=kind)
    ax.set_yticks(range(len(part)), [_literal(name) for name in part.index])
    ax.set_ylim(len(part) - 0.5, -0.5)
    ax.axvline(0, **_RULE)
    ax.legend()
    return ax.figure


def responses(frame: pd.DataFrame, title: str, label: str, ax: Any) -> Any:
    """Draw a line and a band for each effect, over the steps."""
    ax = _axes(ax, title, "Periods after the change", label)
    for kind, (colour, marker) in _STYLES.items():
        part = frame.xs(kind, level="effect")
        ax.plot(part.index, part["estimate"], color=colour, marker=marker, markersize=4, label=kind)
        ax.fill_between(
            part.index, part["conf_low"], part["conf_high"], color=colour, alpha=0.15, linewidth=0
        )
    ax.locator_params(axis="x", integer=True)
    ax.axhline(0, **_RULE)
    ax.legend()
    return ax.figure


def decay(effects: pd.Series, outcome: str, ax: Any) -> Any:
    """Draw a bar for each order of neighbour."""
    title = f"Effect of one unit's change in {effects.name}"
    ax = _axes(ax, title, "Order of neighbour (0 is the unit itself)", f"Summed effect on {outcome}")
    ax.bar(effects.index, effects, color=["C0"] + ["C1"] * (len(effects) - 1))
    ax.set_xticks(effects.index)
    ax.axhline(0, **_RULE)
    return ax.figure


def profile(values: pd.Series, estimate: float, estimator: str, alpha: float | None, ax: Any) -> Any:
    """Draw a profile likelihood; with ``alpha``, also the level that bounds its interval."""
    ax = _axes(ax, f"Profile likelihood of {values.index.name}", values.index.name, "Log-likelihood")
    ax.plot(values.index, values)
    ax.axvline(estimate, color="C1", label=f"estimate ({estimator})")
    if alpha is not None:
        cut = values.max() - stats.chi2.isf(alpha, 1) / 2
        ax.axhline(cut, color="0.4", linestyle="--", label=f"{1 - alpha:.0%} likelihood-ratio level")
    ax.legend()
    return ax.figure


def _scatter(ax: Any, x: Array, y: Array) -> None:
    many = len(x) > 1000
    ax.scatter(x, y, s=5 if many else 18, alpha=0.3 if many else 0.7, linewidths=0, rasterized=many)
    ax.axhline(0, **_RULE)


def residuals(fitted: Array, errors: Array, ax: Any) -> Any:
    """Draw the estimated errors against the fitted values."""
    ax = _axes(ax, "Residuals against fitted values", "Fitted value", "Estimated error")
    _scatter(ax, fitted, errors)
    return ax.figure


def moran(errors: Array, lagged: Array, ax: Any) -> Any:
    """Draw the estimated errors against their spatial lag."""
    ax = _axes(ax, "Moran scatter of the residuals", "Estimated error", "Spatial lag of the estimated error")
    _scatter(ax, errors, lagged)
    slope, intercept = np.polyfit(errors, lagged, 1)
    ends = np.array([errors.min(), errors.max()])
    ax.plot(ends, intercept + slope * ends, color="C1", label=f"slope {slope:.3f}")
    ax.axvline(0, **_RULE)
    ax.legend()
    return ax.figure


def selection(frame: pd.DataFrame, is_family: bool, alpha: float, ax: Any) -> Any:
    """Draw each model's difference from the best with its interval, along the numbers that name a family."""
    label = f"Half the excess AIC, with {100 * (1 - alpha):g}% interval"
    ax = _axes(ax, "How much worse than the best model", "", label)
    places = frame.index.to_numpy(float) if is_family else np.arange(len(frame))
    half, is_best = stats.norm.isf(alpha / 2) * frame["std_err"].fillna(0), frame["std_err"].isna().to_numpy()
    ax.errorbar(places, frame["difference"], yerr=half, fmt="o-" if is_family else "o", capsize=3)
    ax.plot(places[is_best], [0], "D", color="C1", markersize=8, zorder=3, label="lowest AIC")
    if is_family:
        ax.locator_params(axis="x", integer=bool((places % 1 == 0).all()))
    else:
        ax.set_xticks(places, [_literal(str(name)) for name in frame.index], rotation=30, ha="right")
    ax.axhline(0, **_RULE)
    ax.legend()
    return ax.figure


def spillovers(shapes: Any, values: Array, is_source: Array, title: str, label: str, ax: Any) -> Any:
    """Colour each polygon by its value, on the scale of the units that are no source."""
    ax = _axes(ax, title, "", "")
    from matplotlib import cm, colors

    known = np.isfinite(values)
    # A source's own effect would leave all the others pale.
    others = values[known & ~is_source]
    scaled = others if others.any() else values[known]
    limit = np.abs(scaled).max() or 1.0
    shades = cm.ScalarMappable(colors.Normalize(-limit, limit), "RdBu_r")
    fills = np.where(known[:, None], shades.to_rgba(np.nan_to_num(values)), colors.to_rgba("0.8"))
    shapes.plot(ax=ax, color=fills, edgecolor="0.6", linewidth=0.3)
    if is_source.any() and others.size:
        shapes[is_source].plot(ax=ax, facecolor="none", edgecolor="black", hatch="///", linewidth=1)
        ax.set_title(f"{ax.get_title()}\nin the hatched units")
    ends = {(True, True): "both", (True, False): "min", (False, True): "max"}
    extend = ends.get((values[known].min() < -limit, values[known].max() > limit), "neither")
    ax.figure.colorbar(shades, ax=ax, label=_literal(label), extend=extend, shrink=0.8)
    ax.set_axis_off()
    return ax.figure
