"""The options that settle an ambiguous file, and the limits on any file."""

import codecs
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

MAX_COLUMNS = 10_000
MAX_IMAGE_VALUES = 2**18
MAX_DECOMPRESSED_BYTES = 2**30

_MARKS = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", "comma": ",", "semicolon": ";"}
_MARKS |= {"pipe": "|", "point": ".", "dot": ".", "period": ".", "apostrophe": "'"}


@dataclass
class ReadOptions:
    """See ``read_table``. Marks have names too, as a bare comma is awkward on a command line."""

    separator: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    sheet: str | int | None = None
    key: str | None = None
    missing: str | float | Sequence[str | float] | None = None
    transpose: bool = False
    keep_text: bool = False
    """Whether numbers, too, may be asked for as they were written."""
    keep_blank_end: bool = False
    """Whether rows of bare separators at the end count, which spreadsheets often leave there."""
    keep_gaps: bool = False
    """Whether rows with missing values are kept, with NaN in those cells."""

    def __post_init__(self) -> None:
        self.separator = _mark("separator", self.separator, None)
        self.decimal = _mark("decimal", self.decimal, ".,")
        self.thousands = _mark("thousands", self.thousands, ".,' ")
        if self.decimal and self.decimal == self.thousands:
            raise ValueError("The options decimal and thousands must differ.")
        if self.header is not None and not isinstance(self.header, bool):
            raise ValueError(f"header must be true or false, not {self.header!r}. To skip lines, use skip_rows.")
        if not isinstance(self.transpose, bool):
            raise ValueError(f"transpose must be true or false, not {self.transpose!r}.")
        if self.skip_rows is not None and (type(self.skip_rows) is not int or self.skip_rows < 0):
            raise ValueError(f"skip_rows must be a number of lines, 0 or more, not {self.skip_rows!r}.")
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
                self.encoding = codecs.lookup(self.encoding).name
            except (LookupError, TypeError):
                raise ValueError(f"Unknown encoding {self.encoding!r}. Try utf-8, utf-16 or cp1252.") from None

    @property
    def decimal_mark(self) -> str | None:
        """The decimal mark, if the options give it or imply it."""
        return self.decimal or {",": ".", ".": ","}.get(self.thousands or "")

    @property
    def missing_words(self) -> list[str]:
        if self.missing is None:
            return []
        if isinstance(self.missing, Sequence) and not isinstance(self.missing, str):
            return [str(word).strip() for word in self.missing]
        return [str(self.missing).strip()]

    @property
    def missing_numbers(self) -> list[float]:
        return [
            float(word)
            for word in self.missing_words
            if re.fullmatch(r"[+-]?((\d+\.?|\.\d)\d*(e[+-]?\d+)?|inf(inity)?)", word, re.I)
        ]


def _mark(option: str, value: str | None, allowed: str | None) -> str | None:
    if value is None:
        return None
    mark = _MARKS.get(str(value).lower(), str(value))
    if len(mark) != 1 or mark in '"\r\n' or (allowed and mark not in allowed):
        words = {mark: word for word, mark in reversed(_MARKS.items())}
        choices = ", ".join(words[mark] for mark in allowed or ",;\t| ")
        raise ValueError(f"{option} cannot be {value!r}. Use {choices}{'' if allowed else ' or one character'}.")
    return mark


def check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise ValueError(
            f"The table has {columns:,} columns, and the limit is {MAX_COLUMNS:,}. Each row should be one "
            "observation, and the option transpose=true swaps rows and columns. Otherwise save fewer columns."
        )


def check_shape(shape: tuple[int, ...], options: ReadOptions) -> None:
    """Refuse an array whose rows are too large, after any transposing."""
    if options.transpose and len(shape) > 2:
        raise ValueError(f"The option transpose is for tables, and not for an array of shape {shape}.")
    row = shape[:1] if options.transpose else shape[1:]
    if len(row) == 1:
        check_width(row[0])
    elif math.prod(row) > MAX_IMAGE_VALUES:
        raise ValueError(f"Each row has shape {row}, and the limit is {MAX_IMAGE_VALUES:,} values a row.")


def check_size(size: int) -> None:
    if size > MAX_DECOMPRESSED_BYTES:
        raise ValueError(
            f"The data decompress to more than the limit of {MAX_DECOMPRESSED_BYTES / 2**30:g} GiB. "
            "Save the numbers as a .npy file, which is memory-mapped and may be of any size."
        )
