"""The exports as `Model` calls them. Each checks its arguments before any long work, and is collective."""

import html
import numbers
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fem_rom.errors import FemRomError
from fem_rom.export import controller, fmu
from fem_rom.export.compiler import require_compiler
from fem_rom.export.page.default_probe import liveliest_place
from fem_rom.export.page.writing import PageOptions, page_text
from fem_rom.export.tables.model import ModelTables
from fem_rom.export.tables.probes import probed
from fem_rom.export.tables.quantities import chosen_outputs
from fem_rom.export.whole import with_whole_model
from fem_rom.model.data import ModelData
from fem_rom.runtime.files import PathLike, check_writable, replacing
from fem_rom.runtime.warn import warn

_IN_A_NOTEBOOK = 10e6  # the most bytes of a page there, since the notebook's file holds it
_QUICK_BASIS = 2e7  # the most numbers of a basis whose page is made unasked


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
        if data.basis.size > _QUICK_BASIS:
            raise FemRomError("The model is large, so its page is made only when you call write_html.")
        page = with_whole_model(data, True, lambda whole: _page(whole, Choices(), options))
    except FemRomError as error:
        return f"<pre>{html.escape(summary)}</pre><p>No page is shown. {html.escape(str(error))}</p>"
    frame = 'title="Reduced model" sandbox="allow-scripts" style="width: 100%; height: 720px; border: 0"'
    return f'<iframe {frame} srcdoc="{html.escape(page)}"></iframe>'


def _page(data: ModelData, choices: Choices, options: PageOptions) -> str:
    if not isinstance(options.max_bytes, numbers.Real) or not options.max_bytes > 0:
        raise FemRomError(f"max_bytes must be a positive number, such as 25e6; not {options.max_bytes!r:.60}.")
    require_compiler()
    quantities = chosen_outputs(data, choices.outputs) + probed(data, choices.probes, choices.field)
    if data.times is not None and not quantities and data.basis.size:
        quantities = probed(data, {"probe": liveliest_place(data, choices.mu, choices.inputs)}, None)
    return page_text(ModelTables(data, choices.mu, choices.inputs, quantities), options)
