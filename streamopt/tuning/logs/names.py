"""What a column's name says of its role."""

import re
import unicodedata
from functools import lru_cache

from streamopt.tuning.logs.table import Column

_TIME = r"time( ?stamp)?|zeit(stempel)?|tiempo|temps|tempo|tijd|tid|czas|время|时间|時間"
_QUANTITY = r"temp|temperatur[ea]?|level|flow|pressure|speed|velocity|velocidad|rpm|measured|measurement|humidity"
# The first match gives a column its role, and of two columns with one role the lower rank wins.
_CONVENTIONS = (
    ("other", 0, r"(.* )?(kp|ki|kd|error|err|mode|quality)|unnamed|index|idx|id|row|no|(index )?level 0"),
    ("sp", 0, r".*\b(sp|sv|set ?point|set temp\w*|soll\w*|consign[ae]|target|ref|reference)\b.*|r"),
    ("pv", 0, r".*\b(pv|process (value|variable)|istwert)\b.*|y"),
    ("op", 0, r".*\b(op|co|(control|controller|pid) (output|out|signal)|stellgr\w+)\b.*|u"),
    ("time", 0, rf"t|(elapsed |date )?({_TIME})( (?!ind|id|step|no|zone)\w+)?|datetime|elapsed( \w+)?"),
    ("time", 0, r"t \w?s|t min|epoch|millis|micros|tout|last changed"),
    ("time", 1, r"ts|date|datum|secs?|seconds|ms|minutes|hours|uptime( m?s)?"),
    (
        "op",
        1,
        r"(.* )?(heater|heat|heizung|valve|ventil|duty|pwm|power|drive|relay|hvac action)"
        r"( (output|position|cycle|power|level|state|pct|percent))?|[flpt](c?v|y) #",
    ),
    ("pv", 1, rf"(.* )?({_QUANTITY})( \w)?|[flpt]i?t #"),
    ("either", 0, r"(.* )?(cv|mv|input|output|out)"),  # their meaning depends on the trade
)


def words(name: str) -> list[str]:
    """The lower-case words of a column's name: `loopTime_ms` has three."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower())


def bare(name: str) -> str:
    """Without its unit."""
    return re.sub(r"\s*[(\[].*[)\]]", "", unicodedata.normalize("NFKC", name)).strip()


def phrase(name: str) -> str:
    return " ".join(words(bare(name)))


@lru_cache(4096)
def role_named(name: str) -> tuple[str, int] | None:
    """A role, and the rank of the name's claim to it."""
    text = phrase(name[:200])
    spellings = (text, text + " #") if re.search(r"\d{2}", name) else (text,)  # an ISA tag has a number
    if re.fullmatch(r"T\d+", bare(name)):
        return None  # a temperature as often as a time
    return next(((role, rank) for role, rank, rule in _CONVENTIONS for x in spellings if re.fullmatch(rule, x)), None)


def claim(column: Column) -> tuple[str, int]:
    """The strongest claim of any of a column's names; its role is empty if there is none."""
    claims = [found for name in (column.name, *column.aliases) if (found := role_named(name))]
    return min(claims, key=lambda x: (x[0] == "time" and len(claims) > 1, x[1]), default=("", 2))


def parts(column: Column) -> set[str]:
    """The words and numbers by which the signals of one loop resemble each other."""
    text = " ".join(map(bare, (column.name, *column.aliases)))
    return {*words(text), *re.findall(r"\d+", text)}
