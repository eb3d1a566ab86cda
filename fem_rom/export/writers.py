"""The exports as `Model` calls them. Each checks its arguments before any long work, and is collective."""

import html
import numbers
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.export import controller, fmu
from fem_rom.export.compiler import require_compiler
from fem_rom.export.page.writing import PageOptions, page_text
from fem_rom.export.tables.model import ModelTables
from fem_rom.export.tables.probes import probed
from fem_rom.export.tables.quantities import chosen_outputs
from fem_rom.export.whole import with_whole_model
from fem_rom.model.data import ModelData
from fem_rom.runtime.files import PathLike, check_writable, replacing
from fem_rom.runtime.warn import warn

_IN_A_NOTEBOOK = 10e6  # the most bytes of a page there, since the notebook's file holds it


@dataclass(frozen=True)
class Choices:
    """The keywords that all exports have."""

    mu: Any = None
    inputs: Any = None
    outputs: Any = None
    probes: Any = None
    field: str | None = None

    def tables(self, data: ModelData) -> ModelTables:
        quantities = chosen_outputs(data, self.outputs) + probed(data, self.probes, self.field)
        return ModelTables(data, self.mu, self.inputs, quantities)


def _tables_with_outputs(data: ModelData, choices: Choices) -> ModelTables:
    tables = choices.tables(data)
    if not tables.outputs:
        warn("This export has no outputs, so nothing can be read from it. Give it probes, or the problem outputs.")
    return tables


def write_fmu(path: PathLike, data: ModelData, choices: Choices, platforms: Any) -> None:
    def write(whole: ModelData) -> None:
        check_writable(path)
        if chosen := fmu.checked_platforms(platforms):
            require_compiler()
        fmu.write(path, _tables_with_outputs(whole, choices), chosen)

    with_whole_model(data, choices.probes is not None, write)


def write_c(path: PathLike, data: ModelData, choices: Choices) -> None:
    def write(whole: ModelData) -> None:
        controller.header_beside(path)
        controller.write(path, _tables_with_outputs(whole, choices))

    with_whole_model(data, choices.probes is not None, write)


def write_html(path: PathLike, data: ModelData, choices: Choices, options: PageOptions) -> None:
    def write(whole: ModelData) -> None:
        check_writable(path)
        text = _page(whole, choices, options)
        with replacing(path) as temporary:
            temporary.write_text(text, encoding="utf-8", newline="\n")

    has_no_fields = isinstance(options.fields, list | tuple) and not options.fields and options.deform is None
    with_whole_model(data, not has_no_fields or choices.probes is not None, write)


def title_for(path: PathLike, title: Any) -> str:
    if not isinstance(title, str | None):
        raise FemRomError(f"title must be a string, not {title!r:.60}.")
    stem = Path(path).stem.replace("_", " ")
    return title or stem[:1].upper() + stem[1:]


def in_a_notebook(data: ModelData, summary: str) -> str | None:
    """Return the page in a frame, or the `summary` with the reason why there is none. Under MPI, return None."""
    if data.comm.size > 1:
        return None
    options = PageOptions("Reduced model", None, None, _IN_A_NOTEBOOK)
    try:
        page = with_whole_model(data, True, lambda whole: _page(whole, Choices(), options))
    except FemRomError as error:
        return (
            f"<pre>{html.escape(summary)}</pre><p>write_html gives no page to show here. {html.escape(str(error))}</p>"
        )
    frame = 'title="Reduced model" sandbox="allow-scripts" style="width: 100%; height: 720px; border: 0"'
    return f'<iframe {frame} srcdoc="{html.escape(page)}"></iframe>'


def _page(data: ModelData, choices: Choices, options: PageOptions) -> str:
    if not isinstance(options.max_bytes, numbers.Real) or not options.max_bytes > 0:
        raise FemRomError(f"max_bytes must be a positive number, such as 25e6; not {options.max_bytes!r:.60}.")
    require_compiler()
    quantities = chosen_outputs(data, choices.outputs) + probed(data, choices.probes, choices.field)
    if data.times is not None and not quantities and data.basis.size:
        quantities = probed(data, {"probe": _liveliest_place(data)}, None)
    return page_text(ModelTables(data, choices.mu, choices.inputs, quantities), options)


def _liveliest_place(data: ModelData) -> Any:
    """Return a probe for the history curve of a loop with no outputs: where the first basis vectors are largest."""
    leading = data.basis[:3]
    if not data.unknowns.mesh or not (nodal_mesh := data.nodal_mesh()):
        return int(np.linalg.norm(leading, axis=0).argmax())
    field = nodal_mesh.fields[0]
    place = np.linalg.norm(field.matrix @ leading.T, axis=1).argmax() // field.components
    return field.name, (nodal_mesh.centres if field.cellwise else nodal_mesh.points)[place]
