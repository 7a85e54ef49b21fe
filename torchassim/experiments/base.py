"""What the command asks of a paper's experiment."""

from typing import Protocol

from torchassim.methods.base import Method


class Comparison(Protocol):
    """Several methods, run on one sequence and scored against its truth."""

    @property
    def settled(self) -> int:
        """The table leaves out this many frames at the start."""

    def methods(self, configured: Method) -> dict[str, Method]:
        """Return the methods by their labels, given the one that the user's keys have set."""
