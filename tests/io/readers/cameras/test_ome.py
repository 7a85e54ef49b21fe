import numpy as np
import pytest
import tifffile

from torchassim import InputError, read

STACKS = np.random.default_rng(0).integers(4096, size=(2, 3, 2, 16, 16), dtype="uint16")
"""(series, time, channel, y, x)."""
PLAIN = {"photometric": "minisblack"}


def write_series(path, stacks, axes="TCYX", **metadata):
    with tifffile.TiffWriter(path) as file:
        for stack in stacks:
            file.write(stack, metadata={"axes": axes, **metadata}, **PLAIN)
    return path


@pytest.mark.parametrize("name", ["a.ome.tif", "a.tif"])
def test_series_and_channels_are_asked_for(tmp_path, name):
    path = write_series(tmp_path / name, STACKS)
    with pytest.raises(InputError, match=r"\+select.series=INDEX, with 0"):
        read(path)
    with pytest.raises(InputError, match=r"\+select.C=INDEX, with 0 to 1"):
        read(path, select={"series": 1})
    for series, channel in ((0, 1), (1, 0), (-1, -1)):
        found = read(path, select={"series": series, "C": channel}).load()
        np.testing.assert_array_equal(found, STACKS[series, :, channel])


def test_one_message_lists_all_the_choices_by_name(tmp_path):
    path = write_series(tmp_path / "a.ome.tif", STACKS, Channel={"Name": ["beads", "dye"]})
    with pytest.raises(InputError, match=r"series=INDEX.*1 for Image1.*0 for beads, 1 for dye"):
        read(path)


def test_time_may_vary_faster_than_the_channel(tmp_path):
    path = write_series(tmp_path / "a.ome.tif", STACKS[:1].swapaxes(1, 2), "CTYX")
    np.testing.assert_array_equal(read(path, select={"C": 1}).load(), STACKS[0, :, 1])


def test_colour_samples_are_no_channels(tmp_path):
    colours = np.repeat(STACKS[0, :, 0, ..., None], 3, -1)
    tifffile.imwrite(tmp_path / "a.ome.tif", colours, photometric="rgb", metadata={"axes": "TYXS"})
    np.testing.assert_array_equal(read(tmp_path).load(), STACKS[0, :, 0])


@pytest.mark.parametrize(("axes", "warning"), [("CYX", "3 channels"), ("YX", "3 series")])
def test_a_stack_with_no_time_is_a_sequence_with_a_warning(tmp_path, caplog, axes, warning):
    images = STACKS[0, :, 0]
    path = write_series(tmp_path / "a.ome.tif", images if axes == "YX" else [images], axes)
    np.testing.assert_array_equal(read(path).load(), images)
    assert f"{warning} are taken as frames" in caplog.text


def test_a_file_for_each_time_does_not_make_frames_of_its_channels(tmp_path):
    for time, channels in enumerate(STACKS[0]):
        write_series(tmp_path / f"t{time}.ome.tif", [channels], "CYX")
    with pytest.raises(InputError, match=r"\+select.C=INDEX"):
        read(tmp_path)
    np.testing.assert_array_equal(read(tmp_path, select={"C": 1}).load(), STACKS[0, :, 1])


@pytest.mark.parametrize("companion", [False, True])
def test_channels_in_files_of_their_own_are_not_interleaved(tmp_path, companion):
    start = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"'
    places = {f"t{t}_c{c}.ome.tif": (t, c) for t in range(3) for c in range(2)}
    blocks = "".join(
        f'<TiffData FirstT="{t}" FirstC="{c}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="{name}">urn:uuid:{t}{c}</UUID></TiffData>'
        for name, (t, c) in places.items()
    )
    sizes = 'DimensionOrder="XYZCT" Type="uint16" SizeX="16" SizeY="16" SizeZ="1" SizeC="2"'
    content = f'<Image ID="Image:0"><Pixels {sizes} SizeT="3">{blocks}</Pixels></Image>'
    if companion:
        (tmp_path / "a.companion.ome").write_text(f"{start}>{content}</OME>")
        content = '<BinaryOnly MetadataFile="a.companion.ome"/>'
    for name, (t, c) in places.items():
        xml = f'{start} UUID="urn:uuid:{t}{c}">{content}</OME>'
        tifffile.imwrite(tmp_path / name, STACKS[0, t, c], description=xml, metadata=None)
    with pytest.raises(InputError, match="more than one series of files"):
        read(tmp_path)
    with pytest.raises(InputError, match=r"\+select.C=INDEX"):
        read(tmp_path / "*.tif")
    frames = read(tmp_path / "*.tif", select={"C": 1})
    np.testing.assert_array_equal(frames.load(), STACKS[0, :, 1])
    assert list(frames.times) == [0, 1, 2]
