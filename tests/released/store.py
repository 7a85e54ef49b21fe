"""Store a release's interface, results and killed runs, for later releases to be tested against.

Run it on Linux, in `tests/`, with the Python of an environment that has the release installed:

    OMP_NUM_THREADS=1 python -m released.store

It fills `released/VERSION/`, which the tests then find. It never replaces a stored release.
"""

import getpass
import json
import multiprocessing
import os
import re
import shutil
import signal
import socket
import sys
import tempfile
import zipfile
from contextlib import chdir
from dataclasses import dataclass, fields, is_dataclass, replace
from importlib import resources
from importlib.metadata import version
from itertools import count
from pathlib import Path

import numpy as np
import torch
from hydra.utils import get_class
from omegaconf import OmegaConf
from released.program import write_flo
from released.user import HERE, add_program, command, composed, errors, flattened, parameters

import torchassim
from torchassim.experiments.simulation import Simulation


@dataclass(frozen=True)
class Killed:
    keys: str
    before: str = "piece_000001.pt"
    """The run is killed as it begins to write this file..."""
    time: int = 1
    """...for this time."""
    memory_errors: int = 0
    """Each halves the pixels fitted at once, so that a two-frame method yields several pieces."""


PLAIN, WIDE = "input=vortex/film.npy", "input=wide/film.npy spacing=4"
HALF = f"{PLAIN} spacing=2"
GAP = "input=vortex/gap spacing=2"
WINDOWS = "method.window=3 method.overlap=1 method.outer_loops=2 method.inner_loops=5"
MEMBERS = "method.members=6 method.levels=1 method.grid_spacing=5 method.margin=12"
ONE_VORTEX = "method.vortices=1 method.sources=0"
OWN_METHOD = "method=horn_schunck ~method.smoothness ~method.warps ~method.iterations"
OWN_PARTS = "prior._target_=program.SharpEdges +prior.weight=0.2"
OWN_PARTS += " +method.closure._target_=program.Drag method.dynamics=navier_stokes"
LEARNED = "prior=learned prior.weights=training/whole/prior.pt"
KILLED = {
    "4dvar_still_background": Killed(f"input=still/film.npy spacing=2 {WINDOWS}"),
    "4dvar_tiles": Killed(
        f"{WIDE} stop=5 method._target_=program.TiledFourDVar {WINDOWS}", "piece_000003.pt"
    ),
    "4dvar_fast_pairs": Killed(f"{HALF} pairs=true method=4dvar_fast {WINDOWS} {LEARNED}"),
    "4dvar_motion_vectors": Killed(f"input=vortex/flo spacing=2 method=4dvar_motion {WINDOWS}"),
    "4dvar_pseudo_image": Killed(
        f"{HALF} stop=5 method=4dvar_pseudo_image method.box=open {WINDOWS}"
    ),
    "enkf_own_prior": Killed(f"{HALF} stop=5 method=enkf {MEMBERS} {OWN_PARTS}", "piece_000003.pt"),
    "wenkf_gap": Killed(f"{GAP} method=wenkf {MEMBERS}", "piece_000004.pt"),
    "pf_gap": Killed(f"{GAP} method=pf method.samples=30 {ONE_VORTEX}", "piece_000004.pt"),
    "vortex_fit_pairs": Killed(
        f"{HALF} pairs=true method=vortex_fit {ONE_VORTEX}", "piece_000002.pt"
    ),
    "slk": Killed(f"{WIDE} method=slk", memory_errors=6),
    "horn_schunck": Killed(f"{WIDE} method=horn_schunck", memory_errors=6),
    # This one has stored a piece, but not yet the state that belongs to it.
    "own_windows": Killed(f"{HALF} {OWN_METHOD} method._target_=program.Windowed", "state.pt", 2),
    "own_state": Killed(f"{PLAIN} stop=4 {OWN_METHOD} method._target_=program.Recursive"),
}
UNITS = "pixel_size=0.01 dt=0.5 y_axis=up"
RESULTS = {
    "4dvar": f"{PLAIN} stop=3 mask=vortex/mask.npy ignore=vortex/ignore.npy forecast=1 fill=true "
    "method.outer_loops=2",
    "pf": f"{HALF} stop=3 {UNITS} method=pf method.samples=30 method.vortices=1 method.sources=1",
}
TRAINING = "runs=2 side=48 steps=4 batch=2 checkpoint_every=2 workers=1 seed=1"

