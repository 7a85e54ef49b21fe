"""vortices.csv and sources.csv: the tables of particles in the user's units, row by row."""

import csv
from pathlib import Path

from torchassim.flow import Flow, tables
from torchassim.tables import STRENGTHS, Table, table_of


class TableWriter:
    """Appends to files of other names until `finish`, so that a part never passes for a whole."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._begun = folder, set[str]()

    def append(self, flow: Flow) -> None:
        for name, table in tables(flow).items():
            with self._partial(name).open("a" if name in self._begun else "w", newline="") as file:
                writer = csv.writer(file, lineterminator="\n")
                if name not in self._begun:
                    writer.writerow(table)
                for time, *row in zip(*(column.tolist() for column in table.values()), strict=True):
                    writer.writerow([f"{time:.17g}", *(f"{value:.9g}" for value in row)])
            self._begun.add(name)

    def finish(self) -> None:
        """Name the files, and remove the tables of an earlier result that this one replaces."""
        for name in STRENGTHS:
            path = self._folder / f"{name}.csv"
            if name in self._begun:
                self._partial(name).replace(path)
            elif path.is_file() and _is_ours(path, name):
                path.unlink()

    def _partial(self, name: str) -> Path:
        return self._folder / f"{name}.csv.partial"


def read_tables(folder: Path) -> dict[str, Table]:
    """Return the tables that a run has written into a folder, by name."""
    found = {}
    for name in STRENGTHS:
        if (path := folder / f"{name}.csv").is_file() and _is_ours(path, name):
            with path.open(newline="") as file:
                rows = list(csv.reader(file))[1:]
            found[name] = table_of(name, [list(map(float, row)) for row in rows])
    return found


def _is_ours(path: Path, name: str) -> bool:
    with path.open("rb") as file:
        return file.readline(1000).strip() == ",".join(table_of(name, [])).encode()
