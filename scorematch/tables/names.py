"""Column names: in headers, in look-ups and in messages."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Sequence

from scorematch.tables.numerals import is_word, parse_cell

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_LISTED = 30
# Such as "#OTU ID", "patient_id" and "sampleID". In one letter case only a few stems tell an id from "acid" or "LIPID".
_ID = re.compile(r"(?i:(^|[\W\d_]|sample|subj|subject|patient|user|gene|otu)id|^id_ref)$|[a-z](ID|Id)$")


def escape(name: str) -> str:
    """The name as a CSV cell that stays text, by the spreadsheets' leading apostrophe."""
    return f"'{name}" if _is_mistaken(name) else name


def unescape(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _is_mistaken(cell) else cell


def _is_mistaken(name: str) -> bool:
    """Whether a spreadsheet would run the name as a formula, or a reader take it for data or a comment."""
    name = name.lstrip("'")
    return bool(re.match(r"[=+\-@#\t\r]|sep=", name, re.I)) or not is_word(parse_cell(name)[0])


def tidy(name: object) -> str:
    """The name on one line, without padding or invisible characters."""
    return " ".join(unicodedata.normalize("NFC", str(name)).translate(_INVISIBLE).split())


def is_id(name: str) -> bool:
    """Whether the name ends in the word ID."""
    return bool(_ID.search(name))


def distinct_names(labels: Sequence[str]) -> list[str]:
    """Name blank labels by position, and tell repeated ones apart as a, a.1, a.2."""
    given = set(labels)
    taken = set()
    names = []
    for position, label in enumerate(labels):
        name = stem = label or f"x{position}"
        copies = 0
        while name in taken or (name != label and name in given):
            copies += 1
            name = f"{stem}.{copies}"
        taken.add(name)
        names.append(name)
    return names


def locate(wanted: Sequence[str], names: Sequence[str]) -> list[int | None]:
    """Each wanted name's position. An exact match wins, then one in another letter case, then a looser one."""
    indexes: list[tuple[Callable[[str], str], dict[str, list[int]]]] = [(str, {}), (str.casefold, {}), (_fold, {})]
    for key, index in indexes:
        for position, name in enumerate(names):
            index.setdefault(key(name), []).append(position)
    positions: list[int | None] = []
    for name in map(tidy, wanted):
        matches = next((index[key(name)] for key, index in indexes if key(name) in index), [])
        if len(matches) > 1:
            raise ValueError(f"Column {name!r} could be any of {listing([names[at] for at in matches])}.")
        positions.append(matches[0] if matches else None)
    return positions


def require(wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    """As ``locate``, where a name that is absent is an error."""
    positions = locate(wanted, names)
    absent = [name for name, position in zip(wanted, positions, strict=True) if position is None]
    if absent:
        close = difflib.get_close_matches(absent[0], [name for name in names if name not in wanted], 1, 0.75)
        hint = f"Did you mean {close[0]!r}? " if close else ""
        quoted = [repr(name) for name in absent]
        raise ValueError(f"There is no column named {listing(quoted)}. {hint}The columns are {listing(names)}.")
    return [position for position in positions if position is not None]


def _fold(name: str) -> str:
    """Without letter case, word breaks or a comment's marks. A break between digits stays, as x1_1 is not x11."""
    name = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"(?<!\d)[ _]|[ _](?!\d)|^#|,$", "", name).replace("_", " ")


def as_option(name: str) -> str:
    """The name as it is written inside a command-line list."""
    if re.fullmatch(r"[A-Za-z_][\w.\-]*", name, re.ASCII):
        return name
    return '"' + name.replace('"', '\\"') + '"'


def quote(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listing(items: Sequence[str]) -> str:
    shown = ", ".join(items[:_LISTED])
    if len(items) > _LISTED:
        return f"{shown} and {len(items) - _LISTED:,} more"
    return shown


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
