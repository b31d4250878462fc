"""Paths and limits that the host and the guest share. Unlike the rest of the guest, this imports on any system."""

USER = 61000  # the user id in a container; it owns nothing in any usual image
ROOT = "/sandbox"  # the only writable folder in a container
MOST_FIGURES = 8  # per call


def most_files(disk: int) -> int:
    """Return how many files a sandbox may have, given its disk limit in bytes."""
    return max(disk >> 14, 256)


def figure_path(folder: str, number: int) -> str:
    return f"{folder}/.figure-{number}.png"
