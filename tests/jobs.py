"""Runs of the command's job in this process, and results without the command."""

import shutil

import pytest
from hydra import compose, initialize_config_module
from released.user import command

import torchassim
from torchassim.io.writers.netcdf import FlowWriter
from torchassim.run.folder import CHECKPOINT
from torchassim.run.job import Job
from torchassim.run.overrides import quote_paths
from torchassim.run.results import write_results


def configured(*arguments, hydra=False):
    with initialize_config_module("torchassim.configs", version_base="1.3"):
        return compose("config", quote_paths(arguments), return_hydra_config=hydra)


def run_into(folder, *arguments, method="horn_schunck", keep_checkpoints=False):
    """Write a whole result, and return its metrics."""
    job = Job.from_config(configured(f"method={method}", *arguments))
    folder.mkdir(parents=True, exist_ok=True)
    metrics = write_results(job, folder, method)
    if not keep_checkpoints:
        shutil.rmtree(folder / CHECKPOINT)
    return metrics


def refusal(*arguments, name="torchassim"):
    """Return the message with which a command ends, which gives it the status 1."""
    with pytest.raises(AssertionError, match=r"^torchassim: error: ") as stop:
        command(*arguments, name=name)
    return str(stop.value)


def contents(folder):
    """Return all that is in a folder: the bytes of each file, and None for each folder."""
    return {path: path.read_bytes() if path.is_file() else None for path in folder.rglob("*")}


def store(frames, path, method=None):
    """Write only a flow.nc, and return its flow."""
    flow = torchassim.assimilate(frames, method or torchassim.HornSchunck(warps=2))
    writer = FlowWriter(path)
    writer.append(flow)
    writer.finish()
    return flow
