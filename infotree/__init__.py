"""Reinforcement learning on rollout trees for tool-using agents. Importing this registers the Gymnasium ids."""

import gymnasium

from infotree.envs.base import Task, ToolEnv
from infotree.envs.calls import tool_call
from infotree.envs.schema import tool

__all__ = ["Task", "ToolEnv", "tool", "tool_call"]

gymnasium.register("InfoTree/AIME-v0", "infotree.envs.aime:AIMEEnv")
gymnasium.register("InfoTree/MATH500-v0", "infotree.envs.math500:MATH500Env")
gymnasium.register("InfoTree/OlympiadBench-v0", "infotree.envs.olympiadbench:OlympiadBenchEnv")
gymnasium.register("InfoTree/Math-v0", "infotree.envs.math:MathEnv")
gymnasium.register("InfoTree/Practice-v0", "infotree.envs.practice:PracticeEnv")
gymnasium.register("InfoTree/APPS-v0", "infotree.envs.apps:APPSEnv")
gymnasium.register("InfoTree/AgentBenchOS-v0", "infotree.envs.agentbench:AgentBenchOSEnv")
gymnasium.register("InfoTree/USAMO-v0", "infotree.envs.usamo:USAMOEnv")
gymnasium.register("InfoTree/GAIA-v0", "infotree.envs.gaia:GAIAEnv")
gymnasium.register("InfoTree/HLE-v0", "infotree.envs.hle:HLEEnv")
gymnasium.register("InfoTree/BrowseComp-v0", "infotree.envs.browsecomp:BrowseCompEnv")
gymnasium.register("InfoTree/SearchQA-v0", "infotree.envs.searchqa:SearchQAEnv")