LEFT_OUT = ("tensorboard", "report.html", "flow.png", "program.py", "__pycache__")
"""The drawings are large and torchassim never reads them. TensorBoard's files name the host."""
MEMBERS_OF = {
    "Flow": "u v u_std v_std to to_xarray",
    "Frames": "__len__ shape intervals load load_vectors",
    "Gaussian": "energy score denoise velocity vorticity spacing",
    "LearnedPrior": "denoise",
}
"""What the manual names of each class, and what a method needs in order to read its frames."""
ONLY_FIELDS = {"Frames": ["times", "paired"], "Gaussian": ["information"]}
"""The user does not build these classes, and their other fields are private."""


def described(name):
    public = getattr(torchassim, name)
    entry = {"members": MEMBERS_OF.get(name, "estimate" * hasattr(public, "estimate")).split()}
    if name in ONLY_FIELDS:
        return entry | {"fields": ONLY_FIELDS[name]}
    if is_dataclass(public):
        entry["fields"] = [field.name for field in fields(public) if field.init]
    return entry | ({} if name == "InputError" else {"parameters": parameters(public)})


def configurations():
    """Return both commands' keys, and for each choice the sections that it sets."""
    base = composed("config")
    found = {"config": base, "train": composed("train")}
    for group in ("method", "prior", "experiment"):
        for name in sorted(
            f.name for f in (resources.files("torchassim.configs") / group).iterdir()
        ):
            choice = f"{group}={name.removesuffix('.yaml')}"
            sections = composed("config", choice).items()
            found[f"config {choice}"] = {k: v for k, v in sections if k == group or v != base[k]}
    return {choice: flattened(config) for choice, config in found.items()}


def interface():
    configs = configurations()
    texts = [json.dumps(configs), *(p.read_text() for p in Path().glob("results/*/.hydra/*.yaml"))]
    targets = re.findall(r'_target_"?: "?(torchassim[\w.]+)', "".join(texts))
    names = {name: described(name) for name in sorted([*torchassim.__all__, "open"])}
    return {"names": names, "targets": sorted(set(targets)), "configurations": configs}


def write_film(name, still=0.0, **settings):
    """Write a simulated film with its truth. `still` is the brightness of a static texture."""
    generator = torch.Generator().manual_seed(0)
    filmed = Simulation(**settings).run(generator)
    texture = torch.rand(filmed.fluid.shape, generator=generator)
    images = ((1 - still) * filmed.images + 255 * still * texture).numpy().astype("uint8")
    Path(name).mkdir()
    np.save(f"{name}/film.npy", images)
    np.save(f"{name}/truth.npy", filmed.velocity.numpy().astype("float16"))
    return images, filmed.velocity.numpy()


def write_inputs():
    write_film("wide", height=24, width=160, frames=6, speed=0.8)
    write_film("still", 0.4, height=40, width=40, frames=6)
    images, truth = write_film(
        "vortex", flow="vortices", vortices=1, height=32, width=32, frames=12
    )
    np.save("vortex/film.npy", images[:6])
    Path("vortex/gap").mkdir()
    for number in (0, 1, 8, 9, 10, 11):
        np.save(f"vortex/gap/{number}.npy", images[number])
    vectors = truth[:5] + np.random.default_rng(0).normal(0, 0.1, truth[:5].shape)
    vectors[1, :, 4:8, 4:8] = 1e10
    write_flo(Path("vortex/flo"), vectors)
    mask, ignore = np.ones((32, 32), bool), np.ones((6, 32, 32), bool)
    mask[:4, :4], ignore[1, 20:24, 6:10] = False, False
    np.save("vortex/mask.npy", mask)
    np.save("vortex/ignore.npy", ignore)


