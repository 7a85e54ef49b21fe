"""What the command asks of a paper's experiment."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeVar

from torchassim.diagnostics.comparison import SPREAD, VELOCITY, VORTICITY
from torchassim.errors import Checked, InputError, integer
from torchassim.methods.base import Method

SomeMethod = TypeVar("SomeMethod")


@dataclass(frozen=True)
class Comparison(Checked, ABC):
    """Several methods, run on one sequence and scored frame by frame."""

    _GROUP: ClassVar[str] = "experiment"
    columns: ClassVar[tuple[str, ...]] = (VELOCITY, VORTICITY, SPREAD)
    spectra: ClassVar[bool] = False
    """Whether energy spectra are drawn."""
    published: ClassVar[Mapping[str, Sequence[float | None]]] = {}
    """Rows of the paper's own table, in the same columns."""

    settled: int = integer(0, least=0)
    """The table leaves out this many frames at the start."""
    seeds: int = integer(1, least=1)
    """How often each method is run, on the same frames."""

    @abstractmethod
    def methods(self, configured: Method) -> dict[str, Method]:
        """Return the methods by their labels, given the one that the user's keys have set."""

    def remark(self) -> str:
        """Return what a reader of the table must know."""
        return ""


def configured_as(kind: type[SomeMethod], configured: Method) -> SomeMethod:
    if not isinstance(configured, kind):
        raise InputError("This experiment runs its own set of methods. Leave out method=.")
    return configured
