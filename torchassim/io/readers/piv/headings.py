"""Which columns of a table hold the positions and the velocities, by their headings."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from torchassim.errors import InputError
from torchassim.io.coordinates.quantities import in_base_units

_LONGEST = 200
"""In characters. A longer cell is no heading."""
_BRACKETS = re.compile(r"\[([^\[\]]*)\]|\(([^()]*)\)")
_STATISTIC = re.compile(r"[\[(] *(mean|avg|average|rms|std[a-z .]*|sd|var[a-z]*|err[a-z]*) *[\])]")
"""In brackets too, it belongs to the name."""
_FULL_WIDTH = {0xFF08: "(", 0xFF09: ")", 0xFF3B: "[", 0xFF3D: "]"}
_KNOWN_UNITS = ("m/s", "m", "m/frame", "pixel/s", "pixel/frame", "pixel", "degree")
"""In base units. Of two columns for one quantity, that whose unit comes first is taken."""

_PLACE, _SPEED = "(?:pos|position|coord|coordinate)", "(?:vel|velocity)"
_MEAN = "(?:mean|avg|average)"
_POSITIONS = (_PLACE + "?{x}" + _PLACE + "?", "points:{n}", "{angle}")
_VELOCITIES = (
    _SPEED + "?{u}(?:" + _SPEED + "|component)?",
    _SPEED + "?[uv]{x}|" + _SPEED + "{x}|{x}" + _SPEED,
    "(?:u|velocity):{n}",
    "(?:disp|displacement)(?:{u}|[dsv]?{x})|{x}(?:disp|displacement)|d{x}",
    _MEAN + _SPEED + "?(?:{u}|v{x})|(?:{u}|v{x})" + _MEAN,
)
"""The ways to name a vector's components. Both follow one: beside Vx and Vy, V is the speed."""
_COMPONENTS = (
    {"x": "x", "u": "u", "n": "0", "angle": "lon|longitude"},
    {"x": "y", "u": "v", "n": "1", "angle": "lat|latitude"},
    {"x": "z", "u": "w", "n": "2", "angle": "depth"},
)
_PLANES = ((0, 1, 2), (0, 2, 1), (1, 2, 0))
"""The components in a plane, and that across it. The first plane that is named is taken."""


@dataclass(frozen=True)
class Heading:
    text: str
    """As the file has it."""
    name: str
    """In lower case, without its unit, spaces or dashes."""
    unit: str = ""

    @property
    def base_unit(self) -> str:
        return in_base_units(self.unit)[1]


@lru_cache(maxsize=1024)
def parse_heading(text: str) -> Heading:
    """Split headings such as `Velocity u [m/s]`, `X (mm)[mm]`, `U m/s`, `x_mm` or `x/D`."""
    text = re.sub(r"^'(.*)'$", r"\1", text[:_LONGEST].strip())
    plain = _STATISTIC.sub(r" \1", text.lower().translate(_FULL_WIDTH))
    brackets = [square or round_ for square, round_ in _BRACKETS.findall(plain)]
    name, unit = _split_unit(_BRACKETS.sub(" ", plain).strip("#%/, "))
    if not unit and (ratio := re.fullmatch(r"([xyzuvw]) ?/ ?(\S+)", text, re.IGNORECASE)):
        name, unit = ratio[1].lower(), f"multiples of {ratio[2]}"
    unit = brackets[-1].strip() if brackets else unit
    name = re.sub(r"[\s_.?-]", "", name)
    unit = unit or "degrees" * bool(re.fullmatch("lon|longitude|lat|latitude", name))
    return Heading(text, name, "" if unit in ("-", "1") else unit)


def _split_unit(heading: str) -> tuple[str, str]:
    """Split off a known unit that follows a name without brackets."""
    for mark in re.finditer(r"(?: in |[ _/,])+", heading):
        unit = re.sub(r"_per_|_|(?<=m)p(?=s$)", "/", heading[mark.end() :])
        if in_base_units(unit)[1] in _KNOWN_UNITS:
            return heading[: mark.start()], unit
    return heading, ""


