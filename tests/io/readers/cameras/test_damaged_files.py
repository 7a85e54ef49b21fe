import numpy as np
import pytest
from camera_files import cine, mraw
from hypothesis import given, settings
from hypothesis import strategies as st

from torchassim import InputError, read

COUNTS = np.random.default_rng(0).integers(2**12, size=(3, 8, 12))
WRITERS = {
    "a.cine": lambda path: cine(path, COUNTS, 12, seconds=[0, 0.001, 0.002]),
    "a.cih": lambda path: mraw(path, COUNTS, 12),
    "a.cihx": lambda path: mraw(path, COUNTS),
    "a.mraw": lambda path: mraw(path.with_suffix(".cih"), COUNTS),
}
BYTES = st.sampled_from(b"\0\1\x7f\x80\xff-.019e<\n") | st.integers(0, 255)


@pytest.mark.parametrize("name", WRITERS)
def test_changed_or_cut_off_bytes_give_frames_or_an_input_error(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    whole = path.read_bytes()
    # Most of a cine's header is unused, so the changes go near bytes that are not 0.
    used = np.flatnonzero(np.convolve(np.frombuffer(whole, "u1"), np.ones(4))[: len(whole)])
    changes = st.dictionaries(st.sampled_from(used.tolist()), BYTES, max_size=5)

    @settings(max_examples=40, derandomize=True, database=None, deadline=None)
    @given(changes, st.none() | st.integers(0, len(whole)))
    def check(changed, length):
        data = bytearray(whole)
        for place, byte in changed.items():
            data[place] = byte
        path.write_bytes(data[:length])
        try:
            frames = read(path, pixel_size=1)
            images = frames.load()
        except InputError as error:
            message = str(error)
        else:
            assert 2 <= len(images) <= len(COUNTS)
            assert (np.diff(frames.times) > 0).all()
            return
        assert path.stem + "." in message

    check()
