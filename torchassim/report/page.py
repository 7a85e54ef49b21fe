"""report.html: one file that needs nothing else."""

import base64
import hashlib
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import cftime
import jinja2
import torch

from torchassim.io.coordinates.units import Units
from torchassim.report import charts, maps
from torchassim.report.axes import map_axes, number
from torchassim.report.digest import Digest, evenly
from torchassim.report.maps import NO_FLUID, UNSEEN
from torchassim.report.wording import as_text, flattened, verdict_figures
from torchassim.weights import write_whole

_MOST_WINDOWS = 6
"""Columns of the table of chosen settings."""


def write_page(
    digest: Digest, title: str, metrics: Mapping[str, Any], config: Mapping[str, Any], path: Path
) -> None:
    """Write the report of a finished run, whole or not at all."""
    animated, script = maps.animated_maps(digest), _source("page.js")
    windows = [flattened(chosen) for chosen in evenly(metrics["settings"], _MOST_WINDOWS)]
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"text": as_text, "number": number}
    text = environment.from_string(_source("page.html")).render(
        title=title,
        metrics=metrics,
        verdict=metrics.get("verdict"),
        figures=verdict_figures(metrics.get("verdict") or {}),
        records=digest.velocity.records,
        fewest_records=maps.FEWEST_RECORDS,
        box=maps.box_of(digest.shape),
        axes=map_axes(digest.units, digest.shape),
        keys=_colour_keys(digest),
        times=[_when(slide.time, digest.units) for slide in digest.slides],
        animated=animated,
        slides={m.name: {"pictures": m.pictures, "arrows": m.arrows} for m in animated},
        time_means=maps.time_mean_maps(digest),
        spectrum=charts.spectrum_chart(digest),
        by_frame=charts.frame_charts(digest, metrics),
        convergence=charts.convergence_charts(digest),
        windows=windows,
        setting_names=list(dict.fromkeys(name for chosen in windows for name in chosen)),
        config=flattened(config),
        style=_source("page.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    write_whole(path, text.encode(errors="replace"))


def _source(name: str) -> str:
    return files("torchassim.report").joinpath(name).read_text(encoding="utf-8")


def _colour_keys(digest: Digest) -> dict[str, str]:
    """Return the meanings of those colours in the maps that are on no scale."""
    keys = {"no fluid": NO_FLUID} if any(not slide.fluid.all() for slide in digest.slides) else {}
    return keys | ({"not seen": UNSEEN} if "image" in digest.slides[0].fields else {})


def _when(frame: float, units: Units) -> str:
    """Return a record's number, and its time or date if the input gives one."""
    label, attributes = f"frame {number(frame, 10)}", units.time_axis.attributes
    if units.time_axis.values is None:
        return label
    time = float(units.times(torch.tensor([frame], dtype=torch.float64)))
    unit, calendar = str(attributes.get("units", "")), str(attributes.get("calendar", "standard"))
    try:
        return f"{label}, {cftime.num2date(time, unit, calendar)}"
    except (ValueError, TypeError, OverflowError):
        return as_text(f"{label}, {number(time, 8)} {unit}".strip())
