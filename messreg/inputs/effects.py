"""Which effects a model has: all that is known of them without the data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from messreg._typing import Array
from messreg.operators.span import Term


@dataclass(frozen=True)
class EffectNames:
    """A model's effects, made once from its keywords.

    Attributes
    ----------
    entity, time : bool
        Whether each unit, and each period, has a fixed effect.
    """

    entity: bool = False
    time: bool = False

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> EffectNames:
        """Read a model's keywords."""
        effects = settings.get("effects")
        return cls(effects in ("entity", "both"), effects in ("time", "both"))

    @property
    def fixed(self) -> list[str]:
        """Those of "entity" and "time" that have fixed effects."""
        return ["entity"] * self.entity + ["time"] * self.time

    def __bool__(self) -> bool:
        return bool(self.fixed)

    def terms(self, unit: Array, period: Array) -> list[Term]:
        """Return the unit and period dummies of some rows."""
        return [Term(unit)] * self.entity + [Term(period)] * self.time

    @property
    def variation(self) -> str:
        """How a regressor must vary to escape the effects."""
        if self.entity and self.time:
            return "other than by unit and by period"
        return "within units" if self.entity else "within periods"
