"""The key `missing_index` is checked before any reader gets it."""

import numpy as np
import pytest

from torchassim import InputError, read

FILM = np.random.default_rng(0).random((3, 16, 16))


@pytest.mark.parametrize("index", [-1, 1.5, True, "255", [3, None], 2**16])
def test_what_is_no_index_is_refused(index):
    with pytest.raises(InputError, match=r"missing_index=.* an index of a palette"):
        read(FILM, missing_index=index)


def test_an_input_that_can_have_no_palette_is_sent_to_missing(tmp_path):
    np.save(tmp_path / "film.npy", FILM)
    for source in (FILM, tmp_path / "film.npy"):
        with pytest.raises(InputError, match="missing=VALUE"):
            read(source, missing_index=[0, 255])
