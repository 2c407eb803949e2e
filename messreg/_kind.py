"""What a model class declares. Everything that differs between the models follows from it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

Layout = Literal["cross_section", "static_panel", "dynamic_panel"]
FilterName = Literal["exponential", "autoregressive", "similarity"]


@dataclass(frozen=True)
class Kind:
    """A model's name, the layout of its data, its filters, and the symbols of their parameters.

    ``symbols`` are those of W and M; in a dynamic model, that of the own lag and the stem of the others.
    ``is_random`` says that the units have random effects.
    """

    name: str
    layout: Layout
    filters: FilterName
    symbols: tuple[str, str]
    is_random: bool = False

    @property
    def is_panel(self) -> bool:
        """Whether a unit has a row for each period."""
        return self.layout != "cross_section"

    @property
    def is_dynamic(self) -> bool:
        """Whether last period's outcome is in the model."""
        return self.layout == "dynamic_panel"

    @property
    def is_exponential(self) -> bool:
        """Whether the filters are matrix exponentials."""
        return self.filters == "exponential"

    @property
    def is_similarity(self) -> bool:
        """Whether the model estimates its weights."""
        return self.filters == "similarity"
