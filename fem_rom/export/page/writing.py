"""Putting a page together."""

import html
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.export.compiler import built
from fem_rom.export.page.drawing import PageDrawing
from fem_rom.export.page.packing import COARSE, packed
from fem_rom.export.page.visible import graph_of_entries
from fem_rom.export.sources import script
from fem_rom.export.tables.model import ModelTables
from fem_rom.export.tables.quantities import distinct
from fem_rom.model.fields.formulas import Formula
from fem_rom.model.fields.nodal_mesh import Field, NodalMesh
from fem_rom.model.labels import POSITION, printable
from fem_rom.model.modes import has_modes, whole_system
from fem_rom.model.pictures import displacement
from fem_rom.parameters.checks import checked_names

_WEB = Path(__file__).with_name("web")
_LEAST_BYTES = 3  # that a number of the reduced system takes in a page. Most take about 10.
_ENTRIES = "solution"  # the name of the one field of a model without a mesh


@dataclass(frozen=True)
class PageOptions:
    """The keywords of `Model.write_html` that are about the page alone."""

    title: str
    fields: Any
    deform: str | None
    max_bytes: float


def page_text(tables: ModelTables, options: PageOptions) -> str:
    """Return the page of a model. Raise if it is larger than the options allow."""
    data, drawing = tables.data, PageDrawing(tables.data, tables.pieces)
    whole = data.nodal_mesh() if data.unknowns.mesh else graph_of_entries(data.basis.shape[1], _ENTRIES)
    assert whole
    shown = _chosen_fields(whole, options)
    for nodal_mesh in dict.fromkeys(nodal_mesh for nodal_mesh, _ in shown):
        drawing.add(nodal_mesh, [field for own, field in shown if own is nodal_mesh])
    system = whole_system(data) or data.coordinates
    least = _LEAST_BYTES * sum(map(np.count_nonzero, system.arrays(system.kind).values()))
    _require_fit(drawing.sizes.total() + int(least), drawing, options)  # before the compiler's time is spent
    text = tables.text({"the_drawings": drawing.structs()}).text
    (module,) = built("page.c", '#include "drawing.h"\n' + text, ["webassembly"])
    described = _described(tables) | drawing.entries | {"evaluator": packed(np.frombuffer(module, np.uint8))}
    described |= {
        "rounding": COARSE if drawing.is_coarse else None,
        "deform": options.deform and printable(options.deform),
    }
    described["firstField"] = printable(shown[0][1].name) if shown else None
    page = _filled(options.title, described)
    _require_fit(len(page), drawing, options)
    return page


def _chosen_fields(whole: NodalMesh, options: PageOptions) -> list[tuple[NodalMesh, Field | Formula]]:
    """Return the fields that a user names, in that order, and any displacement by which the body is moved."""
    names = (
        [field.name for _, field in whole.every_field]
        if options.fields is None
        else checked_names("fields", options.fields)
    )
    if options.deform is not None:
        displacement(whole.named(options.deform)[0][0], options.deform)
        names = list(dict.fromkeys([*names, options.deform]))
    return [whole.named(name)[0] for name in names]


def _described(tables: ModelTables) -> dict[str, Any]:
    data, clock = tables.data, tables.clock
    labels, report = data.labels, data.report
    names = distinct(printable(own.name) for own in tables.outputs)
    return {
        "description": "\n".join(map(printable, labels.description.expandtabs().splitlines())),
        "error": _if_finite(report.error),
        "size": report.size,
        "rank": report.rank,
        "variables": [vars(own) for own in tables.settable],
        "outputs": [
            {"name": name, "unit": own.unit, "description": printable(own.description), "error": _if_finite(own.error)}
            for name, own in zip(names, tables.outputs, strict=True)
        ],
        "modeCount": tables.mode_count if has_modes(data) else 0,
        "times": clock and packed(clock.times),
        "timeUnit": data.time_unit,
        "lengthUnit": labels.of_results.get(POSITION),
        "hasMesh": data.unknowns.mesh is not None,
    }


def _if_finite(error: float | None) -> float | None:
    return error if error is not None and np.isfinite(error) else None


def _filled(title: str, described: dict[str, Any]) -> str:
    """Fill web/page.html in one pass, so that nothing in a user's text is taken for one of its marks."""
    # With no "<" in it, the data cannot end its element.
    as_json = json.dumps(described, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    style, code = (_WEB / "page.css").read_text(encoding="utf-8"), script(_WEB / "page.js")
    texts = {
        "Reduced model": html.escape(printable(title)),
        '<link rel="stylesheet" href="page.css">': f"<style>\n{style}</style>",
        '<script type="module" src="page.js"></script>': f'<script type="module">\n{code}</script>',
        "{}": as_json,
    }
    template = (_WEB / "page.html").read_text(encoding="utf-8")
    return re.sub("|".join(map(re.escape, texts)), lambda match: texts[match[0]], template)


def _require_fit(size: int, drawing: PageDrawing, options: PageOptions) -> None:
    if size <= options.max_bytes:
        return
    shares = [("the mesh" if name is None else f"the field {name!r}", own) for name, own in drawing.sizes.items()]
    shares.append(("the reduced system and the script", size - drawing.sizes.total()))
    listed = ", ".join(
        f"{what} takes {_in_megabytes(own)}" for what, own in sorted(shares, key=lambda own: -own[1]) if own
    )
    remedies = ["build the model with a larger tol or a coarser mesh", "raise max_bytes or --max-mb"]
    if fields := drawing.entries["fields"]:
        remedies.insert(0, "leave out the pictures, with fields=[] or --show none")
        if len(fields) > 1:
            derived = " (a derived field also needs the fields that it reads, and with more digits)"
            remedies.insert(
                0, "draw fewer fields, with fields= or --show" + derived * any("formula" in own for own in fields)
            )
    raise FemRomError(
        f"The page would have {_in_megabytes(size)} or more, and may have {_in_megabytes(options.max_bytes)}: "
        f"{listed}. Nothing was written. You can {'; or '.join(remedies)}."
    )


def _in_megabytes(size: float) -> str:
    return f"{size / 1e6:.3g} MB"
