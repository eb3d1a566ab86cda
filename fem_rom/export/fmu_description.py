"""An FMU's modelDescription.xml."""

import importlib
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from fem_rom.export.tables.model import ExportedVariable, ModelTables
from fem_rom.model.labels import printable

_ABILITIES = (
    "canHandleVariableCommunicationStepSize",
    "canNotUseMemoryManagementFunctions",
    "canGetAndSetFMUstate",
    "canSerializeFMUstate",
)


def model_description(tables: ModelTables, title: str, identifier: str, guid: str) -> bytes:
    variables, clock, error = tables.variables, tables.clock, tables.data.report.error
    about = [tables.data.labels.description, "" if error is None else f"Estimated relative error: at most {error:.1e}."]
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=printable(title),
        guid=guid,
        description="\n".join(map(printable, "\n".join(filter(None, about)).splitlines())),
        generationTool=f"fem_rom {importlib.import_module('fem_rom').__version__}",
        variableNamingConvention="flat",
        numberOfEventIndicators="0",
    )
    kind = SubElement(root, "CoSimulation", {"modelIdentifier": identifier, **dict.fromkeys(_ABILITIES, "true")})
    SubElement(SubElement(kind, "SourceFiles"), "File", name=f"{identifier}.c")
    _add_list(
        root, "UnitDefinitions", "Unit", [{"name": unit} for unit in dict.fromkeys(filter(None, map(_unit, variables)))]
    )
    _add_list(root, "LogCategories", "Category", [{"name": "logStatusWarning"}, {"name": "logStatusError"}])
    times = (clock.origin, float(clock.times[-1]), clock.last_size) if clock else (0.0, 1.0, 1.0)
    SubElement(
        root, "DefaultExperiment", dict(zip(("startTime", "stopTime", "stepSize"), map(repr, times), strict=True))
    )
    listed = SubElement(root, "ModelVariables")
    for reference, variable in enumerate(variables):
        _add_variable(listed, reference, variable, is_loop=clock is not None)
    structure = SubElement(root, "ModelStructure")
    outputs = [{"index": str(i)} for i, variable in enumerate(variables, 1) if variable.role == "output"]
    # A loop's outputs are those of its last step, so that a feedback loop through them is never algebraic.
    _add_list(structure, "Outputs", "Unknown", [own | {"dependencies": ""} if clock else own for own in outputs])
    _add_list(structure, "InitialUnknowns", "Unknown", outputs)
    indent(root)
    return tostring(root, encoding="UTF-8", xml_declaration=True)


def _unit(variable: ExportedVariable) -> str:
    return printable(variable.unit or "")


def _add_list(parent: Element, tag: str, item_tag: str, items: list[dict[str, str]]) -> None:
    """Add a list unless it is empty, which the schema forbids."""
    if items:
        SubElement(parent, tag).extend([Element(item_tag, item) for item in items])


def _add_variable(parent: Element, reference: int, variable: ExportedVariable, is_loop: bool) -> None:
    variability = "continuous" if variable.role != "parameter" else "fixed" if is_loop else "tunable"
    named = {"name": variable.name, "valueReference": str(reference), "description": printable(variable.description)}
    scalar = named | {"causality": variable.role, "variability": variability}
    real = {"unit": _unit(variable)}
    if variable.ends:
        real |= {
            "min": repr(float(variable.ends[0])),
            "max": repr(float(variable.ends[1])),
            "start": repr(variable.start),
        }
    SubElement(SubElement(parent, "ScalarVariable", _given(scalar)), "Real", _given(real))


def _given(attributes: dict[str, str]) -> dict[str, str]:
    return {name: text for name, text in attributes.items() if text}
