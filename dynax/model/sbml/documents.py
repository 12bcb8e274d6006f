"""From a file or an archive to one flat document. libSBML sees only text that has been vetted."""

import posixpath
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import unquote
from xml.parsers import expat

from dynax.model.sources import beside, contents, decoded

MOST_BYTES, DEEPEST, WIDEST, MOST_FILES = 100_000_000, 1000, 5000, 100
MOST_INSTANCES, MOST_COPIED = 2000, 200_000  # of submodels, and of the elements in them
_DRAWINGS = ("layout", "render", "groups")  # packages that leave the mathematics as it is
_HARMLESS = re.compile("annotation|notes|xhtml|unit|sbo|metaid", re.IGNORECASE)
_OF_DRAWING = re.compile(f"package '?({'|'.join(_DRAWINGS)})", re.IGNORECASE)
Opener = Callable[[str], bytes]  # of a path from the folder or the archive of the first file


def _vetted(
    name: str, data: bytes, visit: Callable[[str, dict[str, str]], None] | None = None
) -> str:
    """As text. libSBML would expand entities, and overflow its stack on a deep formula."""
    text = re.sub(r"\A<\?xml[^>]*>", "", decoded(data).lstrip("\ufeff \t\r\n"))
    if text[:14].lower().startswith(("<!doctype html", "<html")):
        raise ValueError(f"{name} is a web page, not SBML. Download the file itself.")
    parser, depths = expat.ParserCreate("utf-8"), [0]
    open_tags = list[str]()

    def start(tag: str, attributes: dict[str, str]) -> None:
        # libSBML nests the terms of a sum, so each counts as a level.
        depths[-1] += bool(open_tags) and open_tags[-1] in ("apply", "piecewise")
        open_tags.append(tag.rpartition(":")[2])
        depths.append(depths[-1])
        if len(depths) > DEEPEST or depths[-1] > WIDEST:
            raise ValueError(
                f"{name} is nested over {DEEPEST:,} deep, or has over {WIDEST:,} terms."
            )
        if visit is not None:
            visit(open_tags[-1], attributes)

    def end(_: str) -> None:
        open_tags.pop()
        depths.pop()

    def refuse(*_: object) -> None:
        raise ValueError(f"{name} has a DOCTYPE, which SBML never needs. No entity is expanded.")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.StartDoctypeDeclHandler = refuse
    try:
        parser.Parse(text.encode(errors="replace"), True)
    except expat.ExpatError as error:
        raise ValueError(f"{name} is not well-formed XML: {error}.") from None
    return '<?xml version="1.0" encoding="UTF-8"?>' + text


def _require_sound(name: str, document: Any) -> None:
    """Faults of notes, annotations and units do not touch the equations."""
    import libsbml

    for error in map(document.getError, range(document.getNumErrors())):
        harmless = _HARMLESS.search(error.getShortMessage()) or _OF_DRAWING.search(
            f"package {error.getPackage()} {error.getMessage()}"
        )
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not harmless:
            words = (
                " ".join(error.getMessage().split("\n")[-2].split())
                if "\n" in error.getMessage()
                else ""
            )
            raise ValueError(
                f"{name}, line {error.getLine()}: {error.getShortMessage()}. {words[:300]}"
            )


def _read(name: str, data: bytes) -> Any:
    import libsbml

    document = libsbml.readSBMLFromString(_vetted(name, data))
    _require_sound(name, document)
    if document.getModel() is None or document.getLevel() < 2:
        raise ValueError(f"{name} holds no SBML model of level 2 or 3.")
    for k in range(document.getNumUnknownPackages()):
        if document.getPackageRequired(address := document.getUnknownPackageURI(k)):
            raise ValueError(f"{name}: dynax does not support the SBML package {address}.")
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        if (package := plugin.getPackageName()) not in (
            *_DRAWINGS,
            "comp",
            "distrib",
            "fbc",
            "l3v2extendedmath",
        ):
            raise ValueError(f"{name}: dynax does not support the SBML package `{package}`.")
    return document


