"""Text as editors and other systems save it."""

import codecs
import re
import warnings
from pathlib import Path

import numpy as np
import numpy.typing as npt


def without_mark(data: bytes) -> bytes:
    """Remove a byte-order mark, and turn the wide encodings that it announces into UTF-8."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32").encode()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def unix_lines(data: bytes) -> bytes:
    """Make every line end a line feed."""
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def read_text(path: Path) -> bytes:
    """Return a text file's bytes, without a byte-order mark and with Unix line ends."""
    return unix_lines(without_mark(path.read_bytes()))


def decode(name: bytes) -> str:
    """Decode UTF-8, or else Latin-1."""
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("latin-1")


def xml_text(data: bytes) -> bytes:
    """Return an XML document in UTF-8. Raw data that is appended to it stays as it is."""
    text, tag, raw = without_mark(data).partition(b"<AppendedData")
    return decode(re.sub(rb"\A\s*(?:<\?xml.*?\?>)?", b"", text)).encode() + tag + raw


def numbers(text: bytes, dtype: npt.DTypeLike, where: str) -> npt.NDArray:
    """Parse numbers that are separated by white space."""
    if not text or text.isspace():
        return np.empty(0, dtype=dtype)
    with warnings.catch_warnings():
        # Older versions of NumPy only warn, and return the numbers up to the fault.
        warnings.simplefilter("error", DeprecationWarning)
        try:
            return np.fromstring(text, dtype=dtype, sep=" ")
        except (ValueError, DeprecationWarning):
            whole = np.issubdtype(dtype, np.integer)
            number = rb"[-+]?\d+" if whole else rb"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
            word = re.search(rb"(?<!\S)(?!%s(?!\S))\S{1,30}" % number, text)
            found = repr(decode(word[0])) if word else "text"
            kind = "a whole number" if whole else "a number"
            raise ValueError(f"{where} has {found} where {kind} should be.") from None
