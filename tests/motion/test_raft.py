"""The path through RAFT, with random weights. These say nothing of its accuracy."""

import pytest
import torch
from scenes import drifting, rms, uniform
from torchvision.models import optical_flow

import torchassim
from torchassim import FourDVarMotion, InputError
from torchassim.motion.raft import load_raft

FILM = drifting(1, 0, frames=2, shape=(30, 45))


def test_a_local_file_feeds_the_smoother(tmp_path):
    torch.manual_seed(0)
    torch.save(optical_flow.raft_small().state_dict(), tmp_path / "small.pth")
    method = FourDVarMotion(estimator="raft", estimator_weights=tmp_path / "small.pth")
    flow = torchassim.assimilate(FILM, method)
    assert flow.velocity.shape == (2, 2, 30, 45)
    assert flow.velocity.isfinite().all()
    assert flow.velocity.abs().max() > 0


def test_the_large_network_is_told_by_its_file(tmp_path):
    torch.save(stored := optical_flow.raft_large().state_dict(), tmp_path / "large.pth")
    loaded = load_raft(tmp_path / "large.pth", "key").state_dict()
    assert all(torch.equal(loaded[name], value) for name, value in stored.items())


class Shifted(torch.nn.Module):
    """Stands in for the network, and holds it to torchvision's terms."""

    def forward(self, first, second):
        assert first.shape == second.shape == (1, 3, 128, 128)
        assert first.abs().max() <= 1
        assert (second[..., :30, 1:45] - first[..., :30, :44]).abs().max() < 0.01
        return [uniform(1.0, -0.5).expand(1, 2, 128, 128)]


def test_torchvisions_own_weights_are_the_default_and_its_axes_are_kept(monkeypatch):
    monkeypatch.setattr(optical_flow, "raft_large", lambda weights, progress: Shifted())
    flow = torchassim.assimilate(FILM, FourDVarMotion(estimator="raft"))
    assert rms(flow.velocity - uniform(1, -0.5)) < 0.01


def test_weights_that_are_out_of_reach_or_foreign_are_named(monkeypatch, tmp_path):
    def offline(**_):
        raise OSError("no network")

    torch.save(torch.nn.Linear(2, 2).state_dict(), tmp_path / "other.pth")
    with pytest.raises(InputError, match=r"other\.pth holds the weights of another network"):
        FourDVarMotion(estimator="raft", estimator_weights=tmp_path / "other.pth")
    monkeypatch.setattr(optical_flow, "raft_large", offline)
    with pytest.raises(InputError, match=r"no network.*method\.estimator_weights=FILE"):
        torchassim.assimilate(FILM, FourDVarMotion(estimator="raft"))
