"""Write small files as cameras do, from the formats' descriptions and not from the package."""

import re
import struct
from fractions import Fraction

import av
import numpy as np


def film(path, images, codec="ffv1", pixels="gray", slots=None, turn=None, coding=(), **options):
    """Write 30 frames a second, each in its numbered slot."""
    with av.open(str(path), "w", options=options) as file:
        coding = {"g": "5", "bf": "2", "crf": "4", **dict(coding)}
        stream = file.add_stream(codec, rate=30, options=coding)
        stream.height, stream.width, stream.pix_fmt = *images.shape[1:], pixels
        stream.bit_rate = 4_000_000
        if turn:
            stream.set_display_rotation(*turn)
        for slot, image in zip(slots or range(len(images)), images, strict=True):
            frame = av.VideoFrame.from_ndarray(image, "gray" if image.itemsize == 1 else "gray16le")
            frame.pts, frame.time_base = slot, Fraction(1, 30)
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
    return path


def packed(values, bits):
    """Return samples of 8 or 16 bits as they are, and others as one string of bits."""
    if bits % 8 == 0:
        return values.astype(f"<u{bits // 8}").tobytes()
    return np.packbits(values.reshape(-1, 1) >> np.arange(bits)[::-1] & 1).tobytes()


def cine(path, images, bits=16, rate=1000, seconds=None, compression=0, flips=(0, 0), turn=0):
    """Write images (time, y, x), or (time, y, x, 3) in RGB, as the sensor saw them."""
    count, rows, columns = images.shape[:3]
    packing = {10: 256, 12: 1024}.get(bits, 0)
    stored = images if packing else images[:, ::-1]
    frames = [packed(image[..., ::-1] if image.ndim == 3 else image, bits) for image in stored]
    depth = 16 if packing else bits * (3 if images.ndim == 4 else 1)
    bitmap = struct.pack("<I2i2H2I16x", 40, columns, rows, 1, depth, packing, len(frames[0]))
    setup = bytearray(7240)
    struct.pack_into("<2sH", setup, 140, b"ST", len(setup))
    struct.pack_into("<4I", setup, 756, *flips, 0, rate)
    struct.pack_into("<I", setup, 808, 3 if compression == 2 else 0)
    struct.pack_into("<i8xI", setup, 884, turn, bits)
    blocks = struct.pack("<I2H", 8 + 4 * count, 1003, 1) + bytes(4 * count)
    if seconds is not None:
        stamps = [(1_600_000_000 << 32) + round(second * 2**32) | 3 for second in seconds]
        blocks += struct.pack(f"<I2H{count}Q", 8 + 8 * count, 1002, 0, *stamps)
    table = 84 + len(setup) + len(blocks)
    head = struct.pack("<2s3HiIi4I8x", b"CI", 44, compression, 1, 0, count, 0, count, 44, 84, table)
    frames = [struct.pack("<I4xI", 12, len(frame)) + frame for frame in frames]
    offsets = table + 8 * count + len(frames[0]) * np.arange(count, dtype="<i8")
    path.write_bytes(b"".join([head, bitmap, setup, blocks, offsets.tobytes(), *frames]))
    return path


CIH = """#Camera Information Header
Date : 2020/1/2
Record Rate(fps) : {rate}
Shutter Speed(s) : 1/200000
Total Frame : {count}
Original Total Frame : {recorded}
Save Step : {step}
Image Width : {columns}
Image Height : {rows}
Color Type : {colour}
Color Bit : {bits}
File Format : {kind}
EffectiveBit Depth : {depth}
EffectiveBit Side : {side}
Comment Text : 流れ

END
"""
CIHX = """!!! This file can not be edited. !!!\0\0\0CIHX\1\0<?xml version='1.0' encoding='UTF-8'?>
<cih>
<imageFileInfo><fileFormat>{kind}</fileFormat></imageFileInfo>
<imageDataInfo>
<resolution><width>{columns}</width><height>{rows}</height></resolution>
<colorInfo><type>{colour}</type><bit>{bits}</bit></colorInfo>
<effectiveBit><depth>{depth}</depth><side>{side}</side></effectiveBit>
</imageDataInfo>
<frameInfo><recordedFrame>{recorded}</recordedFrame><totalFrame>{count}</totalFrame>
<skipFrame>{step}</skipFrame></frameInfo>
<basicInfo><comment>流れ</comment></basicInfo>
<recordInfo><recordRate>{rate}</recordRate></recordInfo>
</cih>
\0\1"""


