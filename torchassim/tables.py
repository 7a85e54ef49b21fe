"""Tables of vortices or of sources: one row for each particle and time."""

from collections.abc import Sequence

import torch
from torch import Tensor

Table = dict[str, Tensor]
"""Columns of equal length, by name, on the CPU."""

STRENGTHS = {"vortices": "circulation", "sources": "flux"}
"""The tables that a `Flow` may have, and what each calls a particle's strength."""


def table_of(name: str, rows: Sequence[Sequence[float]]) -> Table:
    """Take rows of time, identity, x, y, strength and radius, and the last four's deviations."""
    measured = ["x", "y", STRENGTHS[name], "radius"]
    columns = ["time", "id", *measured, *(f"{column}_std" for column in measured)]
    values = torch.tensor(rows, dtype=torch.float64, device="cpu").view(-1, len(columns))
    return dict(zip(columns, values.T, strict=True)) | {"id": values[:, 1].long()}


def joined(tables: Sequence[Table]) -> Table:
    return {column: torch.cat([table[column] for table in tables]) for column in tables[0]}


def during(table: Table, times: Tensor) -> Table:
    chosen = torch.isin(table["time"], times.to(table["time"]))
    return {column: values[chosen] for column, values in table.items()}


def averaged(table: Table, time: float) -> Table:
    """Return one row for each particle: its mean, given this time."""
    names, rows = table["id"].unique(return_inverse=True)
    means = {
        column: values.new_zeros(len(names)).index_add(0, rows, values) / rows.bincount()
        for column, values in table.items()
    }
    return means | {"time": torch.full_like(means["time"], time), "id": names}
