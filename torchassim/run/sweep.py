"""The table that sums up a --multirun.

Each job leaves its row in a file, so that one that is killed costs the table no other's.
"""

import csv
import json
import re
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

SUMMARY, DONE = "summary.csv", "done"
_ROWS = ".jobs"
_COLUMNS = ("job", "settings", "status", "frames", "seconds", "error", "verdict", "message")
_SHOWN = _COLUMNS[:-1]


class SweepStart(Callback):
    """Hydra calls it in the launching process, which learns in no other way where the jobs go."""

    folder: ClassVar[Path | None] = None

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        SweepStart.folder = Path(config.hydra.sweep.dir)
        shutil.rmtree(SweepStart.folder / _ROWS, ignore_errors=True)


def report_job(
    runtime: DictConfig, status: str, metrics: Mapping[str, Any] | None = None, message: str = ""
) -> None:
    metrics, folder = metrics or {}, Path(runtime.sweep.dir) / _ROWS
    verdict = metrics.get("verdict") or {}
    row = {
        "job": runtime.job.num,
        "settings": list(runtime.overrides.task),
        "status": status,
        **{name: metrics.get(name) for name in ("frames", "seconds", "error")},
        "verdict": verdict.get("level"),
        "message": message or verdict.get("summary"),
    }
    folder.mkdir(parents=True, exist_ok=True)
    partial = folder / f"{runtime.job.num}.partial"
    partial.write_text(json.dumps(row))
    partial.replace(partial.with_suffix(".json"))


def sum_up(folder: Path) -> tuple[str, int]:
    """Write the table. Return it as text, and the number of jobs that are not done."""
    rows = [json.loads(file.read_text()) for file in (folder / _ROWS).glob("*.json")]
    if not rows:
        return "", 0
    rows.sort(key=lambda row: row["job"])
    shared = set.intersection(*(set(row["settings"]) for row in rows))
    for row in rows:
        row["settings"] = " ".join(entry for entry in row["settings"] if entry not in shared)
    cells = [[_cell(row[column]) for column in _COLUMNS] for row in rows]
    with (folder / SUMMARY).open("w", newline="", encoding="utf-8", errors="replace") as file:
        csv.writer(file).writerows([_COLUMNS, *([_inert(cell) for cell in row] for row in cells)])
    failed = [f"job {r['job']}: {r['message']}" for r in rows if r["status"] != DONE]
    lines = _aligned([_SHOWN, *(row[: len(_SHOWN)] for row in cells)])
    return "\n".join([*lines, *failed, f"Wrote {folder / SUMMARY}"]), len(failed)


def _cell(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else "" if value is None else str(value)


def _inert(text: str) -> str:
    """A spreadsheet would take a cell that starts so for a formula."""
    return f"'{text}" if re.match(r"[=+\-@]", text) else text


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
