"""Read options, keywords and the names of terms. An error lists the valid ones."""

from __future__ import annotations

import difflib
import inspect
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any


def _listing(given: Any, valid: Collection[Any]) -> str:
    close = difflib.get_close_matches(str(given), [str(option) for option in valid], n=1)
    listed = f"The valid ones are {', '.join(map(repr, valid))}." if len(valid) else "There are none."
    return f"Did you mean {close[0]!r}? {listed}" if close else listed


def check_option(name: str, value: Any, valid: Collection[Any]) -> None:
    """Raise ValueError unless the value is one of the valid ones."""
    if not any(value is option or (isinstance(value, str) and value == option) for option in valid):
        raise ValueError(f"{value!r} is not a valid {name}. {_listing(value, valid)}")


def _compact(name: str) -> str:
    return "".join(name.split()).replace('"', "'")


def as_printed(name: Any, printed: Collection[Any]) -> Any:
    """Return a term's name as the model prints it: "I(x ** 2)" for "I(x**2)".

    Formula engines change a term's spaces and quotes. A name that fits none, or several, is left as it is.
    """
    if not isinstance(name, str) or name in printed:
        return name
    found = {known for known in printed if isinstance(known, str) and _compact(known) == _compact(name)}
    return found.pop() if len(found) == 1 else name


def check_term(what: str, name: Any, printed: Collection[Any]) -> Any:
    """Return a term's name as the model prints it, or raise ValueError if there is no such term."""
    name = as_printed(name, printed)
    check_option(what, name, printed)
    return name


def with_printed_names(hypotheses: Any, printed: Collection[str]) -> Any:
    """Apply `as_printed` to the terms in hypotheses such as "I(x**2) = 0", or in a list or dict of them."""
    if isinstance(hypotheses, Mapping):
        return {as_printed(name, printed): value for name, value in hypotheses.items()}
    if isinstance(hypotheses, list) and all(isinstance(part, str) for part in hypotheses):
        return [with_printed_names(part, printed) for part in hypotheses]
    if not isinstance(hypotheses, str):
        return hypotheses
    longest_first = sorted(map(_compact, printed), key=len, reverse=True)
    pattern = "|".join(r"\s*".join(map(re.escape, name)).replace("'", "['\"]") for name in longest_first)
    return re.sub(pattern, lambda found: as_printed(found[0], printed), hypotheses)


def reject_keywords(owner: str, unknown: Mapping[str, Any], function: Callable[..., Any]) -> None:
    """Raise TypeError if there are keywords that a function does not take."""
    if unknown:
        parameters = inspect.signature(function).parameters.values()
        valid = [
            p.name
            for p in parameters
            if p.kind not in (p.VAR_KEYWORD, p.POSITIONAL_ONLY) and p.name != "self"
        ]
        name = next(iter(unknown))
        raise TypeError(f"{owner} has no keyword {name!r}. {_listing(name, valid)}")


def check_count(name: str, value: Any, least: int) -> None:
    """Raise unless the value is a whole number of at least ``least``."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")


def check_alpha(alpha: float) -> None:
    """Raise unless this is a significance level."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha is the significance level, between 0 and 1; not {alpha}.")
