"""The names of an experiment's scores, at the path from which the released templates took them."""

from torchassim.diagnostics.comparison import *  # noqa: F403
