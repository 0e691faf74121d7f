"""What ruinjax raises and warns of."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Wrong input. The message names the field, its value and the way out."""


class NotApplicableError(InputError):
    """The chosen method cannot answer this problem."""


class AccuracyWarning(UserWarning):
    """A result fell short of what was asked; its status says how."""


class DataWarning(UserWarning):
    """Claims, or a law fitted to them, may not mean what they seem to."""


def wrong(field: str, value: object, advice: str) -> InputError:
    shown = repr(value)
    return InputError(f"{field} = {shown if len(shown) <= 80 else shown[:77] + '...'}: {advice}")


def nearest(name: object, valid: Iterable[str]) -> str:
    """Advice for a misspelt name."""
    names = {option.lower(): option for option in valid}
    close = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    return f"did you mean {names[close[0]]!r}?" if close else f"choose from {', '.join(names.values())}"


class FieldError(InputError, TypeError):
    """Arguments that a constructor does not take."""
