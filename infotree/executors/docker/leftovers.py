"""Removes the containers and snapshot images whose owning process has died."""

from dataclasses import dataclass
from typing import Any

from infotree.executors import owners
from infotree.executors.docker.engine import OWNER_LABEL, Engine, failures, remove_container


@dataclass
class Sweep:
    """Counts of the containers and images that a cleanup removed or kept."""

    containers: int = 0
    images: int = 0
    in_use: int = 0  # dead owners' images that something else is built on
    elsewhere: int = 0  # their owners cannot be seen from here, and may be alive


def remove(engine: Engine) -> Sweep:
    api, sweep = engine.api, Sweep()
    from docker.errors import APIError

    def dead(items: list[dict[str, Any]]) -> list[dict[str, Any]]:
        states = [owners.state(item["Labels"][OWNER_LABEL]) for item in items]
        sweep.elsewhere += states.count("unknown")
        return [item for item, state in zip(items, states, strict=True) if state == "dead"]

    with failures("remove leftovers"):
        for container in dead(api.containers(all=True, filters={"label": OWNER_LABEL})):
            sweep.containers += remove_container(api, container["Id"])
        images = dead(list(filter(_is_ours, api.images(all=True, filters={"label": OWNER_LABEL}))))
        parents = {image["Id"]: image.get("ParentId") for image in images}
        for image in sorted(images, key=lambda image: -_depth(image["Id"], parents)):
            try:
                api.remove_image(image["Id"], noprune=True)  # pruning would take untagged parents, whoever owns them
                sweep.images += 1
            except APIError as error:
                if error.status_code not in (404, 409):
                    raise
                sweep.in_use += error.status_code == 409
    return sweep


def _is_ours(image: dict[str, Any]) -> bool:
    """Return whether an image is untagged, as snapshots are.

    The label is not enough: it is also on a snapshot that a user tags, and on a user's commit of our container.
    """
    return set(image.get("RepoTags") or []) <= {"<none>:<none>"}


def _depth(key: str | None, parents: dict[str, Any]) -> int:
    depth = 0
    while key in parents:
        key, depth = parents[key], depth + 1
    return depth
