"""A model or a controller as an FMU for co-simulation, FMI 2."""

import io
import os
import re
import uuid
import warnings
import zipfile
from pathlib import Path
from xml.etree import ElementTree

from narxsearch.control.controller import Controller
from narxsearch.errors import NarxError
from narxsearch.export.blocks import Block, block_of
from narxsearch.export.fmu_binary import build_binary
from narxsearch.export.sample_time import with_sample_time
from narxsearch.export.source_code import c_function
from narxsearch.export.text import identifier, templates
from narxsearch.files import write_atomically
from narxsearch.model.model import Model
from narxsearch.version import __version__

# What XML, or a variable's name in FMI, cannot hold.
_UNWRITABLE = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def to_fmu(
    model: Model | Controller,
    path: str | os.PathLike[str],
    *,
    name: str | None = None,
    sample_time: float | str | None = None,
) -> Path:
    """Writes an FMI 2 co-simulation unit with C source, and with a binary if there is a compiler.

    Args:
        model: A `Model`, or a `Controller` of any kind but MPC.
        path: The file.
        name: The model's identifier. By default, the file's stem.
        sample_time: For a model whose log gave no unit of time, its step: in seconds, or as text
            such as "10ms".

    Returns:
        The path.

    Examples:
        >>> path = to_fmu(model, "tank.fmu", sample_time="500ms")
    """
    if sample_time is not None:
        model = with_sample_time(model, sample_time)
    write_atomically(path, fmu_bytes(model, Path(path), name))
    return Path(path)


def fmu_bytes(model: Model | Controller, file: Path, name: str | None) -> bytes:
    if file.suffix != ".fmu":
        raise NarxError(f"name the FMU like model.fmu, not {file.name!r}")
    name = identifier(file, name)
    step = model.sampling.seconds if model.sampling else None
    if step is None:
        step = model.sample_time or 1.0
        warnings.warn(
            f"The model's log gave no unit of time, so the FMU takes a sample every {step:g} s. "
            "If that is wrong, give the step, as in --sample-time 10ms or sample_time='10ms'.",
            stacklevel=3,
        )
    block = block_of(model)
    graph = block.graph
    advance = c_function(graph, "advance", "x_next", "y")
    guid = (
        f"{{{uuid.uuid5(uuid.NAMESPACE_OID, f'{block.inputs} {block.outputs} {step} {advance}')}}}"
    )
    context = {"block": block, "name": name, "guid": guid, "step": float(step), "advance": advance}
    source = templates().get_template("fmu.c.jinja").render(context, n_states=len(graph.results[0]))
    files = {
        "modelDescription.xml": _description(block, name, guid, step),
        f"sources/{name}.c": source.encode(),
    }
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as zipped:
        for member, content in (files | build_binary(source, name)).items():
            zipped.writestr(member, content)
    return archive.getvalue()


def _description(block: Block, name: str, guid: str, step: float) -> bytes:
    """Returns the FMU's XML. Value references count the inputs, outputs and first states."""
    graph = block.graph
    n_inputs, n_outputs = len(block.inputs), len(block.outputs)
    add = ElementTree.SubElement
    root = ElementTree.Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=name,
        guid=guid,
        description=block.description,
        generationTool=f"narxsearch {__version__}",
        variableNamingConvention="flat",
    )
    abilities = (
        "canHandleVariableCommunicationStepSize",
        "canNotUseMemoryManagementFunctions",
        "canGetAndSetFMUstate",
        "canSerializeFMUstate",
    )
    interface = add(root, "CoSimulation", dict.fromkeys(abilities, "true"), modelIdentifier=name)
    add(add(interface, "SourceFiles"), "File", name=f"{name}.c")
    units = {signal: _UNWRITABLE.sub(" ", unit) for signal, unit in block.units.items()}
    if units:
        definitions = add(root, "UnitDefinitions")
        for unit in dict.fromkeys(units.values()):
            add(definitions, "Unit", name=unit)
    add(root, "DefaultExperiment", startTime="0", stopTime=repr(100 * step), stepSize=repr(step))
    n_states = len(graph.results[0])
    starts = [*block.usual_inputs, *[None] * n_outputs, *[0.0] * n_states]
    # The FMU samples its inputs itself. Some tools, as FMPy 0.3.22, never set a discrete one.
    kinds = [("input", "continuous")] * n_inputs
    kinds += [("output", "discrete")] * n_outputs
    kinds += [("parameter", "fixed")] * n_states
    names = [
        *block.inputs,
        *block.outputs,
        *(f"initial_state[{i + 1}]" for i in range(n_states)),
    ]
    variables = add(root, "ModelVariables")
    taken = set()
    for reference, (own, (causality, variability), start) in enumerate(
        zip(names, kinds, starts, strict=True)
    ):
        details = {"unit": units[own]} if own in units and causality != "parameter" else {}
        own = _UNWRITABLE.sub(" ", own) or "_"
        while own in taken:
            own += "_"
        taken.add(own)
        variable = add(
            variables,
            "ScalarVariable",
            name=own,
            valueReference=str(reference),
            causality=causality,
            variability=variability,
        )
        add(variable, "Real", details | ({} if start is None else {"start": repr(float(start))}))
    structure = add(root, "ModelStructure")
    outputs = add(structure, "Outputs")
    initial = add(structure, "InitialUnknowns")
    for index, read in enumerate(graph.dependencies("u")[1], start=n_inputs + 1):
        # Without this list, an importer sees an algebraic loop in every feedback connection.
        direct = " ".join(str(place + 1) for place in sorted(read))
        add(outputs, "Unknown", index=str(index), dependencies=direct)
        add(initial, "Unknown", index=str(index))
    ElementTree.indent(root)
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True)
