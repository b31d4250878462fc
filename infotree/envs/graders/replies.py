"""Finding the answer in a model's last turn."""

import re

_MARKER = re.compile(r"(?<![a-z])final[ _]answer[*_ ]{0,4}:(?:\*\*|__)?", re.IGNORECASE)
_CONFIDENCE = re.compile(r"confidence[*_ ]{0,4}:[*_ ]{0,4}(\d{1,3}(?:\.\d+)?) ?%", re.IGNORECASE)


def without_reasoning(reply: str) -> str:
    """Return the reply's text after its think block. Reasoning that was never closed is dropped too."""
    return reply.rpartition("</think>")[2].partition("<think>")[0].strip()


def final_answer(reply: str) -> str:
    """Return the line after the last `FINAL ANSWER:`, or else the whole reply, without bold or code marks."""
    *before, text = _MARKER.split(without_reasoning(reply))
    if before:
        lines = (line.strip() for line in text.split("\n"))
        text = next((line for line in lines if line and not re.fullmatch(r"```\w*", line)), "")
    if text.removesuffix(".").endswith("**"):  # the bold may have opened before the marker
        text = text.removesuffix(".").removesuffix("**").removeprefix("**")
    elif text.startswith("**") and text.count("**") == 1:
        text = text.removeprefix("**")
    return (text.strip("`") if text.startswith("`") and text.endswith("`") else text).strip()


def stated_confidence(reply: str) -> float | None:
    """Return the last confidence that a reply states, such as `Confidence: 80%`, as a number from 0 to 1."""
    found = _CONFIDENCE.findall(without_reasoning(reply))
    return float(found[-1]) / 100 if found and float(found[-1]) <= 100 else None
