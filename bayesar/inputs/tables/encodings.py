"""A file's bytes as text: by the encoding that is stated or marked, or else by a checked guess."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from bayesar.errors import InputError, warn

_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_COMMON = (
    *("gbk", "big5", "cp932", "euc_jp", "cp949", "iso8859_2", "cp1250", "cp1251", "koi8_r"),
    *("cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874", "cp850", "mac_roman"),
)
#: The letters beyond ASCII in the main languages that Windows-1252 serves.
_ALPHABETS = (
    "àâæçéèêëîïôœùûüÿ",  # French
    "äöüßé",  # German
    "áéíóúüñ",  # Spanish
    "àçéèíïóòúü",  # Catalan
    "àèéìíîòóùú",  # Italian
    "áâãàçéêíóôõúü",  # Portuguese
    "æøåäöéüóô",  # Danish, Norwegian and Swedish
    "äöõüšž",  # Estonian and Finnish
    "áðéíóúýþæö",  # Icelandic
    "áðíóúýæø",  # Faroese
    "áéíóúëïöüèâêôû",  # Dutch and Frisian
)
_LETTER = r"[^\W\d_ªº²³¹¼½¾µ]"
#: What other encodings give when they are read as Windows-1252, and Western text does not.
_UNNATURAL = re.compile(
    "|".join(
        [
            # Asian scripts, Cyrillic and Greek give control characters or runs of accents.
            r"[\x80-\x9f]|[^\x00-\x7f]{4}|^(?!(.)\1)[^\x00-\x7f]{2,3}$",
            # Some letters turn into symbols, as Białystok does into Bia³ystok.
            rf"{_LETTER}[¡£¤¥¦§¨©¬®¯±³µ¶¸¹º¼½¾¿×÷ƒ„”†‡ˆ‰‹›˜]{_LETTER}",  # noqa: RUF001
            rf"^[£¥¦¬®¯³¶¹¼¾]{_LETTER}{{2}}|{_LETTER}{{3}}[¥¦¬¯±³¶¹¼¾¿]$|[ÂÃ][\xa0-\xbf]",
            # A capital within a word.
            r"[a-z][À-ÞŒŠŽŸ]|[A-Z][À-ÞŒŠŽŸ][a-z]",
            # Others turn into Western letters in places where those never stand: Czech's č, ě, ň,
            # ř and ů; Polish's ć, ę and ń; Hungarian's ő; and Turkish's dotless i and ş.
            r"^È[a-y]|[aeo]è$|ì[a-zè]|[a-z]eò$|ø[áíý]|[^aeiou]ù[a-z]",
            r"[aeiouóê]æ$|[zj]ê|iê[^n]|[aeiou]ñ$|ñ[cs][a-z]",
            r"yõ|õ$|õr$|õv",
            r"^Ý[a-z]|[aeiouý]þ|ý[a-z]*ý|dý|nlý",
        ]
    )
)

_stated: ContextVar[str | None] = ContextVar("encoding", default=None)


@contextmanager
def in_place_of_a_guess(encoding: str | None) -> Iterator[None]:
    """Within this block, a file that is not in Unicode is read with this encoding."""
    token = _stated.set(encoding and known_encoding(encoding))
    try:
        yield
    finally:
        _stated.reset(token)


def known_encoding(name: str) -> str:
    """Python's name for an encoding of text."""
    # Windows writes Shift-JIS with further characters of its own.
    spelled = {"latin-2": "latin2", "shift-jis": "cp932", "sjis": "cp932"}
    name = spelled.get(name.strip().lower().replace("_", "-"), name)
    try:
        "a".encode(name)
        return codecs.lookup(name).name
    except (LookupError, ValueError):
        raise InputError(
            f"Unknown encoding {name!r}. Give a name like utf-8, cp1252, latin2, gbk or shift-jis."
        ) from None


def decoded(content: bytes, source: str, encoding: str | None = None) -> str:
    """`source` names the file in messages."""
    unicode = _as_unicode(content)
    if encoding is None and unicode is not None:
        return unicode
    if stated := encoding or _stated.get():
        text = _as_stated(content, source, known_encoding(stated))
        if unicode is not None and text.lstrip("\ufeff") != unicode and "\0" not in unicode:
            warn(f"{source} was read as {stated}, but looks like Unicode. Try without --encoding.")
        return text
    try:
        text = content.decode("cp1252")
    except UnicodeError:
        text = content.decode("latin-1")
    if "\0" not in text.rstrip("\0"):
        warn_if_garbled(text, content, source)
    return text


def warn_if_garbled(text: str, content: bytes, source: str) -> None:
    """Warn if `text`, which is `content` read as a Western encoding, has unnatural words."""
    words = re.findall(r"[A-Za-z\x80-\x9f\xa1-\uffff]+", text[:5_000_000])
    for word in dict.fromkeys(word for word in words if not word.isascii()):
        if _is_unnatural(word):
            likely = _likely_encoding(content)
            warn(
                f"{source} does not say what its encoding is. It was read as Windows-1252, which "
                f"gives {word[:30]!r}, so its text may be garbled. Save it as UTF-8, or name its "
                f"encoding with --encoding{f' (perhaps {likely})' if likely else ''}."
            )
            return


def _is_unnatural(word: str) -> bool:
    letters = {letter for letter in re.findall(_LETTER, word.lower()) if not letter.isascii()}
    in_one_language = any(letters <= set(alphabet) for alphabet in _ALPHABETS)
    bare = word.strip("«»“”„‘’…–—°€²") if re.search("[A-Za-z]", word) else word  # noqa: RUF001
    return not in_one_language or bool(_UNNATURAL.search(bare))


def _likely_encoding(content: bytes) -> str | None:
    from charset_normalizer import from_bytes

    # A table is mostly numbers, which would drown the little text that tells encodings apart.
    words = re.findall(rb"[A-Za-z\x80-\xff][\x40-\xff]*", content[:5_000_000])
    sample = b" ".join(dict.fromkeys(word for word in words if not word.isascii()))
    best = from_bytes(sample, cp_isolation=["utf_8", *_COMMON]).best()
    return best.encoding if best else None


def _as_unicode(content: bytes) -> str | None:
    marked = [name for name, marks in _BYTE_ORDER_MARKS.items() if content.startswith(marks)]
    even, odd = (content[start:2000:2].count(0) for start in (0, 1))
    if not marked and max(even, odd) > min(len(content), 2000) / 4:
        marked = ["utf-16-le" if odd > even else "utf-16-be"]
    for encoding in (*marked, "utf-8-sig"):
        with suppress(UnicodeError):
            return content.decode(encoding)
    return None


def _as_stated(content: bytes, source: str, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{source} is not in the encoding {encoding}: line {line:,} cannot be read so. Name "
            "another with --encoding."
        ) from None
