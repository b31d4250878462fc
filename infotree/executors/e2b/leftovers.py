"""Labels each sandbox and snapshot with its owning process, so that a dead run's leftovers can be removed."""

import os
import re
from functools import partial
from typing import Any

from infotree.executors import owners
from infotree.executors.e2b.service import Service

LABEL = "infotree-owner"  # the key in a sandbox's metadata; a snapshot's name starts with its owner
_OWNER = re.compile("(?:^|/)infotree-" + owners.PATTERN.replace(r"\.", "-") + "-")


def new_owner() -> str:
    return f"infotree-{owners.current().replace('.', '-')}-{os.urandom(3).hex()}"


def find_sandboxes(service: Service, owner: str | None = None) -> list[Any]:
    query = service.sdk.SandboxQuery(metadata={LABEL: owner}) if owner else None
    return service.call("list sandboxes", lambda: _all(service.sdk.Sandbox.list(query, **service.options)))


def find_snapshots(service: Service, owner: str = "") -> list[Any]:
    found = service.call("list snapshots", lambda: _all(service.sdk.Sandbox.list_snapshots(**service.options)))
    return [each for each in found if any(owner in name for name in each.names)]


def remove(service: Service) -> list[str]:
    """Remove what dead processes of this host left, and return the ids."""
    api, options = service.sdk.Sandbox, service.options
    removed = []
    for each in find_sandboxes(service):
        if _is_dead(each.metadata.get(LABEL, "")):
            service.call("kill a sandbox", partial(api.kill, each.sandbox_id, **options))
            removed.append(each.sandbox_id)
    for each in find_snapshots(service):
        if any(map(_is_dead, each.names)):
            service.call("delete a snapshot", partial(api.delete_snapshot, each.snapshot_id, **options))
            removed.append(each.snapshot_id)
    return removed


def _all(pages: Any) -> list[Any]:
    items = []
    while pages.has_next:
        items += pages.next_items()
    return items


def _is_dead(name: str) -> bool:
    match = _OWNER.search(name)
    return match is not None and owners.state(".".join(match.groups())) == "dead"
