"""A model as an FMU for co-simulation, FMI 2."""

import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import warnings
import zipfile
from pathlib import Path
from xml.etree import ElementTree

from narxsearch.errors import NarxError
from narxsearch.export.text import identifier, templates
from narxsearch.files import write_atomically
from narxsearch.model.model import Model
from narxsearch.model.model_file import model_digest
from narxsearch.version import __version__

_PLATFORMS = {"linux": ("linux", ".so"), "darwin": ("darwin", ".dylib"), "win32": ("win", ".dll")}
# What XML, or a variable's name in FMI, cannot hold.
_UNWRITABLE = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def to_fmu(model: Model, path: str | os.PathLike[str], *, name: str | None = None) -> Path:
    """It holds C source, and a binary if there is a compiler: $CC, cc, gcc or clang."""
    file = Path(path)
    if file.suffix != ".fmu":
        raise NarxError(f"name the FMU like model.fmu, not {file.name!r}")
    name, guid = (
        identifier(file, name),
        f"{{{uuid.uuid5(uuid.NAMESPACE_OID, model_digest(model))}}}",
    )
    context = {"model": model, "space": model.state_space(), "name": name, "guid": guid}
    context["has_feedthrough"] = any(regressor.delay == 0 for regressor in model.network.regressors)
    source = templates().get_template("fmu.c.jinja").render(context)
    files = {
        "modelDescription.xml": _description(model, name, guid),
        f"sources/{name}.c": source.encode(),
    }
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as zipped:
        for member, content in (files | _binary(source, name)).items():
            zipped.writestr(member, content)
    write_atomically(file, archive.getvalue())
    return file


def _description(model: Model, name: str, guid: str) -> bytes:
    """Value references count the inputs, the outputs, and then the state's start values."""
    space, add = model.state_space(), ElementTree.SubElement
    root = ElementTree.Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=name,
        guid=guid,
        description="A NARX echo state network",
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
    step = model.sample_time or 1.0
    add(root, "DefaultExperiment", startTime="0", stopTime=repr(100 * step), stepSize=repr(step))
    starts = [*model.scaling.input_offset, *[None] * len(space.output), *[0.0] * space.n_states]
    # The FMU samples its inputs itself. Some tools, as FMPy 0.3.22, never set a discrete one.
    kinds = [("input", "continuous")] * space.n_inputs
    kinds += [("output", "discrete")] * len(space.output)
    kinds += [("parameter", "fixed")] * space.n_states
    names = [
        *model.signals.inputs,
        *model.signals.outputs,
        *(f"initial_state[{i + 1}]" for i in range(space.n_states)),
    ]
    variables, taken = add(root, "ModelVariables"), set()
    for reference, (own, (causality, variability), start) in enumerate(
        zip(names, kinds, starts, strict=True)
    ):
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
        add(variable, "Real", {} if start is None else {"start": repr(float(start))})
    structure = add(root, "ModelStructure")
    for part in (add(structure, "Outputs"), add(structure, "InitialUnknowns")):
        for output in range(len(space.output)):
            add(part, "Unknown", index=str(space.n_inputs + output + 1))
    ElementTree.indent(root)
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True)


def _binary(source: str, name: str) -> dict[str, bytes]:
    named = shlex.split(os.environ.get("CC", ""), posix=os.name != "nt")
    compiler = named or [found for c in ("cc", "gcc", "clang") if (found := shutil.which(c))][:1]
    if not compiler or sys.platform not in _PLATFORMS:
        warnings.warn("No C compiler was found, so the FMU holds only its source.", stacklevel=3)
        return {}
    system, suffix = _PLATFORMS[sys.platform]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.c").write_text(source, encoding="ascii")
        options = [
            "-std=c99",
            "-O2",
            "-shared",
            "-fPIC",
            "-DWITHOUT_FMI_HEADERS",
            "model.c",
            "-o",
            f"model{suffix}",
            "-lm",
        ]
        try:
            subprocess.run(
                [*compiler, *options], cwd=folder, check=True, capture_output=True, text=True
            )
        except (OSError, subprocess.CalledProcessError) as error:
            cause = (getattr(error, "stderr", "") or str(error)).strip()[-300:]
            warnings.warn(
                f"{compiler[0]} failed, so the FMU holds only its source: {cause}", stacklevel=3
            )
            return {}
        bits = 64 if sys.maxsize > 2**32 else 32
        return {
            f"binaries/{system}{bits}/{name}{suffix}": Path(folder, f"model{suffix}").read_bytes()
        }
