"""The interface of a search back end."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self


@dataclass(frozen=True)
class Hit:
    """One search result: a page's title, its URL and an excerpt of its text."""

    title: str
    url: str
    text: str


class SearchBackend(ABC):
    """The base class of search back ends. Forks share one instance, so it must be thread-safe."""

    @abstractmethod
    def search(self, query: str, count: int) -> list[Hit]:
        """Return up to `count` results, best first. Raise, rather than return none, if the search did not work."""

    def check(self) -> None:  # noqa: B027 (optional)
        """Raise `InfrastructureError`, with the remedy, if searching cannot work."""

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self  # Gymnasium copies an environment's arguments
