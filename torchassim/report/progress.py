"""A progress bar on the terminal."""

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from torchassim.methods.base import Observer


class ProgressBar(Observer, Progress):
    """Use it as a context manager. Off a terminal, it prints one line at the end."""

    def __init__(self, frames: int) -> None:
        self._frames = frames
        super().__init__(
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.description}", markup=False),
            console=Console(stderr=True),
        )
        self._task = self.add_task("starting", total=frames)

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if failure is None:
            self.progress(self._frames, "done")
        self.stop()

    def progress(self, frames_done: float, activity: str) -> None:
        self.update(self._task, completed=frames_done, description=activity)
