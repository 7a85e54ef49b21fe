"""Tiles, shares of a sequence, a lack of memory, and reading ahead."""

import threading
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from scenes import drifting, rms, seeded, spots, uniform
from torch.testing import assert_close

import torchassim
from torchassim.fields.tiles import tiles_of
from torchassim.flow import concatenate
from torchassim.io.prefetch import ReadAhead
from torchassim.methods.base import Observer
from torchassim.pipeline.partition import share_of
from torchassim.pipeline.stream import stream


@pytest.mark.parametrize("seed", range(8))
def test_tiles_are_alike_and_small_enough_and_their_weights_add_up_to_one(seed):
    shape, max_pixels = tuple(np.random.default_rng(seed).integers(8, 900, 2).tolist()), 2**16
    tiles, total = tiles_of(shape, max_pixels), torch.zeros(shape)
    for tile in tiles:
        tile.of(total).add_(tile.weight)
    assert_close(total, torch.ones(shape))
    assert len({tile.weight.shape for tile in tiles}) == 1
    assert tiles[0].weight.numel() <= max_pixels


def test_tiles_leave_no_seam_and_pass_over_what_has_no_fluid():
    images = spots(lambda z, t: z + t * 1j * np.sin(z.real / 25), shape=(48, 400), noise=2)
    fluid = np.arange(400) < np.full((48, 1), 250)
    frames = torchassim.read(images, mask=fluid)
    whole, tiled = (
        torchassim.assimilate(replace(frames, room=max_pixels)) for max_pixels in (2**20, 15000)
    )
    assert len({tuple(entry["tile"]) for entry in tiled.settings}) == 3
    assert tiled.flag.equal(whole.flag)
    assert tiled.u_std.isnan().equal(whole.u_std.isnan())
    x = (torch.arange(400) - 199.5) / 25
    for name, truth in (("v", x.sin()), ("vorticity", x.cos() / 25)):
        in_one_piece, across_seams = (
            (getattr(flow, name) - truth)[:, 6:-6, 84:232].square().mean((0, 1)).sqrt().max()
            for flow in (whole, tiled)
        )
        assert across_seams < min(1.5 * in_one_piece, 0.04 * truth.max())


@pytest.mark.parametrize(("options", "ranks"), [({}, 3), ({"pairs": True}, 2), ({"stop": 2}, 3)])
def test_the_shares_of_a_sequence_join_into_the_whole(options, ranks):
    frames = torchassim.read(
        spots(lambda z, t: z + 0.1 * t**2, frames=8, shape=(24, 32)), **options
    )
    method = torchassim.HornSchunck(warps=2)
    shares = [share_of(frames, rank, ranks) for rank in range(ranks)]
    pieces = [p for share in shares for p in stream(frames, method, Observer(), seeded(), share)]
    joined, whole = concatenate(pieces), torchassim.assimilate(frames, method)
    assert joined.time.equal(whole.time)
    assert rms(joined.velocity - whole.velocity) < 0.005


@dataclass
class Cramped:
    """Runs out of memory at its second piece, unless it works on few pixels."""

    most: int

    def estimate(self, frames, observer, generator):
        for number, piece in enumerate(
            torchassim.HornSchunck().estimate(frames, observer, generator)
        ):
            if number and frames.room > self.most:
                raise torch.OutOfMemoryError("CUDA out of memory.")
            yield piece


def test_a_run_that_is_out_of_memory_goes_on_with_less_or_says_so(caplog):
    frames = replace(torchassim.read(drifting(1, 0.5, frames=6, shape=(128, 160))), room=2**16)
    flow = torchassim.assimilate(frames, Cramped(2**15))
    assert flow.time.tolist() == list(range(6))
    assert rms(flow.velocity - uniform(1, 0.5)) < 0.02
    assert "32768 pixels at a time" in caplog.text
    with pytest.raises(torchassim.InputError, match="memory of cpu is too small"):
        torchassim.assimilate(replace(frames, room=2**15), Cramped(0))


def test_frames_are_read_ahead_once_each_and_an_error_waits_for_its_frame():
    threads, ready = {}, threading.Event()

    def read(index):
        assert index not in threads
        threads[index] = threading.current_thread()
        if index == 6:
            ready.set()
            raise torchassim.InputError("damaged")
        return -index

    reader = ReadAhead(read)
    reader.expect(range(0, 20, 2), depth=3)
    assert reader(0) == 0
    assert ready.wait(600)
    assert sorted(threads) == [0, 2, 4, 6]
    assert threads[2] is not threading.current_thread()
    assert (reader(2), reader(4)) == (-2, -4)
    with pytest.raises(torchassim.InputError, match="damaged"):
        reader(6)
