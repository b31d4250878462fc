"""Turning the bytes of a file or page into text. The input is untrusted, so this runs only in a worker."""

import codecs
import datetime
import io
import re
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from email.message import Message
from pathlib import PurePosixPath
from typing import Any

from infotree.envs.web.errors import UnreadableError

MAX_UNPACKED_BYTES = 100_000_000
MAX_MEMBERS = 2000
MAX_CHARACTERS = 10_000_000
_MAX_DEPTH = 3

# The modules that each kind of file needs. The worker imports them before it starts the CPU timer.
MODULES = {
    "text": ("charset_normalizer",),
    "html": ("charset_normalizer", "trafilatura", "markdownify"),
    "pdf": ("pypdfium2",),
    "xlsx": ("openpyxl",),
    "xls": ("xlrd",),
    "office": ("markitdown", "mammoth", "pptx"),
    "zip": ("charset_normalizer",),
}
_OFFICE = {"xl/workbook.xml": "xlsx", "word/document.xml": "docx", "ppt/presentation.xml": "pptx"}
_MEDIA = {
    "an image": ".png .jpg .jpeg .gif .webp .bmp .tif .tiff .heic",
    "audio": ".mp3 .wav .m4a .flac .ogg",
    "a video": ".mp4 .mov .avi .mkv .webm",
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_USUAL_ENCODINGS = [
    *("utf_16_le", "utf_16_be", "cp1250", "cp1251", "cp1252", "cp1253", "cp1254", "cp1255", "cp1256"),
    *("cp874", "cp932", "cp949", "cp950", "gb18030"),
]
_READABLE = "Text, csv, json, html, pdf, xlsx, xls, docx, pptx and zip can be read"


def kind_of(data: bytes, name: str, content_type: str = "") -> str:
    """Return the file's kind, a key of `MODULES`, from its first bytes, name and type, without parsing it."""
    suffix, media_type = PurePosixPath(name).suffix.lower(), content_type.partition(";")[0].strip().lower()
    if data[:1024].lstrip().startswith(b"%PDF-") or (suffix == ".pdf" and b"%PDF-" in data[:1024]):
        return "pdf"
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return {".xlsx": "xlsx", ".docx": "office", ".pptx": "office"}.get(suffix, "zip")
    if data.startswith(b"\xd0\xcf\x11\xe0") and (suffix == ".xls" or "excel" in media_type):
        return "xls"
    if media_type:
        return "html" if "html" in media_type else "text"
    looks_like_html = data[:200].lstrip().lower().startswith((b"<!doctype html", b"<html"))
    return "html" if suffix in (".html", ".htm", ".xhtml") or (looks_like_html and not suffix) else "text"


def to_text(data: bytes, name: str, content_type: str = "", url: str = "") -> str:
    """Convert a file, or the page at `url`, or raise `UnreadableError`."""
    text = _Converter().convert(data, name, content_type, url)
    if len(text) > MAX_CHARACTERS:
        raise UnreadableError(f"its text is longer than {MAX_CHARACTERS:,} characters")
    return text


class _Converter:
    """A converter of one file. An archive and all archives nested in it share one budget of bytes and members."""

    def __init__(self) -> None:
        self.bytes_left, self.members_left = MAX_UNPACKED_BYTES, MAX_MEMBERS

    def convert(self, data: bytes, name: str, content_type: str = "", url: str = "", depth: int = 0) -> str:
        kind = kind_of(data, name, content_type)
        try:
            if kind == "text":
                text, note = _decode(data, name, content_type)
                return note + text
            if kind == "html":
                return _html(_decode(data, name, content_type, html=True)[0], url)
            if kind == "pdf":
                return _pdf(data)
            return _xls(data) if kind == "xls" else self._archive(data, depth)
        except (UnreadableError, MemoryError, ImportError):
            raise
        except Exception as error:
            raise UnreadableError(f"it is damaged or protected ({type(error).__name__}: {error!s:.200})") from None

    def _archive(self, data: bytes, depth: int) -> str:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [member for member in archive.infolist() if not member.is_dir()]
            # The stated sizes can be trusted, because zipfile gives no more than they say.
            size = sum(member.file_size for member in members)
            if size > self.bytes_left:
                raise UnreadableError(f"it unpacks to more than {MAX_UNPACKED_BYTES / 1e6:g} MB")
            self.bytes_left -= size
            office = next((kind for part, kind in _OFFICE.items() if part in archive.NameToInfo), None)
            if office:
                return _xlsx(data) if office == "xlsx" else _office(data, office)
            if len(members) > self.members_left:
                raise UnreadableError(f"it holds more than {MAX_MEMBERS} files")
            if depth >= _MAX_DEPTH:
                raise UnreadableError(f"archives are nested more than {_MAX_DEPTH} deep")
            self.members_left -= len(members)
            parts = ["Files in the archive: " + (", ".join(member.filename for member in members) or "none")]
            parts += [f"## File: {member.filename}\n\n{self._member(archive, member, depth)}" for member in members]
        return "\n\n".join(parts)

    def _member(self, archive: zipfile.ZipFile, member: zipfile.ZipInfo, depth: int) -> str:
        if member.flag_bits & 1:
            return "[Not read: it needs a password.]"
        try:
            with archive.open(member) as file:
                return self.convert(file.read(member.file_size), member.filename, depth=depth + 1)
        except (UnreadableError, NotImplementedError, zipfile.BadZipFile) as error:
            return f"[Not read: {error}.]"


def _decode(data: bytes, name: str, content_type: str, html: bool = False) -> tuple[str, str]:
    """Return the decoded text, and a note for the model if the encoding is a guess."""
    suffix = PurePosixPath(name).suffix.lower()
    for what, suffixes in _MEDIA.items():
        if suffix in suffixes.split() and not html:
            raise UnreadableError(f"it is {what}. {_READABLE}")
    header = Message()
    header["Content-Type"] = content_type
    stated = [encoding for mark, encoding in _MARKS if data.startswith(mark)] + [header.get_content_charset("")]
    if html and (meta := re.search(rb"<meta[^>]+charset=[\"']?([\w-]+)", data[:4096], re.IGNORECASE)):
        stated.append(meta[1].decode())
    for encoding in (*stated, "utf-8"):
        with suppress(UnicodeError, LookupError):
            # Pages that say Latin-1 mean its Windows superset.
            text = data.decode("cp1252" if codecs.lookup(encoding).name == "iso8859-1" else encoding)
            # Exports leave a few NULs; binary data and UTF-16 without a byte-order mark have many.
            if text.count("\0") * 20 <= len(text):
                return _tidy(text), ""
    text, encoding = _guess(data)
    return _tidy(text), f"[The text is not valid UTF-8. It was read as {encoding}, which is a guess.]\n"


def _guess(data: bytes) -> tuple[str, str]:
    from charset_normalizer import from_bytes

    text = data.decode(errors="replace")
    if text.count("\ufffd") * 2 < len(re.findall(r"[^\x00-\x7f]", text)) and "\0" not in text:
        return text, "UTF-8 with some broken characters"
    # Detection is unreliable with only a few accents to go by, and Windows' Western code page is the usual cause.
    with suppress(UnicodeError):
        text = data.decode("cp1252")
        if not re.search(r"[\x00-\x08\x0e-\x19]|[^\x00-\x7f]{4}", text):
            return text, "cp1252"
    best = from_bytes(data, cp_isolation=_USUAL_ENCODINGS).best()
    if best is None or re.search(r"[\x00-\x08]", str(best)[:8192]):
        raise UnreadableError(f"it is binary data of a kind that is not known here. {_READABLE}")
    return str(best), best.encoding


def _tidy(text: str) -> str:
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _html(source: str, url: str) -> str:
    import lxml.etree
    import lxml.html
    import markdownify
    import trafilatura

    try:
        tree = lxml.html.document_fromstring(source.encode(), lxml.html.HTMLParser(encoding="utf-8", huge_tree=True))
    except lxml.etree.ParserError:  # the page has no elements
        return ""
    if url:
        tree.make_links_absolute(url, handle_failures="ignore")
    title = " ".join((tree.findtext(".//title") or "").split())
    for element in tree.xpath("//head | //script | //style | //template | //svg | //img[starts-with(@src, 'data:')]"):
        element.drop_tree()
    source = lxml.html.tostring(tree, encoding="unicode")
    options: dict[str, Any] = {"include_links": True, "include_tables": True, "favor_recall": True}
    text = trafilatura.extract(source, url=url or None, output_format="markdown", **options) or ""
    if len(text) < 1000:  # on a short page or an index, what looks like clutter is the content
        text = markdownify.markdownify(source, heading_style="ATX", escape_underscores=False, escape_asterisks=False)
    # Menus are not main text, but their links are needed to navigate a site.
    links = {
        link.get("href").partition("#")[0]: " ".join(link.text_content().split()) for link in tree.xpath("//a[@href]")
    }
    shown = {url, *re.findall(r"https?://(?:[^\s()>#]|\([^\s()]*\))+", text)}
    rest = [f"- [{label}]({to})" for to, label in links.items() if to.startswith("http") and to not in shown and label]
    parts = [title and f"Title: {title}", text.strip(), "\n".join(["Other links:", *rest]) if rest else ""]
    return re.sub(r"\n{3,}", "\n\n", "\n\n".join(filter(None, parts)))


def _pdf(data: bytes) -> str:
    import pypdfium2

    pages = []
    for page in pypdfium2.PdfDocument(data):
        pages.append(_tidy(page.get_textpage().get_text_bounded()).replace("\x02", "-").strip())
        page.close()
    if not any(pages):
        raise UnreadableError("the PDF has no text, only pictures or scans")
    return "\n\n".join(f"## PDF page {n}\n{text or '[No text, only pictures.]'}" for n, text in enumerate(pages, 1))


def _office(data: bytes, kind: str) -> str:
    # Use the converters directly, because MarkItDown's front end also has converters that call online services.
    from markitdown import StreamInfo
    from markitdown.converters import DocxConverter, PptxConverter

    converter = DocxConverter() if kind == "docx" else PptxConverter()
    return converter.convert(io.BytesIO(data), StreamInfo(extension=f".{kind}")).markdown


def _xlsx(data: bytes) -> str:
    """Convert a workbook cell by cell. MarkItDown uses pandas, which turns 007 into 7, drops NA and rounds decimals."""
    import openpyxl

    values, formulas = (openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=on) for on in (True, False))
    sheets = []
    for sheet, twin in zip(values.worksheets, formulas.worksheets, strict=True):
        sheet.reset_dimensions()  # the stated dimensions are often wrong
        twin.reset_dimensions()
        rows = (
            [_cell(*pair) for pair in zip(*pairs, strict=True)] for pairs in zip(sheet.rows, twin.rows, strict=True)
        )
        sheets.append(_table(sheet.title, rows))
    return "\n\n".join(sheets)


