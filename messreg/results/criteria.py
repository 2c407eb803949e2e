"""The measures of a fit that only some models have, or that need a warning."""

from __future__ import annotations

from messreg._warnings import warn
from messreg.fitting.record import Fit


def criteria(fit: Fit) -> tuple[float, float]:
    """Return AIC and BIC, with a warning if they mislead."""
    if fit.likelihood_warning:
        warn(fit.likelihood_warning)
    return fit.criteria


def rsquared_within(fit: Fit) -> float:
    """Return the share that the fit explains of what the fixed effects leave."""
    if not (fit.spec.kind.is_panel or fit.spec.description.effects):
        raise AttributeError("Only a panel model, or one with absorb, has an rsquared_within. See prsquared.")
    return fit.rsquared_within()


def spectral_radius(fit: Fit) -> float:
    """Return that of a dynamic model's transition matrix."""
    if not fit.spec.kind.is_dynamic:
        raise AttributeError("Only a dynamic model has a spectral_radius.")
    return fit.spectral_radius()
