"""The pictures that a call draws, as a notebook would show them. They are left in files for the host to read."""

import builtins
import sys
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from io import BytesIO
from typing import Any

from .layout import MOST_FIGURES, figure_path

globals()["__builtins__"] = dict(vars(builtins))

_PYPLOT = "matplotlib.pyplot"


class Figures:
    """A collector of a call's figures. It is also an import hook, which replaces `show` when pyplot is imported."""

    def __init__(self) -> None:
        self.folder, self.count = "", 0
        sys.meta_path.insert(0, self)
        if _PYPLOT in sys.modules:
            self._adopt(sys.modules[_PYPLOT])

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != _PYPLOT or not (spec := PathFinder.find_spec(name, path)) or not spec.loader:
            return None
        load = spec.loader.exec_module

        def load_and_adopt(module: Any) -> None:
            load(module)
            self._adopt(module)

        vars(spec.loader)["exec_module"] = load_and_adopt
        return spec

    def echo(self, value: Any) -> bool:
        """Save the value of a call's last expression if it is a PIL image, and return whether it was."""
        module = sys.modules.get("PIL.Image")
        if not (module and isinstance(value, module.Image)):
            return False
        self._add(value._repr_png_() or b"")
        return True

    def show_changed(self) -> None:
        """Save the changed figures at a call's end. They stay open, so that the next call can extend or save them."""
        with suppress(Exception):  # the code gets any drawing error when it shows or saves the figure itself
            if _PYPLOT in sys.modules:
                self._show(changed_only=True)

    def _adopt(self, pyplot: Any) -> None:
        def show(*_: Any, **__: Any) -> None:
            self._show(changed_only=False)
            pyplot.close("all")

        pyplot.show = show

    def _show(self, changed_only: bool) -> None:
        managers = sys.modules["matplotlib._pylab_helpers"].Gcf.get_all_fig_managers()
        for figure in (each.canvas.figure for each in sorted(managers, key=lambda each: each.num)):
            if figure.axes and (figure.stale or not changed_only) and self.count < MOST_FIGURES:
                figure.savefig(file := BytesIO(), format="png")
                self._add(file.getvalue())
            figure.stale = False  # Matplotlib sets it again at any change

    def _add(self, data: bytes) -> None:
        if self.count < MOST_FIGURES:
            with open(figure_path(self.folder, self.count), "wb") as file:
                file.write(data)
            self.count += 1
