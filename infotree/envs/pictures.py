"""Loading pictures within size limits, and hashing them.

Only a task, which the user wrote, may name a picture by its path. A picture from a tool or the model must be pixels or
bytes.
"""

import base64
import hashlib
import io
import os
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from PIL.Image import Image

MAX_BYTES, MAX_PIXELS, MAX_RATIO, MAX_IN_A_STEP = 32 << 20, 25_000_000, 100, 8
SUFFIXES = (".png", ".jpg", ".jpeg", ".gif", ".webp", ".bmp")
LABEL = "[picture]"  # the placeholder for a picture in an observation
NOT_SHOWN = "[A picture is left out here, because you can read only text.]"
_FORMATS = ("PNG", "JPEG", "GIF", "WEBP", "BMP")  # Pillow runs external programs for some other formats


def is_picture(value: Any) -> bool:
    module = sys.modules.get("PIL.Image")  # no image can exist before Pillow is imported
    return module is not None and isinstance(value, module.Image)


def load(source: Any) -> "Image":
    """Load a task's picture from a PIL image, bytes, a `data:` URL, a path, or a data set's cell with any of these."""
    return checked(_content(source))


def fingerprint(source: Any) -> bytes:
    """Return a hash of the content that `load` would read."""
    try:
        content = _content(source)
        return name_of(content).encode() if is_picture(content) else hashlib.sha256(content).digest()
    except (ValueError, TypeError, OSError):  # a task with an unreadable picture is skipped
        return b""


def _content(source: Any) -> Any:
    if isinstance(source, Mapping):
        source = source.get("bytes") or source.get("path")
    if isinstance(source, str) and source.startswith("data:"):
        return base64.b64decode(source.partition(",")[2])
    if isinstance(source, str) and "://" in source:
        raise ValueError("it is a URL, and none is opened: download it first")
    if not isinstance(source, str | os.PathLike):
        return source
    try:
        with Path(source).expanduser().open("rb") as file:
            return file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"its file cannot be read ({error})") from None


def checked(picture: Any) -> "Image":
    """Return an upright RGB copy of a PIL image or a file's bytes, or raise a `ValueError` that says what is wrong."""
    from PIL import Image, ImageOps

    if not (isinstance(picture, bytes) or is_picture(picture)):
        raise ValueError(f"it is no picture, but a {type(picture).__name__}")
    if isinstance(picture, bytes) and len(picture) > MAX_BYTES:
        raise ValueError(f"its file is larger than the limit of {MAX_BYTES >> 20} MB")
    try:
        image = Image.open(io.BytesIO(picture), formats=_FORMATS) if isinstance(picture, bytes) else picture
        width, height = image.size  # known before anything is decoded
        if width * height <= MAX_PIXELS and 0 < max(width, height) <= MAX_RATIO * min(width, height):
            return _on_white(ImageOps.exif_transpose(image))
        size = f"{width} by {height}"
    except Image.DecompressionBombError:
        size = "too many"
    except Image.UnidentifiedImageError:
        raise ValueError(f"it is broken, or is none of {', '.join(_FORMATS)}") from None
    except Exception as error:  # decoders raise many kinds of exception
        raise ValueError(f"it is broken ({error})") from None
    raise ValueError(f"it has {size} pixels, and the limit is {MAX_PIXELS:,} with sides of up to {MAX_RATIO} to 1")


class Illustrated(str):
    """Text with a placeholder for each of its `images`. It is a `str`, so a tool's callers still get a string."""

    images: list["Image"]

    def __new__(cls, *parts: Any) -> "Illustrated":
        texts = (LABEL if is_picture(part) else str(part) for part in parts if part is not None)
        made = super().__new__(cls, "\n".join(filter(None, texts)))
        made.images = among([each for part in parts for each in (part.images if isinstance(part, cls) else [part])])
        return made


def as_output(content: Any) -> str:
    """Convert a tool's return value to text, which is `Illustrated` if there are pictures."""
    parts = content if isinstance(content, list | tuple) else [content]
    if not any(is_picture(part) or isinstance(part, Illustrated) for part in parts):
        return "" if content is None else str(content)
    whole = Illustrated(*parts)
    try:
        whole.images = list(map(checked, whole.images))
    except ValueError as error:
        return f"Error: a picture cannot be shown: {error}."
    return whole


def name_of(picture: "Image") -> str:
    """Return a name for a picture: a hash of its mode, size and pixels."""
    return hashlib.sha256(f"{picture.mode}{picture.size}".encode() + picture.tobytes()).hexdigest()[:32]


def names_in(info: Mapping[str, Any]) -> tuple[str, ...]:
    return tuple(map(name_of, among(info.get("images"))))


def among(values: Any) -> list["Image"]:
    """Return the pictures in an `info["images"]` value, ignoring anything else that another package keeps there."""
    return list(filter(is_picture, values)) if isinstance(values, list | tuple) else []


def as_png(picture: "Image") -> bytes:
    picture.save(file := io.BytesIO(), "PNG", compress_level=3)
    return file.getvalue()


def as_url(data: bytes, kind: str = "png") -> str:
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"


def in_info(pictures: Iterable["Image"]) -> dict[str, Any]:
    return {"images": found} if (found := list(pictures)) else {}


def _on_white(image: Any) -> "Image":
    from PIL import Image

    if image.mode.startswith("I;16"):  # a direct conversion would clip 16-bit values to white
        image = image.convert("I").point(lambda value: value / 256)
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    image = image.convert("RGB")
    image.info.clear()  # or a colour profile or a comment would be saved with the pixels
    return image
