"""XML that can neither reach outside its file nor swell."""

import re
from xml.etree import ElementTree

from torchroth import limits
from torchroth._util.text import decoding
from torchroth.errors import TorchrothError

# Illustrator abbreviates namespaces and styles with entities that hold a little plain text.
_OTHER_ENTITY = re.compile(r"""<!ENTITY(?!\s+[\w.-]+\s+("[^"&%<]{0,200}"|'[^'&%<]{0,200}')\s*>)""")


def parse_xml(text: str, where: str) -> ElementTree.Element:
    """The root element. ElementTree never fetches a DTD."""
    if found := _OTHER_ENTITY.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise TorchrothError(
            f"{where}, line {line}: declares an external, nested or long entity, which is not read."
        )
    limits.check_limit(text.count("<") + text.count("&"), limits.MAX_XML_TAGS, "tags", where)
    with decoding(where, "XML"):
        return ElementTree.fromstring(text.lstrip())


def tag(element: ElementTree.Element) -> str:
    """Without its namespace."""
    return element.tag.rpartition("}")[2]