def photron_header(path, shape, **stated):
    values = dict(zip(("count", "rows", "columns"), shape, strict=False))
    values |= {"rate": 50000, "recorded": 400, "step": 1, "colour": "Mono", "kind": "MRaw"}
    values |= {"bits": 16, "depth": 12, "side": "Lower", **stated}
    text = (CIH if path.suffix.lower() == ".cih" else CIHX).format(**values)
    path.write_bytes(text.replace("\n", "\r\n").encode("shift_jis"))
    return path


def mraw(header, images, bits=16, **stated):
    """Write a header and the frames beside it, and return the header's path."""
    header.with_suffix(".mraw").write_bytes(packed(images, bits))
    return photron_header(header, images.shape, bits=bits * (images.ndim * 2 - 5), **stated)


def _golomb(*numbers):
    return "".join(f"{n + 1:b}".zfill(2 * (n + 1).bit_length() - 1) for n in numbers)


def _unit(kind, bits):
    """Return an H.264 NAL unit."""
    bits += "1" + "0" * (-(len(bits) + 1) % 8)
    body = int(bits, 2).to_bytes(len(bits) // 8)
    return b"\0\0\0\1" + bytes([0x60 | kind]) + re.sub(b"\0\0(?=[\0-\3])", b"\0\0\3", body)


def _field_picture(lines, number, second, bottom):
    """Return a slice of uncompressed macroblocks. Each first field is an IDR picture."""
    bits = _golomb(0, 7, 0) + "0000" + "1" + str(bottom) + _golomb(number) * (not second)
    bits += f"{second:04b}" + ("0" if second else "00") + _golomb(0, 1)
    for block in lines.reshape(len(lines) // 16, 16, -1, 16).swapaxes(1, 2).reshape(-1, 256):
        bits += _golomb(25)
        bits += "0" * (-len(bits) % 8) + "".join(map("{:08b}".format, [*block, *[128] * 128]))
    return _unit(1 if second else 5, bits)


def field_coded(path, frames, timed_fields=True):
    """Write H.264 at 25 frames a second with a packet for each field, top first, as in AVCHD."""
    rows, columns = frames.shape[1:]
    timing = "1" + "0000" + "1" + f"{1:032b}{50:032b}" + "1" + "0000"
    sizes = _golomb(0, 0, 0, 0, 2) + "0" + _golomb(columns // 16 - 1, rows // 32 - 1)
    start = _unit(7, f"{77:08b}{0:08b}{30:08b}" + sizes + "0010" + timing)
    start += _unit(8, _golomb(0, 0) + "00" + _golomb(0, 0, 0) + "000" + _golomb(0, 0, 0) + "100")
    with av.open(str(path), "w", format="mpegts") as file:
        stream = file.add_stream("libx264", rate=25)
        stream.height, stream.width = rows, columns
        for number, frame in enumerate(frames):
            top, bottom = (_field_picture(frame[n::2], number, n, n) for n in (0, 1))
            parts = [start + top, bottom] if timed_fields else [start + top + bottom]
            for half, part in enumerate(parts):
                packet = av.Packet(part)
                packet.stream, packet.time_base = stream, Fraction(1, 50)
                packet.pts = packet.dts = 2 * number + half
                packet.is_keyframe = not half
                file.mux(packet)
    return path
