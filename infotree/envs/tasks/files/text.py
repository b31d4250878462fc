"""Decoding a file's bytes. A code page is guessed only if no other fits as well, and always with a warning."""

import json
import logging
import re

logger = logging.getLogger(__name__)

# A task file has too few accents to tell Latin code pages apart by statistics, but languages' alphabets mostly can.
_ALPHABETS = {
    "cp1252": ("àâçéèêëîïôùûüœ", "äöüßé", "áéíñóúü", "áàâãçéêíóôõú", "àèéìòù", "åäöæøé", "àçéèíïòóúü", "éëïöüñ"),
    "cp1250": ("ąćęłńóśźż", "áčďéěíňóřšťúůýž", "áäčďéíľňóôšťúýž", "áéíóöőúüű", "ăâîşţ", "čćđšž"),
    "cp1254": ("âçğ\N{LATIN SMALL LETTER DOTLESS I}İîöşûü",),
}
_SIGNS = "\xa0¡¢£¥§©«®°±²³µ·»¼½¾¿÷ºª€…•“”„™\xd7\u2013\u2014\u2018\u2019"
# Signs of a wrong code page: a symbol inside a word, a lone accented letter, a run of them, a capital inside a word.
_GARBLED = re.compile(
    r"[^\W\d][¡£¥§©®¼½¾¿³][^\W\d]|[a-z][¡£¥¿¼½¾]|(?<!\w)(?![àèéáóåöøÀÈÉ\xd7÷])[À-ž](?![^\W\d])"
    r"|[ªºÀ-ÖØ-öø-ž]{4}|[a-zà-öø-ÿ][À-ÖØ-ÞŠŽŒ]|[A-Za-z][“”„…•™][a-zß-ÿ]"
)
_OTHER_PAGES = (
    "cp1251",
    "cp1253",
    "cp1255",
    "cp1256",
    "cp874",
    "cp866",
    "koi8_r",
    "cp932",
    "gb18030",
    "cp949",
    "cp950",
)
_EXAMPLES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gb18030", "cp949", "cp950")


def decode(content: bytes, source: str, encoding: str | None = None) -> str:
    """Decode a file's bytes. A byte-order mark overrides `encoding`, which may be meant for a whole folder."""
    marked = json.detect_encoding(content)  # by the byte-order mark, or by where the zero bytes are
    chosen = encoding if encoding and marked == "utf-8" else marked
    try:
        text = content.decode(chosen)
    except LookupError:
        raise ValueError(f"there is no encoding {chosen!r}. Usual ones are {', '.join(_EXAMPLES)}.") from None
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(chosen, "replace").count("\n") + 1
        problem = f"line {line}: the text is not valid {chosen.upper()}"
        if encoding or marked != "utf-8":
            raise ValueError(f"{problem}, at {error.object[error.start : error.end]!r}. Save it as UTF-8.") from None
        text = _from_code_page(content, error.start, source, problem)
    if (zero := text.find("\0")) >= 0:
        line = text.count("\n", 0, zero) + 1
        raise ValueError(f"line {line}: there is a zero byte, so this is not plain text. Save the file as UTF-8 text.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _from_code_page(content: bytes, position: int, source: str, problem: str) -> str:
    lines = [line for line in content.splitlines() if not line.isascii()]
    word = re.split(rb'[\0- ",;]', content[max(position - 20, 0) : position])[-1]
    word += re.split(rb'[\0- ",;]', content[position : position + 20])[0]
    if sum(_read(line, "utf-8") is not None for line in lines) > len(lines) / 50:
        raise ValueError(f"{problem}, at {word!r}, though other lines are. Type it again, and save the file as UTF-8.")
    sample = b"\n".join(lines[:: len(lines) // 2000 + 1])
    pages = _latin_pages(sample) or _other_pages(sample)
    fix = f"Save the file as UTF-8, or name its encoding after it, as in '{source}#encoding=NAME'."
    if len(pages) == 1 and (text := _read(content, pages[0])) is not None:
        seen = f"{problem}, and is read as {pages[0]}, which gives {word.decode(pages[0], 'ignore')!r}"
        logger.warning("%s: %s. Is that wrong? %s", source, seen, fix)
        return text
    offered = [page for page in dict.fromkeys([*pages, *_EXAMPLES]) if _read(sample, page)]
    readings = ", ".join(f"{word.decode(page, 'ignore')!r} in {page}" for page in offered)
    raise ValueError(f"{problem}, and its code page is unclear: it has {readings}. {fix}")


def _read(content: bytes, encoding: str) -> str | None:
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        return None


def _latin_pages(sample: bytes) -> list[str]:
    """Return the Latin code pages in which the sample's letters all belong to one language, one per distinct text."""
    readings: dict[str, str] = {}
    for page, alphabets in _ALPHABETS.items():
        if (text := _read(sample, page)) is not None and not _GARBLED.search(text):
            letters = {char for char in set(text) if not char.isascii() and char not in _SIGNS}
            if any(letters <= set(alphabet + alphabet.upper()) for alphabet in alphabets):
                readings.setdefault(text, page)
    return list(readings.values())


def _other_pages(sample: bytes) -> list[str]:
    """Return the code pages of non-Latin writing systems in which the sample looks most like a language."""
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"[\x80-\xff](?:[@-~]?[\x80-\xff])*[@-~]?", sample))
    # Accented Latin words have few high bytes in a row, unlike words in other writing systems.
    if sum(map(len, re.findall(rb"(?:[\x80-\xff][@-~]?){4,}", words))) < max(40, len(words) / 2):
        return []
    if len(set(words)) < 20:  # a few characters, however often repeated, say nothing about the language
        return []
    matches = from_bytes(words, cp_isolation=list(_OTHER_PAGES))
    scores = {match.encoding: match.coherence - match.chaos for match in matches}
    best = max(scores.values(), default=0)
    return [page for page, score in scores.items() if score > best - 0.15] if best >= 0 else []
