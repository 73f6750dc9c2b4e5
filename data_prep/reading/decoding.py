"""A file's bytes, decompressed and decoded."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path

from data_prep.errors import GuessedEncodingWarning, InputError, Note, some, warn

_DECOMPRESSORS = {b"\x1f\x8b": gzip.decompress, b"BZh": bz2.decompress, b"\xfd7zXZ": lzma.decompress}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950)] + ["gb18030"]


def is_workbook(data: bytes) -> bool:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        return True
    return data.startswith(b"PK\x03\x04") and "[Content_Types].xml" in zipfile.ZipFile(io.BytesIO(data)).namelist()


def read_bytes(path: Path) -> bytes:
    """The file's content. Compression is told by the content, not by the name."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    try:
        for magic, decompress in _DECOMPRESSORS.items():
            if data.startswith(magic):
                return decompress(data)
        if not data.startswith(b"PK\x03\x04") or is_workbook(data):
            return data
        archive = zipfile.ZipFile(io.BytesIO(data))
        members = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if len(members) == 1:
            return archive.read(members[0])
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged or cut short ({error}). Copy or export it again.") from error
    raise InputError(f"{path} holds {len(members)} files ({some(members)}). Unpack it and name the one to read.")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:2000:2], data[1:2000:2]
    if odd.count(0) > len(odd) / 2:
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 else None


def _guess_code_page(data: bytes) -> str:
    """Western text has lone accented letters, which statistical detectors often misplace; other scripts have runs."""
    accented = sum(map(len, re.findall(rb"[\x80-\xff]+", data)))
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", data)))
    if in_runs < accented / 2 and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", data):
        return "cp1252"
    import charset_normalizer

    words = b" ".join(re.findall(rb"[A-Za-z]*[\x80-\xff][\x40-\xff]*", data)[:5000])
    best = charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def decode(data: bytes, path: Path, encoding: str | None) -> str:
    encoding = _marked_encoding(data) or encoding
    guessed = False
    if encoding is None:
        try:
            return data.decode()
        except UnicodeDecodeError:
            encoding, guessed = _guess_code_page(data), True
    try:
        text = data.decode(encoding)
    except LookupError as error:
        raise InputError(f"encoding={encoding!r} is unknown. Use a name such as 'utf-8' or 'cp1252'.") from error
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"Line {line} of {path} is not {encoding} text. Name its encoding with encoding=.") from error
    if guessed and "\0" not in text:
        sample = re.search(r"\w*[^\x00-\x7f]\w*", text)
        message = f"{path} is not Unicode, and was read as {encoding}. If {sample and sample[0]!r} is wrong, "
        warn([Note(GuessedEncodingWarning, message + "name the code page with encoding=.")])
    return text
