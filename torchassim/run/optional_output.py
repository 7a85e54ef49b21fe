"""Keeping the failure of anything else from costing the user the flow."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

log = logging.getLogger(__name__)

_Result = TypeVar("_Result")


class OptionalOutput:
    """Something that a run makes beside flow.nc. It is given up at its first failure."""

    def __init__(self, name: object) -> None:
        self._name = name
        self.failure: str | None = None
        """A sentence that names the cause."""

    def attempt(self, step: Callable[..., _Result], *arguments: Any) -> _Result | None:
        """Return what a step returns, or None if it or an earlier one has failed."""
        if self.failure is None:
            try:
                return step(*arguments)
            except Exception as error:
                cause = str(error) or type(error).__name__
                self.failure = f"{self._name} could not be made: {cause.rstrip('.')}."
                log.warning(
                    "%s could not be made, which does not harm the flow: %s", self._name, cause
                )
        return None
