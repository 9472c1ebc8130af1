"""XMP packets, without the properties that describe what the decoded picture no longer has.

The packet is edited as text, so that all else keeps its bytes, even in one that is not well formed.
"""

import re

_TIFF = b"http://ns.adobe.com/tiff/1.0/"
_ANY = rb"[\w.-]+"
_GAIN_MAP = "the HDR gain map"
_STALE: tuple[tuple[bytes, bytes, str | None], ...] = (
    (_TIFF, b"Orientation", None),
    (b"http://ns.adobe.com/xap/1.0/", b"Thumbnails", None),
    (b"http://ns.adobe.com/xmp/note/", b"HasExtendedXMP", "extended XMP (such as a depth map)"),
    (b"http://ns.adobe.com/hdr-gain-map/1.0/", _ANY, _GAIN_MAP),
    (b"http://ns.apple.com/HDRGainMap/1.0/", _ANY, _GAIN_MAP),
    (b"http://ns.google.com/photos/1.0/container/", b"Directory", None),
    (
        b"http://ns.google.com/photos/1.0/camera/",
        rb"(?:MotionPhoto|MicroVideo)\w*",
        "the motion photo's clip",
    ),
)
"""A namespace, its properties, and what they show the file to have held."""


def _prefixes(packet: bytes, namespace: bytes) -> list[bytes]:
    declared = re.findall(rb"xmlns:([\w.-]+)\s*=\s*[\"']" + re.escape(namespace) + rb"[\"']", packet)
    return [re.escape(prefix) for prefix in dict.fromkeys(declared)]


def orientation(packet: bytes) -> int | None:
    for prefix in _prefixes(packet, _TIFF) or [b"tiff"]:
        if found := re.search(rb"[\s<]" + prefix + rb":Orientation\s*(?:=\s*[\"']|>)\s*(\d)", packet):
            return int(found[1])
    return None


def cleaned(packet: bytes) -> tuple[bytes, list[str]]:
    """The packet for an upright picture that stands alone, and what else it spoke of."""
    lost = []
    for namespace, names, words in _STALE:
        for prefix in _prefixes(packet, namespace) or [b"tiff"] * (namespace == _TIFF):
            name = prefix + b":" + names
            packet, attributes = re.subn(rb"\s" + name + rb"\s*=\s*(?:\"[^\"]*\"|'[^']*')", b"", packet)
            packet, elements = _without_elements(packet, name)
            if words and (attributes or elements):
                lost.append(words)
    return packet, lost


def _without_elements(packet: bytes, name: bytes) -> tuple[bytes, int]:
    opening, kept, position = re.compile(rb"<(" + name + rb")(?:\s[^<>]*|/)?>"), [], 0
    while found := opening.search(packet, position):
        closing = b"" if found[0].endswith(b"/>") else b"</" + found[1] + b">"
        if (end := packet.find(closing, found.end())) < 0:
            break
        kept.append(packet[position : found.start()])
        position = end + len(closing)
    return b"".join([*kept, packet[position:]]), len(kept)
