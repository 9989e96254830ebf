"""XML in any encoding, in and out."""

import re
from xml.etree import ElementTree

from jaxfem.core import MeshError
from jaxfem.io.parsing import as_text

_PLAIN_ENTITY = re.compile(r"""<!ENTITY\s+[\w.:-]+\s+("[^"&%<]{0,1000}"|'[^'&%<]{0,1000}')""")


def parse(data: bytes, root_tag: str) -> ElementTree.Element:
    """The declared encoding is ignored, since editors seldom update it."""
    text = re.sub(r"^\s*<\?xml[^>]*\?>", "", as_text(data), count=1)
    if text.count("<!ENTITY") > len(_PLAIN_ENTITY.findall(text)):
        raise MeshError(
            "an XML entity names another or a file, or is past the limit of 1,000 characters."
        )
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise MeshError(
            f"it is not valid XML ({error}): it is cut short or of another format."
        ) from None
    if root.tag != root_tag:
        raise MeshError(f"its root is <{root.tag}>, not <{root_tag}>: it is of another format.")
    return root


def child(
    parent: ElementTree.Element, tag: str, text: str = "", **options: object
) -> ElementTree.Element:
    element = ElementTree.SubElement(
        parent, tag, {name: str(value) for name, value in options.items()}
    )
    element.text = text or None
    return element


def serialise(root: ElementTree.Element) -> bytes:
    ElementTree.indent(root)
    return ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n"


def find(parent: ElementTree.Element, path: str) -> ElementTree.Element:
    if (element := parent.find(path)) is None:
        raise MeshError(f"a <{parent.tag}> has no <{path}>: it is damaged or cut short.")
    return element
