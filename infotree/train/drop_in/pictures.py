"""The pictures of a TRL script, which are parts of its chat messages."""

from typing import Any

from trl.data_utils import prepare_multimodal_messages
from trl.trainer.utils import strip_images_from_messages

from infotree.agents.image_spans import ImageSpan, Picture
from infotree.envs import pictures
from infotree.train.drop_in.rows import DataRow
from infotree.train.trl_seams.conventions import Conventions, Message, Prompt


def with_pictures(prompt: Prompt, row: DataRow, trl: Conventions, source: str) -> Prompt:
    """Return the prompt with the row's pictures inserted where TRL puts them."""
    given = row.get("images") or ([] if row.get("image") is None else [row["image"]])
    if given and not trl.vision:
        raise ValueError(f"{source} has an image, and the model has no processor for one.")
    if isinstance(prompt, str):
        if given:
            raise ValueError(f"{source} has an image, so its prompt must be a list of chat messages.")
        return prompt
    messages = prepare_multimodal_messages(prompt, images=list(given)) if given else prompt
    return [checked(message, trl, source, pictures.load) for message in messages]


def checked(message: Message, trl: Conventions, source: str, read: Any = pictures.checked) -> Message:
    """Validate a message and load its pictures as pixels, since the processor would open a path or a URL."""
    # The processor would mistake a picture token in a tool's text for a picture's placeholder.
    defuse = trl.vision.defuse if trl.vision and message["role"] == "tool" else lambda text: text
    if not isinstance(message.get("content"), list):
        return message | {"content": defuse(message["content"])} if isinstance(message.get("content"), str) else message
    parts = []
    for part in message["content"]:
        kind = part.get("type") if isinstance(part, dict) else None
        if kind in ("image_url", "video", "audio") or (kind == "image" and not trl.vision):
            raise ValueError(f"{source} holds more than text ({kind}), which this model cannot be shown.")
        if kind == "text" and isinstance(part.get("text"), str):
            part = part | {"text": defuse(part["text"])}
        try:
            parts.append({"type": "image", "image": read(part.get("image"))} if kind == "image" else part)
        except ValueError as error:
            if message["role"] != "tool":
                raise ValueError(f"{source} has a picture that cannot be shown: {error}.") from None
            parts.append({"type": "text", "text": f"Error: a picture cannot be shown: {error}."})
    return message | {"content": parts}


def without_pixels(messages: Prompt) -> Prompt:
    return messages if isinstance(messages, str) else strip_images_from_messages(messages)


def shown_in(messages: Prompt, ids: tuple[int, ...], trl: Conventions) -> tuple[ImageSpan, ...]:
    if isinstance(messages, str) or not trl.vision:
        return ()
    parts = [part for each in messages if isinstance(each.get("content"), list) for part in each["content"]]
    return trl.vision.find(ids, [Picture.of(part["image"]) for part in parts if part.get("type") == "image"])
