"""Storing the contexts along an episode in memory that grows with its length, and not with the square of that."""

from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

from infotree.agents.loop import Context

_WORTH_SHARING = 64  # items of a tuple


@dataclass(frozen=True, eq=False, repr=False)
class SavedContext:
    """A context whose `continued` fields hold only what they add to those of an `earlier` one."""

    own: Context
    earlier: "SavedContext | None" = None
    continued: tuple[str, ...] = ()

    def followed_by(self, whole: Context, later: Context, is_next: bool) -> "SavedContext":
        """Save a later context of the same episode. `whole` is this one, which the caller still has.

        If `later` `is_next`, its own `rewrite` is the only one between them. Without that, its ids start with ours,
        which spares a pass over all of them in every turn.
        """
        added: dict[str, Any] = {}
        for name, before in vars(whole).items():
            if type(before) is tuple and len(before) > _WORTH_SHARING:
                after = getattr(later, name, None)
                is_appended = name == "ids" and is_next and later.rewrite is None
                start = len(before) - _WORTH_SHARING if is_appended else 0
                if type(after) is tuple and after[start : len(before)] == before[start:]:
                    added[name] = after[len(before) :]
        return SavedContext(replace(later, **added), self, tuple(added)) if added else SavedContext(later)

    def whole(self) -> Context:
        return replace(self.own, **{name: self._joined(name) for name in self.continued}) if self.earlier else self.own

    def _joined(self, name: str) -> Any:
        saved, parts = self, [getattr(self.own, name)]
        while saved.earlier and name in saved.continued:
            saved = saved.earlier
            parts.append(getattr(saved.own, name))
        return tuple(chain.from_iterable(reversed(parts)))
