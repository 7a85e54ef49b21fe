import pytest
import torch
import xarray
from jobs import refusal
from released.user import command
from scenes import double_grid, random_state
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchassim import LearnedPrior
from torchassim.fields.biot_savart import velocity_of
from torchassim.training import examples
from torchassim.training.command import writer_from
from torchassim.training.dataset import Runs
from torchassim.training.trainer import Trainer

SMALL = "runs=2", "side=48", "steps=6", "batch=2", "checkpoint_every=2", "workers=1"


@pytest.fixture(autouse=True)
def one_fit_a_run(monkeypatch):
    monkeypatch.setattr(examples, "_FITS", {"particles": 1, "dye": 1})


def train(folder, *arguments):
    """Return the error on the held-out runs."""
    command(*SMALL, *arguments, f"output={folder}", name="torchassim-train")
    return torch.load(folder / "prior.pt", weights_only=True)["training"]["relative_error"]


def refused(folder, *arguments):
    return refusal(*SMALL, *arguments, f"output={folder}", name="torchassim-train")


def weights(folder):
    return torch.cat([value.flatten() for value in LearnedPrior(folder).parameters()])


def fields(path, count, seed=0):
    grid = double_grid()
    velocity = velocity_of(random_state(grid, seed=seed), grid).expand(count, -1, -1, -1) / 300
    data = {name: (("time", "y", "x"), velocity[:, n].numpy()) for n, name in enumerate("uv")}
    xarray.Dataset(data).to_netcdf(path)
    return str(path)


def test_a_stopped_training_goes_on_to_the_same_weights(tmp_path, monkeypatch):
    whole, broken, learn = tmp_path / "whole", tmp_path / "broken", Trainer.learn
    error = train(whole)

    def stopping(self, *arguments):
        if self.step == 3:
            raise KeyboardInterrupt
        return learn(self, *arguments)

    with monkeypatch.context() as patch, pytest.raises(AssertionError, match="130"):
        patch.setattr(Trainer, "learn", stopping) or train(broken)
    assert not (broken / "prior.pt").exists()
    assert "already holds a result" in refused(broken)
    assert "had batch=2" in refused(broken, "resume=true", "batch=3")
    command("-cp", str(broken / ".hydra"), "resume=true", name="torchassim-train")
    assert torch.equal(weights(broken), weights(whole))
    written = {"prior.pt", "checkpoint.pt", "tensorboard", ".hydra"}
    assert {path.name for path in broken.iterdir()} == written
    events = EventAccumulator(str(broken / "tensorboard")).Reload()
    assert [event.step for event in events.Scalars("training/loss")] == [1, 2, 3, 4, 5, 6]
    assert events.Scalars("validation/relative_error")[-1].value == pytest.approx(error)


def test_a_curve_goes_on_although_the_later_writer_would_sort_first(tmp_path, monkeypatch):
    for host, steps in (("z", (1, 2, 3)), ("a", (3, 4))):
        monkeypatch.setattr("socket.gethostname", lambda host=host: host)
        with writer_from(steps[0], tmp_path) as writer:
            for step in steps:
                writer.add_scalar("first step", steps[0], step)
    curve = EventAccumulator(str(tmp_path)).Reload().Scalars("first step")
    assert [(point.step, point.value) for point in curve] == [(1, 1), (2, 1), (3, 3), (4, 3)]


def test_the_users_fields_are_learnt_from_the_shipped_weights_on(tmp_path):
    given = f"input=[{fields(tmp_path / 'a b.nc', 1)},{fields(tmp_path / 'c.nc', 1)}]"
    assert train(tmp_path / "out", given, "start_from=learned", "learning_rate=1e-4") < 1.2
    assert 0 < (weights(tmp_path / "out") - weights(None)).abs().max() < 1e-3


def test_whole_inputs_or_the_last_fields_are_held_out(tmp_path):
    paths = tuple(fields(tmp_path / f"{n}.nc", 10, seed=n) for n in range(3))
    used, held = Runs(10, 2, 48, 0, paths, None).flows()
    assert [[frames.name for frames in part] for part in (used, held)] == [[*paths[:2]], [paths[2]]]
    (used,), (held,) = Runs(10, 2, 48, 0, paths[:1], None).flows()
    assert (list(used.times), list(held.times)) == (list(range(8)), [8, 9])


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("input={}", "holds images"),
        ("resume=true", "has no checkpoint"),
        ("runs=1", "runs=1"),
        ("step=3", "Did you mean steps? torchassim-train --help"),
        ("+step=3", "Did you mean steps? torchassim-train --help"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(folder, tmp_path, argument, message):
    assert message in refused(tmp_path / "out", argument.format(folder))
    assert not (tmp_path / "out").exists()
