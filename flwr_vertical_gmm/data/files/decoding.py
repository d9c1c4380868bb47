"""Turning a text file of any encoding and line end into UTF-8 with plain line feeds."""

import codecs
import re

from flwr_vertical_gmm.data.columns.names import quoted
from flwr_vertical_gmm.data.wording import option
from flwr_vertical_gmm.errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_NOT_TEXT = (b"\x1f\x8b", b"PK\x03\x04", b"PK\x05\x06", b"PAR1", b"\xd0\xcf\x11\xe0", *NETCDF)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "cp949"]


def as_utf8(name: str, content: bytes, encoding: str | None, notices: list[str]) -> bytes:
    marked = next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(content)
    if encoding or not content.isascii():
        text = _decode(name, content, encoding, notices)
        content = text.lstrip("\ufeff").encode(errors="replace")
    if b"\x00" in content:
        line = content.count(b"\n", 0, content.index(b"\x00")) + 1
        raise InputError(
            f"{name}, line {line}: this is not text. Save the table as CSV, xlsx or Parquet; "
            f"or give {option('encoding', 'NAME')}."
        )
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content.rstrip(b"\x1a")


def has_mark(content: bytes) -> bool:
    return content.startswith(tuple(mark for mark, _ in _MARKS))


def is_json(content: bytes) -> bool:
    start = content[:400].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    return bool(re.match(rb'\s*(?:\[\s*)?\{\s*"', start))


def line_codec(content: bytes) -> str | None:
    """A codec that finds a text's line ends and digits, and keeps its length. None if no lines."""
    if content.startswith(_NOT_TEXT) or is_json(content):
        return None
    for codec in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if content.startswith("\ufeff".encode(codec)):
            return codec
    return _unmarked_utf16(content) or "latin-1"


def _unmarked_utf16(content: bytes) -> str | None:
    even, odd = content[:2000:2], content[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def _decode(name: str, content: bytes, encoding: str | None, notices: list[str]) -> str:
    try:
        return content.decode(encoding or "utf-8")
    except LookupError as error:
        raise InputError(
            f"{name}: the encoding {quoted(encoding or '')} is unknown. "
            f"Give one such as {option('encoding', 'cp1252')}."
        ) from error
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if encoding:
            raise InputError(
                f"{name}, line {line}: the text is not valid {encoding}. "
                f"Export the file again, or give the right {option('encoding', 'NAME')}."
            ) from error
    lenient = content.decode(errors="replace")
    if len(re.findall("[^\0-\x7f\ufffd]", lenient)) > 4 * lenient.count("\ufffd"):
        raise InputError(
            f"{name}, line {line}: it has a byte that is not UTF-8, unlike the rest of the file. "
            f"Correct that line, or give {option('encoding', 'NAME')}."
        )
    encoding = _code_page(content)
    notices.append(
        f"{name}, line {line}: the text is not UTF-8 and was read as {encoding}. "
        f"If names look wrong, give {option('encoding', 'NAME')}."
    )
    return content.decode(encoding, errors="replace")


def _code_page(content: bytes) -> str:
    """Lone accents among Latin letters are too little for statistics: take them as Western."""
    if not re.search(rb"[\x80-\xff]{3}|(?:[\x80-\x9f].){2}", content):
        return "cp1252"
    from charset_normalizer import from_bytes

    lines = dict.fromkeys(line for line in content[: 1 << 20].splitlines() if not line.isascii())
    best = from_bytes(b"\n".join(lines), cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
