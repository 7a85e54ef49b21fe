"""From the configuration of torchassim-train to prior.pt."""

import logging
import time
from itertools import chain
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf
from torch.utils.tensorboard import SummaryWriter

from torchassim.errors import InputError, require, require_between, require_integer
from torchassim.pipeline.stream import seeded_generator
from torchassim.priors import learned
from torchassim.report.progress import ProgressBar
from torchassim.run import folder as layout
from torchassim.run.folder import PRIOR, TRAINING
from torchassim.run.overrides import defaults
from torchassim.run.stopping import stop_if_asked
from torchassim.training.dataset import Runs, load_samples
from torchassim.training.trainer import Trainer, relative_error
from torchassim.weights import save_weights

log = logging.getLogger(__name__)

_EXAMPLES = "training_examples"
_KIND = "torchassim training checkpoint"
_FREE = ("output", "overwrite", "resume", "checkpoint_every", "workers", "device")
"""The keys that may change when a training goes on."""


def run_training(config: DictConfig, runtime: DictConfig, folder: Path) -> dict[str, Any]:
    """Write prior.pt and say so. Return its held-out error, over the Gaussian prior's."""
    runs = _checked_runs(config)
    device = seeded_generator(config.device, config.seed).device
    values: Any = OmegaConf.to_container(config, resolve=True)
    recipe = {key: value for key, value in values.items() if key not in _FREE}
    trainer = Trainer(config.steps, config.learning_rate, config.seed, device)
    if config.resume:
        trainer.restore(_checkpoint(folder, recipe))
        log.info("Going on from step %d.", trainer.step)
    elif config.start_from is not None:
        source = None if config.start_from == "learned" else config.start_from
        trainer.network.load_state_dict(learned.LearnedPrior(source).network.state_dict())

    def save() -> None:
        header = {"kind": _KIND, "format_version": learned.FORMAT_VERSION, "recipe": recipe}
        save_weights(header | trainer.state(), folder / TRAINING)

    with layout.held(folder):
        if not config.resume:
            _clear(folder, config.overwrite)
        layout.store_configuration(folder, config, runtime)
        save()
        workers = config.workers or torch.get_num_threads()
        training, held_out = load_samples(runs, folder / _EXAMPLES, workers)
        board = writer_from(trainer.step + 1, folder / layout.TENSORBOARD)
        with board, ProgressBar(config.steps) as bar:
            while trainer.step < config.steps:
                stop_if_asked()
                board.add_scalar("training/learning_rate", trainer.rate, trainer.step + 1)
                loss = trainer.learn(training, config.batch)
                board.add_scalar("training/loss", loss, trainer.step)
                bar.progress(trainer.step, f"step {trainer.step} of {config.steps}")
                if trainer.step % config.checkpoint_every == 0:
                    error = relative_error(trainer.network, held_out, device)
                    board.add_scalar("validation/relative_error", error, trainer.step)
                    board.flush()
                    save()
            error = relative_error(trainer.network, held_out, device)
            board.add_scalar("score/relative_error", error, trainer.step)
        save()
        learned.save_prior(trainer.network, folder / PRIOR, recipe | {"relative_error": error})
        _remove_examples(folder)
    print(f"On the held-out runs, the error is {error:.1%} of the Gaussian prior's.")
    print(f"Wrote {folder / PRIOR}. Give it as prior.weights, with prior=learned.")
    return {"error": error}


def writer_from(step: int, folder: Path) -> SummaryWriter:
    """Return a writer whose events replace those that the folder holds from this step on."""
    # TensorBoard reads the files in the order of their names. These start with the time in whole
    # seconds, and go on with numbers that are not padded: within one second, 10 comes before 9.
    second = int(time.time())
    while int(time.time()) == second and any(folder.glob(f"{layout.EVENTS}.{second}.*")):
        time.sleep(0.05)
    return SummaryWriter(str(folder.resolve()), purge_step=step)


def _checked_runs(config: DictConfig) -> Runs:
    for key, least in (("runs", 2), ("side", 48), ("steps", 1), ("batch", 1)):
        require_integer(key, config[key], least)
    require_integer("checkpoint_every", config.checkpoint_every, 1)
    require_integer("workers", 1 if config.workers is None else config.workers, 1)
    require_between("validation", config.validation, 0, 1)
    require_between("learning_rate", config.learning_rate, 0)
    given = config.input
    inputs = () if given is None else tuple(given) if OmegaConf.is_list(given) else (given,)
    require(all(isinstance(path, str) for path in inputs), "input", given, "a path, or a list")
    held_out = min(max(1, round(config.validation * config.runs)), config.runs - 1)
    runs = Runs(config.runs, held_out, config.side, config.seed, inputs, config.variable)
    for frames in chain(*runs.flows()):  # A damaged field is refused now.
        for field in frames.singly():
            field.load_vectors()
    return runs


def _checkpoint(folder: Path, recipe: dict[str, Any]) -> Any:
    if not (folder / TRAINING).exists():
        raise InputError(f"resume: {folder} has no {TRAINING}. Give the output of that training.")
    stored = learned.stored_by_training(folder / TRAINING, "resume", _KIND)
    before = defaults("train", {}) | stored["recipe"]  # A key that was added since had its default.
    if changed := [f"{key}={before.get(key)}" for key in recipe if recipe[key] != before.get(key)]:
        raise InputError(f"resume: the training in {folder} had {', '.join(changed)}. Keep that.")
    if stored["step"] == recipe["steps"] and (folder / PRIOR).exists():
        raise InputError(f"resume: the training in {folder} has ended. Its result is {PRIOR}.")
    return stored


def _clear(folder: Path, overwrite: bool) -> None:
    """An earlier prior.pt stays until the new one is whole."""
    if not overwrite and any((folder / n).exists() for n in (PRIOR, TRAINING, layout.FLOW)):
        raise InputError(
            f"output: {folder} already holds a result. Choose another folder, or add "
            "resume=true or overwrite=true."
        )
    for events in layout.event_files(folder):
        events.unlink()
    _remove_examples(folder)


def _remove_examples(folder: Path) -> None:
    for path in (folder / _EXAMPLES).glob("*.pt*"):
        if path.name.partition(".")[0].isdecimal():
            path.unlink()
    layout.remove_if_empty(folder / _EXAMPLES)
