"""From a text file's bytes to UTF-8 with one kind of line end."""

from __future__ import annotations

import codecs
import re

from jaxnlme._data.report import Report

_MARKS = (
    (codecs.BOM_UTF8, "UTF-8"),
    (codecs.BOM_UTF32_LE, "UTF-32-LE"),
    (codecs.BOM_UTF32_BE, "UTF-32-BE"),
    (codecs.BOM_UTF16_LE, "UTF-16-LE"),
    (codecs.BOM_UTF16_BE, "UTF-16-BE"),
)
_NOT_ASCII = re.compile(rb"[\x80-\xff]")


def to_utf8(data: bytes, encoding: str | None, report: Report) -> bytes:
    """The text as UTF-8 without a mark, every line ending in LF."""
    for mark, marked in _MARKS:
        if data.startswith(mark):
            data, encoding = data[len(mark) :], marked
            break
    encoding = encoding or _unmarked_utf16(data[:2000])
    guessed = False
    if encoding is None and not data.isascii() and b"\0" not in data:
        guessed = _is_code_page(data)
        encoding = _code_page(data) if guessed else "UTF-8"
    if encoding is not None:
        data = _recode(data, encoding, report)
    report.form.append(encoding or "UTF-8")

    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.rstrip(b"\x1a")
    if (position := data.find(b"\0")) >= 0:
        report.problem(
            [_line_of(data, position)],
            "holds a NUL byte, so the file is damaged or is not a text table."
            " Save it again as CSV, .xlsx or Parquet.",
        )
        report.raise_problems()
    if guessed and (first := _NOT_ASCII.search(data)):
        report.caution(
            [_line_of(data, first.start())],
            f"is not UTF-8, so the file was read as {encoding} (Western European). If its"
            " letters come out wrong, name the code page, as in encoding='cp1251'.",
        )
    return data if data.endswith(b"\n") else data + b"\n"


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 100:
        return "UTF-16-LE" if odd > even else "UTF-16-BE"
    return None


def _is_code_page(data: bytes) -> bool:
    """Whether the bytes are neither UTF-8 nor UTF-8 with a few bytes of something else."""
    text = data.decode("utf-8", errors="ignore")
    kept = len(text.encode())
    valid_letters, stray_bytes = kept - len(text), len(data) - kept
    return stray_bytes > 0 and valid_letters < stray_bytes


def _code_page(data: bytes) -> str:
    undefined = any(byte in data for byte in b"\x81\x8d\x8f\x90\x9d")
    return "latin-1" if undefined else "cp1252"


def _recode(data: bytes, encoding: str, report: Report) -> bytes:
    try:
        return data.decode(encoding).encode()
    except UnicodeDecodeError as error:
        before = data[: error.start].decode(encoding, errors="replace")
        line = len(re.findall("\r\n|\r|\n", before)) + 1
        report.refuse(
            f"line {line} is not valid {encoding}. Save the file again as UTF-8, or name its"
            " encoding, as in encoding='cp1252'."
        )
    except (LookupError, UnicodeError):
        report.refuse(f"encoding={encoding!r} is not a text encoding that fits this file.")


def _line_of(data: bytes, position: int) -> int:
    return data.count(b"\n", 0, position) + 1
