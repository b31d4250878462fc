"""The template in `sandboxes/`, which is built in the user's team on first use."""

import hashlib
import logging
import threading

from infotree.executors import recipes
from infotree.executors.e2b.fleet import Fleet, Lease
from infotree.executors.e2b.service import ServiceError

_SIZE = {"cpu_count": 2, "memory_mb": 4096}  # room for the default `Limits`


class DefaultTemplate:
    """The default E2B template. Its name includes a hash of its Dockerfile, so an edit causes a new build."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet, self._recipe = fleet, (recipes.FOLDER / "e2b.Dockerfile").read_text()
        self._name = f"infotree-{hashlib.sha256(f'{self._recipe}{_SIZE}'.encode()).hexdigest()[:16]}"
        self._lock, self._built = threading.Lock(), False

    def create(self) -> Lease:
        # Try the template instead of looking up its name, which exists even before a build has succeeded.
        try:
            return self._fleet.create(self._name)
        except ServiceError as error:
            if error.status != 404:
                raise
        with self._lock:
            if not self._built:
                self._build()
                self._built = True
        return self._fleet.create(self._name)

    def _build(self) -> None:
        logging.getLogger(__name__).warning("Building the E2B template %s. Later runs will reuse it.", self._name)
        service = self._fleet.service
        api = service.sdk.Template
        steps = api().from_dockerfile(self._recipe)
        service.call("build its template", lambda: api.build(steps, self._name, **_SIZE, **service.options))
