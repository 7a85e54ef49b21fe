"""What names say of times and of double frames."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from torchassim import InputError, read
from torchassim.io.readers.files import times_from_names


def save(folder, names, images):
    for number, name in enumerate(names.split()):
        Image.fromarray(images[number % len(images)]).save(folder / f"{name}.png")
    return folder


@pytest.mark.parametrize(
    ("names", "times"),
    [
        ("im8 im9 im10 im12", [0, 1, 2, 4]),
        ("cam2_0000 cam2_0010 cam2_0030 cam2_0040", [0, 1, 3, 4]),
        ("7_v2 8_v2 11_v2", [0, 1, 4]),
        ("t0.25 t0.5 t1.0", [0, 1, 3]),
        ("run1.8 run1.9 run1.10", [0, 1, 2]),
        ("ms0 ms33 ms67 ms133", [0, 1, 2, 4]),
        ("f57 f58 f59 f60 f62", [0, 1, 2, 3, 5]),
        ("202312312350_a1 202312312355_a1 202401010000_a1 202401010010_a1", [0, 1, 2, 4]),
        ("sat243652315 sat243652345 sat243660015 sat243660045", [0, 1, 2, 3]),
        ("2024-02-28 2024-02-29 2024-03-01 2024-03-03", [0, 1, 2, 4]),
        ("2024-05-01T10.59.58 2024-05-01T10.59.59 2024-05-01T11.00.00", [0, 1, 2]),
        ("m202311 m202312 m202401 m202402 m202403", [0, 1, 2, 3, 4]),
        ("20240501_1200 20240501_1210 20240501_1223 20240501_1233", [0, 1, 2.3, 3.3]),
        ("north south west", [0, 1, 2]),
    ],
)
def test_counters_and_dates_give_the_times(names, times):
    assert list(times_from_names([Path(f"{name}.png") for name in names.split()])) == times


def test_numbers_that_say_nothing_are_not_passed_over_in_silence(caplog):
    assert list(times_from_names([Path(f"{n}.png") for n in (11, 148, 523, 90001)])) == [0, 1, 2, 3]
    assert "taken as evenly spaced" in caplog.text


def test_a_gap_is_reported_and_can_be_overruled(tmp_path, images, caplog):
    save(tmp_path, "im8 im9 im10 im12", images)
    assert read(tmp_path, times="even").times == [0, 1, 2, 3]
    assert read(tmp_path, stop=3).times == [0, 1, 2]
    assert "gap" not in caplog.text
    assert read(tmp_path, start=1).times == [1, 2, 4]
    assert "gap in time from im10.png to im12.png" in caplog.text


@pytest.mark.parametrize(
    "names",
    [
        "jet1A jet1B jet2A jet2B",
        "x_9_a x_9_b x_10_a x_10_b",
        "r1.LA r1.LB r2.LA r2.LB",
        "A001_1 A001_2 A002_1 A002_2",
    ],
)
def test_double_frames_are_recognised(tmp_path, images, names):
    frames = read(save(tmp_path, names, images))
    assert frames.record_times == [0.5, 2.5]
    np.testing.assert_array_equal(frames.load(), images)
    assert len(read(tmp_path, pairs=False).record_times) == 4


def test_two_series_are_interleaved_as_pairs_when_that_is_asked(tmp_path, images):
    save(tmp_path, "im_a_1 im_b_1 im_a_2 im_b_2", images)
    np.testing.assert_array_equal(read(tmp_path, pairs=True).load(), images)


def test_one_pair_is_a_sequence_and_a_stride_counts_pairs(tmp_path, images):
    save(tmp_path, "1A 1B 2A 2B 3A 3B", images)
    assert read(tmp_path, start=2, stop=4).record_times == [2, 3]
    assert read(tmp_path, stride=2).record_times == [0.5, 4.5]


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        ("im_a_1 im_b_1 im_a_2 im_b_2", {}, "Add pairs=true, or choose one series"),
        ("1A 1B 2B 3A 3B", {}, "2B.png is one of a double frame"),
        ("1A 1B 2A 2B", {"start": 1, "stop": 3}, "keep start and stop even"),
        ("1 2 3 5 6 8", {"pairs": True}, "would pair 3.png with 5.png"),
    ],
)
def test_pairs_that_are_out_of_step_are_refused(tmp_path, images, names, options, message):
    with pytest.raises(InputError, match=message):
        read(save(tmp_path, names, images), **options)
