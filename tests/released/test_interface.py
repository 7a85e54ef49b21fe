"""Every public name, argument, key and recorded `_target_` path of a release still exists."""

import inspect
import json
from dataclasses import fields

import pytest
from hydra.utils import get_class, instantiate
from omegaconf import OmegaConf
from released.user import HERE, RELEASES, composed, flattened, parameters

import torchassim
from torchassim.diagnostics.comparison import UNITS

STORED = {name: json.loads((HERE / name / "interface.json").read_text()) for name in RELEASES}
DEFAULT_PRIOR = {"prior._target_": "torchassim.priors.spectral.SpectralPrior"}
"""What `${prior}` stands for in the keys of a method."""


def each(section):
    return [
        pytest.param(key, entry, id=f"{release}-{key}")
        for release, interface in STORED.items()
        for key, entry in interface[section].items()
    ]


def positional(signature):
    return [name for name, entry in signature.items() if entry["kind"] == "POSITIONAL_OR_KEYWORD"]


@pytest.mark.parametrize(("name", "was"), each("names"))
def test_a_public_name_keeps_its_fields_members_and_arguments(name, was):
    public = getattr(torchassim, name)
    assert name in torchassim.__all__ or name == "open"
    assert set(was["members"]) <= set(dir(public))
    if "fields" in was:
        assert set(was["fields"]) <= {field.name for field in fields(public)} | set(dir(public))
    if "parameters" in was:
        before, now = was["parameters"], parameters(public)
        assert set(before) <= set(now)
        assert positional(now)[: len(positional(before))] == positional(before)
        required = [
            key for key in now if "default" not in now[key] and "VAR" not in now[key]["kind"]
        ]
        assert set(required) <= {key for key in before if "default" not in before[key]}
        if not inspect.isclass(public):  # The defaults of a method may be tuned.
            assert all(now[key].get("default") == before[key].get("default") for key in before)


@pytest.mark.parametrize(("choice", "was"), each("configurations"))
def test_a_choice_keeps_its_keys_and_its_recorded_values_still_build(choice, was):
    assert set(was) <= set(flattened(composed(*choice.split())))
    recorded = OmegaConf.create()
    for key, value in (DEFAULT_PRIOR | was).items():
        OmegaConf.update(recorded, key, value)
    for key, target in was.items():
        if key.count(".") == 1 and key.endswith("._target_"):
            built = instantiate(recorded[key.partition(".")[0]], _convert_="object")
            assert isinstance(built, get_class(target))


def test_every_recorded_target_can_be_imported(release):
    targets = STORED[release]["targets"]
    assert "torchassim.run.sweep.SweepStart" in targets
    assert all(inspect.isclass(get_class(target)) for target in targets)


def test_an_experiment_finds_the_names_of_its_scores_where_the_templates_took_them():
    from torchassim.analysis import comparison

    names = "VELOCITY VORTICITY SPREAD CENTRES RECONSTRUCTION ANGLE NORM END_POINT"
    assert {getattr(comparison, name) for name in names.split()} == set(UNITS)