def names_a_component(heading: Heading) -> bool:
    return bool(_meanings(heading.name))


def names_vectors(headings: Sequence[Heading]) -> bool:
    return bool(_plane(headings))


def choose_columns(headings: Sequence[Heading], file: object) -> dict[str, int]:
    """Return the places of x, y, u and v, and of z and w if there are any."""
    if not (plane := _plane(headings)):
        raise not_understood([heading.text for heading in headings], file)
    velocity = _best(headings, _candidates(headings, _VELOCITIES, plane), _KNOWN_UNITS, file)
    speed = headings[velocity[0]].base_unit
    if headings[velocity[-1]].base_unit not in (speed, ""):  # Such as a vorticity, W [1/s].
        velocity = velocity[:2]
    length = speed.partition("/")[0]
    units = [length] * (length in (*_KNOWN_UNITS, "")) + [*_KNOWN_UNITS]
    position = _best(headings, _candidates(headings, _POSITIONS, plane), units, file)
    return dict(zip("xyz", position, strict=False)) | dict(zip("uvw", velocity, strict=False))


def not_understood(cells: Sequence[str], file: object) -> InputError:
    shown = ", ".join(repr(cell[:40]) for cell in cells[:16]) + ", ..." * (len(cells) > 16)
    return InputError(
        f"{file} has the headings {shown}, which do not tell where x, y, u and v are. "
        "Name those four columns so in a line above the numbers, with any unit in brackets, as in "
        "u [m/s]."
    )


@lru_cache(maxsize=1024)
def _meanings(name: str) -> set[tuple[str, int]]:
    """Return each form that a name has, with the component that it then stands for."""
    return {
        (form, component)
        for form in _POSITIONS + _VELOCITIES
        for component, letters in enumerate(_COMPONENTS)
        if re.fullmatch(form.format(**letters), name)
    }


def _plane(headings: Sequence[Heading]) -> Sequence[int]:
    for plane in _PLANES:
        if all(_candidates(headings, forms, plane) for forms in (_POSITIONS, _VELOCITIES)):
            return plane
    return ()


def _candidates(
    headings: Sequence[Heading], forms: Sequence[str], plane: Sequence[int]
) -> list[list[list[int]]]:
    """Return the places that each component may have, for each form that names the first two."""
    named = {n: meanings for n, h in enumerate(headings) if (meanings := _meanings(h.name))}
    found = ([[n for n in named if (form, axis) in named[n]] for axis in plane] for form in forms)
    return [places for places in found if places[0] and places[1]]


def _best(
    headings: Sequence[Heading],
    candidates: list[list[list[int]]],
    units: Sequence[str],
    file: object,
) -> list[int]:
    """Return the places of a vector's components, in the first of `units` that they come in."""
    order = [*units, ""]

    def rank(place: int) -> int:
        unit = headings[place].base_unit
        return order.index(unit) if unit in order else len(order)

    components = min(candidates, key=lambda places: min(map(rank, places[0])))
    ranked = [sorted(places, key=rank) for places in components if places]
    for first, second, *_ in (places for places in ranked[:2] if len(places) > 1):
        one, other = headings[first], headings[second]
        if rank(first) == rank(second) and in_base_units(one.unit) == in_base_units(other.unit):
            raise InputError(
                f"{file} has two columns for one quantity, {one.text!r} and {other.text!r}. "
                "Remove or rename one of them."
            )
    return [places[0] for places in ranked]


def common_unit(first: Heading, second: Heading, file: object) -> tuple[str, float]:
    """Return the unit of two components, and the factor that takes the second into it."""
    if not first.unit or not second.unit:
        return first.unit or second.unit, 1.0
    (size, base), (other_size, other_base) = in_base_units(first.unit), in_base_units(second.unit)
    if base != other_base:
        raise InputError(
            f"{file} has {first.text!r} and {second.text!r}, whose units do not convert into each "
            "other. Export both in one unit."
        )
    return first.unit, other_size / size
