"""Updating the OME-XML of a restored file, so that it does not point readers to the noisy file.

OME-XML locates each plane by a file name and a UUID. A data set may span several files, and its XML
may be in one companion file.
"""

import math
import os
import uuid
import warnings
from pathlib import Path
from xml.dom import minidom
from xml.dom.minidom import Element
from xml.parsers.expat import ExpatError

from deepadmm.io.errors import FormatError, listing, reading
from deepadmm.io.images.tiff import is_tiff, tifffile
from deepadmm.io.text import read_text


def require_described_pages(xml: str, source: Path, pages: int) -> None:
    """Reject a file that has fewer pages than its OME-XML assigns to it."""
    if (root := _parse(xml)) is None:
        return
    own, _ = _split_planes(root, source, root.getAttribute("UUID"))
    needed = 0
    for data in own:
        count = data.getAttribute("PlaneCount") or data.getAttribute("NumPlanes")
        if not count and not data.attributes and len(_find(root, "TiffData")) == 1:
            count = str(_plane_count(root))  # an empty element stands for all planes
        needed = max(needed, int(data.getAttribute("IFD") or 0) + int(count or 1))
    if needed > pages:
        raise FormatError(f"this stack is truncated: it has {pages} of its {needed} pages")


def relinked(xml: str, source: Path, target: Path) -> str | None:
    """Return the XML for ``target``, a restored copy of ``source``, or None if there is none.

    A copy with the same name in another folder is linked to the set's other files in that folder. A
    copy with a new name describes only its own planes.
    """
    if target.resolve() == source.resolve():
        return xml
    if (root := _parse(xml)) is None:
        if "UUID" not in xml:
            return xml
        warnings.warn(f"{source}: its OME-XML is damaged, and was left out", stacklevel=1)
        return None
    identity = root.getAttribute("UUID")
    if pointers := _find(root, "BinaryOnly"):
        companion = source.parent / pointers[0].getAttribute("MetadataFile")
        if (root := _read_companion(companion)) is None:
            warnings.warn(
                f"{source}: its OME-XML is in {companion}, which is missing or damaged, so "
                f"{target} is a plain TIFF file",
                stacklevel=1,
            )
            return None
    own, others = _split_planes(root, source, identity)
    if others and target.name == source.name:
        identity = identity or next(map(_text, _links(*own)), "")
        _link_set(own, others, source, target)
    else:
        _unlink_from_set(root, own, others, source, target)
    if identity or root.hasAttribute("UUID"):
        root.setAttribute("UUID", _new_uuid(identity or root.getAttribute("UUID"), target))
    for image in _find(root, "Image"):
        if source.name in (name := image.getAttribute("Name")):
            image.setAttribute("Name", name.replace(source.name, target.name))
    return _as_text(root)


def with_float_pixels(xml: str) -> str:
    """Return the XML for a copy whose samples are float32."""
    if (root := _parse(xml)) is None:
        return xml
    for pixels in _find(root, "Pixels"):
        pixels.setAttribute("PixelType" if pixels.hasAttribute("PixelType") else "Type", "float")
        if pixels.hasAttribute("SignificantBits"):
            pixels.setAttribute("SignificantBits", "32")
    return _as_text(root)


def physical_sizes(xml: str) -> list[tuple[str, str]]:
    """Return the size and the unit of the first image's voxels along Z, Y and X, as text."""
    root = _parse(xml)
    return [
        (pixels.getAttribute(name), pixels.getAttribute(f"{name}Unit") or "µm")
        for pixels in ([] if root is None else _find(root, "Pixels")[:1])
        for name in ("PhysicalSizeZ", "PhysicalSizeY", "PhysicalSizeX")
    ]


def _as_text(root: Element) -> str:
    return f'<?xml version="1.0" encoding="UTF-8"?>{root.toxml()}'


def _link_set(own: list[Element], others: list[Element], source: Path, target: Path) -> None:
    for link in _links(*own):
        link.setAttribute("FileName", target.name)
    for link in _links(*others):
        name = link.getAttribute("FileName")
        if name and (target.parent / name).resolve() == (source.parent / name).resolve():
            link.setAttribute("FileName", Path(name).name)  # the old path leads to the noisy file
    for link in _links(*own, *others):
        new = _new_uuid(_text(link), target.parent / link.getAttribute("FileName"))
        link.childNodes.clear()
        link.appendChild(minidom.Document().createTextNode(new))


