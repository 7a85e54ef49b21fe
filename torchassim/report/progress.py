"""A progress bar on the terminal."""

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from torchassim.methods.base import Observer


class ProgressBar(Observer):
    """Use it as a context manager. Off a terminal, it prints one line at the end."""

    def __init__(self, frames: int) -> None:
        self._frames = frames
        self._bar = Progress(
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.description}", markup=False),
            console=Console(stderr=True),
        )
        self._task = self._bar.add_task("starting", total=frames)

    def __enter__(self) -> "ProgressBar":
        self._bar.start()
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if failure is None:
            self.progress(self._frames, "done")
        self._bar.stop()

    def progress(self, frames_done: float, activity: str) -> None:
        self._bar.update(self._task, completed=frames_done, description=activity)
