"""Decodes bytes to text for every reader of users' files, and gives errors in that text a line and a column."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from kubeloop import limits
from kubeloop.errors import InputError

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32-LE"),
    (codecs.BOM_UTF32_BE, "UTF-32-BE"),
    (codecs.BOM_UTF16_LE, "UTF-16-LE"),
    (codecs.BOM_UTF16_BE, "UTF-16-BE"),
    (codecs.BOM_UTF8, "UTF-8"),
)
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_ADVICE = "save it as UTF-8"


class TextError(InputError):
    """An error at a line, and perhaps a column, of some text. Both count from 1."""

    def __init__(self, reason: str, line: int, column: int | None = None) -> None:
        super().__init__(reason, line, column)
        self.reason, self.line, self.column = reason, line, column

    def __str__(self) -> str:
        column = f", column {self.column}" if self.column else ""
        return f"line {self.line}{column}: {self.reason}"


@contextmanager
def in_file(name: str) -> Iterator[None]:
    """Starts each error raised in the block with `NAME:LINE:COLUMN: `, as far as these are known."""
    try:
        yield
    except TextError as error:
        column = f":{error.column}" if error.column else ""
        raise InputError(f"{name}:{error.line}{column}: {error.reason}") from error
    except InputError as error:
        raise InputError(f"{name}: {error}") from error


def position(text: str, offset: int) -> tuple[int, int]:
    """The line and column of an offset, counted from 1."""
    return text.count("\n", 0, offset) + 1, offset - text.rfind("\n", 0, offset)


def excerpt(text: str) -> str:
    """A user's text prepared for a message: shortened, quoted, and with control characters escaped."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def read_file(path: str) -> bytes:
    """Reads a file, or stdin for `-`. Reading stops at the size limit, because the file may be huge or endless."""
    try:
        with open(0 if path == "-" else path, "rb", closefd=path != "-") as file:
            data = file.read(limits.MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(data) > limits.MAX_FILE_BYTES:
        raise InputError(f"{path}: it is larger than the limit of {limits.MAX_FILE_BYTES // limits.MIB} MiB; split it")
    return data


def decompress(data: bytes) -> bytes:
    """The content of a file that may be gzipped. Decompression stops at the size limit."""
    is_gzipped = data.startswith(b"\x1f\x8b")
    if is_gzipped:
        try:
            with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
                data = stream.read(limits.MAX_FILE_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"the gzip data is damaged or cut short: {error}") from error
    if len(data) > limits.MAX_FILE_BYTES:
        size = f"{limits.MAX_FILE_BYTES // limits.MIB} MiB{' unpacked' if is_gzipped else ''}"
        raise InputError(f"it is larger than the limit of {size}; split it")
    return data


def encoding_from_bom(data: bytes) -> str | None:
    return next((encoding for mark, encoding in _BYTE_ORDER_MARKS if data.startswith(mark)), None)


def decode(data: bytes, encoding: str | None = None, advice: str = _ADVICE) -> str:
    """Decodes with the given encoding, else by the byte-order mark, else as UTF-8. Nothing is guessed or replaced."""
    encoding = encoding or encoding_from_bom(data) or "UTF-8"
    try:
        return data.decode(encoding).removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        before = data[: error.start].decode(encoding).removeprefix("\ufeff")
        reason = f"byte 0x{data[error.start]:02X} at offset {error.start} is not valid {encoding}; {advice}"
        raise TextError(reason, *position(before, len(before))) from error


def refuse_spreadsheet(data: bytes) -> None:
    if data.startswith(_SPREADSHEETS):
        raise InputError("this is a spreadsheet or a zip archive, not text; save it as CSV UTF-8")


def decode_guessing_encoding(data: bytes, notes: list[str]) -> str:
    """Decodes text as editors and spreadsheets save it, and adds a note for each guess."""
    refuse_spreadsheet(data)
    if encoding_from_bom(data):
        text = decode(data)
    elif utf16_encoding := _unmarked_utf16(data):
        text = decode(data, utf16_encoding)
        notes.append(f"read as {utf16_encoding}, though it has no byte-order mark")
    else:
        try:
            text = decode(data)
        except TextError as error:
            text = _windows_1252(data, error, notes)
    if "\0" in text:
        raise TextError(f"a NUL character: this is not a text file; {_ADVICE}", *position(text, text.index("\0")))
    # DOS tools end a file with Ctrl-Z, and some editors add a second byte-order mark.
    return text.removesuffix("\x1a").lstrip("\ufeff")


def _unmarked_utf16(data: bytes) -> str | None:
    """Detects UTF-16 that has no byte-order mark, from the zero high bytes of its ASCII characters."""
    even, odd = data[0:4096:2], data[1:4096:2]
    for high, low, encoding in ((odd, even, "UTF-16-LE"), (even, odd, "UTF-16-BE")):
        if high.count(0) * 3 > len(high) > 1 and low.count(0) * 10 < len(low):
            return encoding
    return None


def _windows_1252(data: bytes, fault: TextError, notes: list[str]) -> str:
    """Decodes data that is not UTF-8 as Windows-1252, or raises if that is implausible."""

    def refusal(cause: str) -> TextError:
        return TextError(f"this is not UTF-8, {cause}; {_ADVICE}", fault.line, fault.column)

    # Look for UTF-8 mixed into the file. Only common sequences count, because in Windows-1252 an accented capital
    # before a quote or a dash is valid UTF-8 by chance.
    if re.search(rb"[\xc2-\xc5][\x80-\xbf]|[\xe2-\xe9][\x80-\xbf]{2}|\xf0\x9f|(?:[\xce-\xd9][\x80-\xbf]){2}", data):
        raise refusal("and either mixes encodings or uses a code page other than Windows-1252")
    # Western words have only occasional accents. A run of high bytes suggests another alphabet.
    if re.search(rb"[\x80-\x9f\xa1-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", data):
        raise refusal("and does not look like Windows-1252")
    text = data.decode("cp1252")
    line = text.split("\n", fault.line)[fault.line - 1]
    sample = line[max(0, (fault.column or 0) - 20) :].strip()
    notes.append(
        f"not UTF-8, so read as Windows-1252: if line {fault.line} should not say {excerpt(sample)}, {_ADVICE}"
    )
    return text
