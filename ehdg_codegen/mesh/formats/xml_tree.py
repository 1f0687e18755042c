"""Parsing XML documents, and following their includes and references."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from ...errors import InputError
from ...inputs.limits import MAX_MESH_BYTES
from ...inputs.text import decode_loosely, reading

_PREDICATE = r"""\[((?:"[^"]*"|'[^']*'|[^\]"'])*)\]"""
_STEP = re.compile(rf"(//?)(\*|\w+)((?:{_PREDICATE})*)")
_ATTRIBUTE_TEST = re.compile(r"""@(\w+)\s*=\s*(?:"([^"]*)"|'([^']*)')""")
_TAG_TEST = re.compile(r"self::\w+(?:\s+or\s+self::\w+)*")
_MAX_DEPTH = 32  # of includes and references that lead to further ones


def parse_xml(data: bytes) -> Element:
    """Return the root of an XML document."""
    try:
        return ElementTree.fromstring(data.lstrip())
    except ElementTree.ParseError as error:
        raise ValueError(str(error)) from None


class LinkedXml:
    """This view of a document shows what an `xi:include` or XDMF's `Reference` points to, in its place."""

    def __init__(self, data: bytes, path: Path) -> None:
        self._roots: dict[Path, Element] = {}
        self._files: dict[Element, Path] = {}
        self._selected: dict[tuple[Path, str], list[Element]] = {}
        self.root = self._add(data, path)

    def folder(self, element: Element) -> Path:
        """Return the folder of the file that holds an element."""
        return self._files[element].parent

    def children(self, element: Element, tag: str) -> list[Element]:
        """Return an element's children of one tag, with includes and references followed."""
        return [found for child in element for found in self._targets(child, tag, 0)]

    def text(self, element: Element) -> str:
        """Return an element's text, with the text files that it includes."""
        parts = [element.text or ""]
        for child in element:
            if _is_include(child) and child.get("parse") == "text":
                parts.append(decode_loosely(_read(self.folder(child) / child.attrib["href"])))
            parts.append(child.tail or "")
        return "".join(parts).strip()

    def _add(self, data: bytes, path: Path) -> Element:
        """Parse one file, and note it as the home of its elements."""
        self._roots[path] = root = parse_xml(data)
        self._files |= dict.fromkeys(root.iter(), path)
        return root

    def _targets(self, element: Element, tag: str, depth: int) -> Iterator[Element]:
        """Yield the elements of one tag that an element stands for."""
        if depth > _MAX_DEPTH:
            raise InputError("its includes or references form a loop. Export the mesh again")
        path, reference = self._files[element], element.get("Reference")
        if _is_include(element) and element.get("parse") != "text":
            if element.get("href"):
                path = (path.parent / element.attrib["href"]).resolve()
                if path not in self._roots:
                    self._add(_read(path), path)
            found = self._select(path, element.get("xpointer", "/*"))
        elif element.tag == tag and reference:
            pointer = self.text(element) if reference == "XML" else reference
            if not (found := [target for target in self._select(path, pointer) if target is not element][:1]):
                raise ValueError(f"the reference {pointer} leads nowhere")
        else:
            yield from [element] * (element.tag == tag)
            return
        for target in found:
            yield from self._targets(target, tag, depth + 1)

    def _select(self, path: Path, pointer: str) -> list[Element]:
        """Return the elements of a file that a pointer selects, and remember them for the other steps of a series."""
        if (path, pointer) not in self._selected:
            self._selected[path, pointer] = _select(self._roots[path], pointer.strip())
        return self._selected[path, pointer]


def _is_include(element: Element) -> bool:
    return element.tag.endswith("XInclude}include")


def _read(path: Path) -> bytes:
    with reading(path, MAX_MESH_BYTES):
        return path.read_bytes()


def _select(root: Element, pointer: str) -> list[Element]:
    """Return the elements that an XPath or an XPointer selects. ElementTree's own search misreads `[@a='b'][1]`."""
    if numbered := re.fullmatch(r"element\(((?:/\d+)+)\)", pointer):
        rest = re.sub(r"\d+", r"*[\g<0>]", numbered[1])
    else:
        rest = re.sub(r"(?s)\Axpointer\((.*)\)\Z", r"\1", pointer).strip()
    document = Element("")
    document.append(root)
    found = [document]
    while rest:
        if not (step := _STEP.match(rest)):
            raise _unsupported(pointer)
        parents = found if step[1] == "/" else list(dict.fromkeys(inner for outer in found for inner in outer.iter()))
        found, rest = [], rest[step.end() :]
        for parent in parents:
            children = [child for child in parent if step[2] in ("*", child.tag)]
            for predicate in re.findall(_PREDICATE, step[3]) if children else ():
                children = _filtered(children, predicate.strip(), pointer)
            found += children
    return found


def _filtered(elements: list[Element], predicate: str, pointer: str) -> list[Element]:
    """Return the elements that pass one of XPath's tests in brackets."""
    if predicate.isdigit():
        return elements[int(predicate) - 1 : int(predicate)]
    if predicate == "last()":
        return elements[-1:]
    if test := _ATTRIBUTE_TEST.fullmatch(predicate):
        return [element for element in elements if element.get(test[1]) == (test[2] or test[3] or "")]
    if _TAG_TEST.fullmatch(predicate):
        return [element for element in elements if element.tag in re.findall(r"self::(\w+)", predicate)]
    raise _unsupported(pointer)


def _unsupported(pointer: str) -> InputError:
    """Return the error for a pointer whose syntax is not supported."""
    return InputError(f"the pointer {pointer} is not supported. Save a .vtu file from ParaView")
