"""What all results share: strict JSON, a summary for people, and a table in notebooks."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from html import escape
from typing import Any

import numpy as np

from daskjl.version import __version__


class Result(ABC):
    """Base of the frozen dataclasses that operations return. Fields are the JSON keys."""

    version: str = __version__

    @abstractmethod
    def headline(self) -> str:
        """The outcome in a sentence."""

    @abstractmethod
    def facts(self) -> list[tuple[str, str]]:
        """Labelled figures, worded for people."""

    def remarks(self) -> list[str]:
        """Advice and caveats, a sentence or two each."""
        return []

    def to_dict(self) -> dict[str, Any]:
        """The same object as the command's `--json`."""
        return {"version": self.version, **strict_json(self)}

    def __str__(self) -> str:
        facts = self.facts()
        width = max((len(label) for label, _ in facts), default=0)
        return "\n".join([self.headline(), *(f"  {label:{width}}  {text}" for label, text in facts), *self.remarks()])

    def _repr_html_(self) -> str:
        row = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
        rows = "".join(row.format(escape(label), escape(text)) for label, text in self.facts())
        remarks = "".join(f"<p>{escape(remark)}</p>" for remark in self.remarks())
        return f"<p><b>{escape(self.headline())}</b></p><table>{rows}</table>{remarks}"


def rounded(value: "float | np.floating[Any]") -> float:
    """The digits beyond these depend on the order of sums and on the CPU, and would make equal reports differ."""
    return float(f"{value:.8g}")


def strict_json(value: Any) -> Any:
    """Plain lists, dicts and numbers; NaN and infinity, which JSON lacks, become null."""
    if dataclasses.is_dataclass(value):
        return {field.name: strict_json(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(key): strict_json(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return strict_json(value.tolist())
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