def run_and_kill(run, name, target=None):
    """Run the command in a child process, which sends itself SIGKILL at a fixed point."""

    def child():
        opened = count(1)

        def kill(event, arguments):
            writes = event == "open" and "w" in str(arguments[1])
            if writes and run.before in str(arguments[0]) and next(opened) == run.time:
                os.kill(os.getpid(), signal.SIGKILL)

        if run.memory_errors:
            exhaust_memory(get_class(target), run.memory_errors)
        sys.addaudithook(kill)
        command(*run.keys.split(), name=name)

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL, f"{run.keys} ended with {process.exitcode}"


def exhaust_memory(method, times):
    calls, estimate = count(), method.estimate

    def failing(*arguments):
        if next(calls) < times:
            raise MemoryError
        return estimate(*arguments)

    method.estimate = failing


def write_killed_runs():
    """Beside each goes the error of every record of the same run, unbroken."""
    for name, run in KILLED.items():
        command(*run.keys.split(), "output=unbroken")
        target = OmegaConf.load("unbroken/.hydra/config.yaml").method._target_
        keys = f"{run.keys} output=killed/{name}"
        run_and_kill(replace(run, keys=keys), "torchassim", target)
        np.save(f"killed/{name}.npy", errors(Path("unbroken")))
        shutil.rmtree("unbroken")


def write_trainings():
    """Both start from a network with four live channels a layer, so their files compress well."""
    start = "runs=2 side=48 steps=1 workers=1 start_from=learned output=training/whole"
    command(*start.split(), name="torchassim-train")
    prior = torch.load("training/whole/prior.pt", weights_only=True)
    for weights in prior["network"].values():
        weights[4:] = 0
        if weights.ndim > 1:
            weights[:, 4:] = 0
    torch.save(prior, "training/start.pt")
    keys = f"{TRAINING} start_from=training/start.pt"
    command(*keys.split(), "output=training/whole", "overwrite=true", name="torchassim-train")
    run_and_kill(Killed(f"{keys} output=training/killed", "checkpoint.pt", 3), "torchassim-train")
    Path("training/keys.txt").write_text(keys)


def archive(path):
    """Pack the current folder, with nothing in it that names this machine."""
    files = [p for p in sorted(Path().rglob("*")) if p.is_file() and not {*p.parts} & {*LEFT_OUT}]
    places = [os.getcwd(), sys.prefix, str(Path.home()), str(Path(torchassim.__file__).parent)]
    words = rf"(?<!\S)({re.escape(socket.gethostname())}|{re.escape(getpass.getuser())})(?!\S)"
    with zipfile.ZipFile(path, "w") as packed:
        for file in files:
            content = file.read_bytes()
            if file.suffix in (".yaml", ".json"):
                content = content.replace(os.getcwd().encode(), b".")
                assert not re.search(words.encode(), content), f"{file} names the host or user"
            assert not any(place.encode() in content for place in places), f"{file} names a path"
            packed.writestr(zipfile.ZipInfo(str(file)), content, zipfile.ZIP_LZMA)


def listed(sections):
    """Return JSON with one line for each entry."""

    def lines(section):
        if isinstance(section, list):
            return json.dumps(section, indent=1)
        entries = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in section.items())
        return "{\n" + ",\n".join(entries) + "\n}"

    return "{\n" + ",\n".join(f'"{k}": {lines(v)}' for k, v in sections.items()) + "\n}\n"


def main():
    folder = HERE.resolve() / version("torchassim")
    if folder.exists():
        sys.exit(f"{folder} exists, and what a release has stored must not change.")
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as work, chdir(work):
        add_program(work)
        write_inputs()
        write_trainings()
        for name, keys in RESULTS.items():
            command(*keys.split(), f"output=results/{name}")
        write_killed_runs()
        description = listed(interface())
        folder.mkdir()
        archive(folder / "files.zip")
        (folder / "interface.json").write_text(description)


if __name__ == "__main__":
    main()