def _flattened(first: str, shown: str, read: Opener) -> Any:
    """Each file that a submodel names is vetted and copied, and libSBML opens only the copies."""
    import libsbml

    documents, sources = (
        {first: _read(shown, read(first))},
        dict[tuple[str, str], tuple[str, str]](),
    )
    if documents[first].getPlugin("comp") is None:
        return documents[first]
    waiting = [first]
    while waiting:
        plugin = documents[name := waiting.pop()].getPlugin("comp")
        for external in plugin.getListOfExternalModelDefinitions() if plugin else ():
            source = unquote(external.getSource())
            beside(Path("root", name).parent, source, Path("root"))
            other = posixpath.normpath(posixpath.join(posixpath.dirname(name), source))
            if other not in documents:
                if len(documents) >= MOST_FILES:
                    raise ValueError(f"{shown} names more than {MOST_FILES} files.")
                documents[other] = _read(other, read(other))
                waiting.append(other)
            sources[name, external.getId()] = other, external.getModelRef()
            external.setSource(f"{[*documents].index(other)}.xml")
    _require_small(shown, documents, sources, first)
    with tempfile.TemporaryDirectory() as folder:
        for index, each in enumerate(documents.values()):
            libsbml.writeSBMLToFile(each, str(Path(folder, f"{index}.xml")))
        document, options = documents[first], libsbml.ConversionProperties()
        document.setLocationURI(f"file:{Path(folder, '0.xml')}")
        for option, value in {"flatten comp": True, "performValidation": False}.items():
            options.addOption(option, value)
        failed = document.convert(options)
    _require_sound(shown, document)
    if failed:
        raise ValueError(f"The submodels of {shown} cannot be flattened.")
    return document


def _require_small(
    shown: str,
    documents: dict[str, Any],
    sources: dict[tuple[str, str], tuple[str, str]],
    first: str,
) -> None:
    """Submodels of submodels multiply."""
    opened = set[tuple[str, str]]()

    @cache
    def copies(name: str, reference: str) -> tuple[int, int]:
        if (name, reference) in opened or len(opened) > MOST_FILES:
            raise ValueError(f"A submodel of {shown} holds itself, or they nest too deeply.")
        opened.add((name, reference))
        model, plugin = documents[name].getModel(), documents[name].getPlugin("comp")
        if (name, reference) in sources:
            counts = [copies(*sources[name, reference])]
        else:
            model = (plugin and plugin.getModelDefinition(reference)) or model
            inner = model.getPlugin("comp").getListOfSubmodels() if plugin else ()
            counts = [
                (1, len(model.toSBML()) // 50),
                *(copies(name, each.getModelRef()) for each in inner),
            ]
        opened.remove((name, reference))
        return sum(count for count, _ in counts), sum(size for _, size in counts)

    instances, elements = copies(first, "")
    if instances > MOST_INSTANCES or (instances > 1 and elements > MOST_COPIED):
        raise ValueError(f"Flattened, {shown} would exceed the limit on submodels and their size.")


def _from_archive(path: Path) -> Any:
    with zipfile.ZipFile(path) as archive:
        members, left = {posixpath.normpath(k): k for k in archive.namelist()}, [MOST_BYTES]

        def read(name: str) -> bytes:
            if name not in members:
                raise ValueError(f"{path} holds no file {name!r}.")
            with archive.open(members[name]) as file:
                data = file.read(left[0] + 1)
            left[0] -= len(data)
            if left[0] < 0:
                raise ValueError(
                    f"Unpacked, {path} is larger than the limit of {MOST_BYTES:,} bytes."
                )
            return data

        entries = list[dict[str, str]]()
        _vetted(
            f"The manifest of {path}", read("manifest.xml"), lambda _, each: entries.append(each)
        )
        models = [each for each in entries if re.search(r"[/.+]sbml", each.get("format", ""))]
        models = [each for each in models if each.get("master") in ("true", "1")] or models
        names = [posixpath.normpath(each.get("location", "")).lstrip("/") for each in models]
        if len(names) != 1:
            listed = f": {', '.join(names)}. Unpack it, and load one" * bool(names)
            raise ValueError(f"{path} has {len(names)} SBML models and no single master{listed}.")
        return _flattened(names[0], f"{path}:{names[0]}", read)


def read_document(path: Path) -> Any:
    if path.suffix.lower() != ".omex":
        return _flattened(
            path.name,
            str(path),
            lambda k: contents(
                path if k == path.name else beside(path.parent, k, path.parent), MOST_BYTES
            ),
        )
    if not path.is_file():
        raise ValueError(f"There is no file {str(path)!r}.")
    try:
        return _from_archive(path)
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
        raise ValueError(f"{path} is damaged, or is no COMBINE archive.") from error