def _cell(cell: Any, formula: Any) -> str:
    # A file that no spreadsheet program has opened holds formulas without their values.
    text = _value(getattr(formula.value, "text", formula.value) if cell.value is None else cell.value)
    if cell.fill is not None and getattr(cell.fill, "fill_type", None) == "solid":
        colour = cell.fill.fgColor
        name = f"#{colour.rgb[-6:]}" if colour.type == "rgb" else f"{colour.type} {colour.value}"
        if name not in ("#FFFFFF", "theme 0") or colour.tint:
            text = f"{text} [fill {name}{f' tint {colour.tint:.2f}' if colour.tint else ''}]".strip()
    return text


def _xls(data: bytes) -> str:
    import xlrd

    book = xlrd.open_workbook(file_contents=data)

    def show(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return _value(xlrd.xldate_as_datetime(cell.value, book.datemode))
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return _value(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value)

    return "\n\n".join(_table(sheet.name, (list(map(show, row)) for row in sheet.get_rows())) for sheet in book)


def _value(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.15g}"  # the digits that a spreadsheet keeps
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else " ".join(str(value).splitlines()).replace("|", "\\|")


def _table(name: str, rows: Iterable[list[str]]) -> str:
    lines = [f"## Sheet: {name}"]
    for number, cells in enumerate(rows, 1):
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            lines.append(f"Row {number}: {' | '.join(cells)}")
    return "\n".join(lines)