def _unlink_from_set(
    root: Element, own: list[Element], others: list[Element], source: Path, target: Path
) -> None:
    """Remove the links. A plane without a UUID is in the file itself, even after a renaming."""
    _detach(_links(*own))
    if not others:
        return
    names = {link.getAttribute("FileName") or _text(link) for link in _links(*others)}
    stored = [image for image in _find(root, "Image") if _find(image, "TiffData")]
    _detach(others)
    emptied = [image for image in stored if not _find(image, "TiffData")]
    gone = {image.getAttribute("ID") for image in emptied}
    _detach([*emptied, *(ref for ref in _find(root, "ImageRef") if ref.getAttribute("ID") in gone)])
    warnings.warn(
        f"{source} belongs to a set of OME-TIFF files, and {target} lacks the planes in "
        f"{listing(sorted(names))}. To keep the set, restore all of its files into one folder",
        stacklevel=1,
    )


def _split_planes(
    root: Element, source: Path, identity: str
) -> tuple[list[Element], list[Element]]:
    """Split the TiffData elements into those of ``source`` (UUID ``identity``) and the rest."""
    planes = _find(root, "TiffData")
    links = _links(*planes)
    files = {(_text(link), link.getAttribute("FileName")) for link in links}
    by_uuid = {file for file in files if identity and file[0] == identity}
    by_name = {file for file in files if Path(file[1]).name == source.name}
    # A renamed file is recognised by its UUID, or because the XML names no other file.
    only = files if len(files) == 1 and len(links) == len(planes) else set()
    this = (by_uuid & by_name) or by_uuid or by_name or only
    foreign = {link for link in links if (_text(link), link.getAttribute("FileName")) not in this}
    own = [data for data in planes if foreign.isdisjoint(_links(data))]
    return own, [data for data in planes if not foreign.isdisjoint(_links(data))]


def _plane_count(root: Element) -> int:
    pixels = next(each for each in _find(root, "Pixels") if _find(each, "TiffData"))
    planes = math.prod(int(pixels.getAttribute(f"Size{axis}") or 1) for axis in "ZT")
    # An RGB page holds three channels. Older files do not say whether their pages are RGB.
    channels = _find(pixels, "Channel")
    is_stated = all(channel.hasAttribute("SamplesPerPixel") for channel in channels)
    return planes * (max(len(channels), 1) if is_stated else 1)


def _read_companion(path: Path) -> Element | None:
    """Read the XML of a whole set, from an XML file or from one of the set's TIFF files."""
    if not path.is_file():
        return None
    try:
        with reading(path, "file"):
            if is_tiff(path):
                with tifffile().TiffFile(path) as tiff:
                    root = _parse(tiff.pages.first.description)
            else:
                root = _parse(read_text(path))
    except (ValueError, OSError):
        return None
    if root is None or not (planes := _find(root, "TiffData")):
        return None
    for data in planes:
        if not _links(data):  # the copy must name the companion, which holds these planes
            link = minidom.Document().createElementNS(data.namespaceURI, _tag_like(data, "UUID"))
            link.setAttribute("FileName", path.name)
            link.appendChild(minidom.Document().createTextNode(root.getAttribute("UUID")))
            data.appendChild(link)
    return root


def _new_uuid(old: str, path: Path) -> str:
    """Derive a UUID deterministically, because the files of a set are restored separately."""
    folder = os.fsencode(path.parent.resolve()).hex()
    return uuid.uuid5(uuid.NAMESPACE_URL, f"{old} {folder} {path.name!a}").urn


def _parse(xml: str) -> Element | None:
    try:
        root = minidom.parseString(xml).documentElement
    except ExpatError:
        return None
    return root if root is not None and root.localName == "OME" else None


def _tag_like(element: Element, name: str) -> str:
    return f"{element.prefix}:{name}" if element.prefix else name


def _find(parent: Element, name: str) -> list[Element]:
    return list(parent.getElementsByTagName(_tag_like(parent, name)))


def _links(*planes: Element) -> list[Element]:
    return [link for data in planes for link in _find(data, "UUID")]


def _text(element: Element) -> str:
    return "".join(node.nodeValue or "" for node in element.childNodes).strip()


def _detach(elements: list[Element]) -> None:
    for element in elements:
        if element.parentNode is not None:
            element.parentNode.removeChild(element)
