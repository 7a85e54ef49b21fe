"""The verdict, scores and settings of a run as text, for the terminal, the page and TensorBoard."""

from collections.abc import Mapping
from typing import Any

from torchassim.report.axes import number

_LONGEST = 1000


def verdict_figures(verdict: Mapping[str, Any]) -> dict[str, str]:
    """Return the figures of a verdict that are known, by their names in words."""
    forms: dict[str, tuple[str, Any]] = {
        "residual": ("residual on data left out", number),
        "residual_no_motion": ("with no motion", number),
        "converged": ("converged", lambda converged: "yes" if converged else "no"),
        "share_seen": ("share seen", lambda share: f"{number(100 * share)}%"),
    }
    return {
        name: form(verdict[key])
        for key, (name, form) in forms.items()
        if verdict.get(key) is not None
    }


def verdict_lines(verdict: Mapping[str, Any]) -> list[str]:
    """Return a verdict for the terminal."""
    figures = "; ".join(f"{name}: {value}" for name, value in verdict_figures(verdict).items())
    details = [*verdict.get("notes", ()), *([f"{figures.capitalize()}."] if figures else [])]
    return [f"Verdict: {verdict['level']}. {verdict['summary']}", *(f"  {d}" for d in details)]


def flattened(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return nested settings by their dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        nested = isinstance(value, Mapping)
        flat |= flattened(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


def as_text(value: Any, digits: int = 4) -> str:
    """Return a setting as it would be typed, but cut short, and valid whatever a file is called."""
    if isinstance(value, list | tuple):
        text = f"[{','.join(as_text(item, digits) for item in value[:_LONGEST])}]"
    elif isinstance(value, bool | None):
        text = "null" if value is None else str(value).lower()
    else:
        text = number(value, digits) if isinstance(value, float) else str(value)
    text = text.encode(errors="replace").decode()
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]}…"
