"""The environment interface: `ToolEnv`, tasks, tools, calls and state copying. Subpackages hold the rest."""

from infotree import moved

moved.keep_old_names(__name__)
