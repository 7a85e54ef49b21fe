"""What the command asks of a paper's experiment."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeVar

from torchassim.diagnostics.comparison import SPREAD, VELOCITY, VORTICITY
from torchassim.errors import InputError, require_integer
from torchassim.methods.base import Method

SomeMethod = TypeVar("SomeMethod")


@dataclass(frozen=True)
class Comparison(ABC):
    """Several methods, run on one sequence and scored frame by frame."""

    columns: ClassVar[tuple[str, ...]] = (VELOCITY, VORTICITY, SPREAD)
    spectra: ClassVar[bool] = False
    """Whether energy spectra are drawn."""
    published: ClassVar[Mapping[str, Sequence[float | None]]] = {}
    """Rows of the paper's own table, in the same columns."""

    settled: int = 0
    """The table leaves out this many frames at the start."""
    seeds: int = 1
    """How often each method is run, on the same frames."""

    def __post_init__(self) -> None:
        require_integer("experiment.settled", self.settled, 0)
        require_integer("experiment.seeds", self.seeds, 1)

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
