"""Reinforcement learning on rollout trees for tool-using agents. Importing this registers the Gymnasium ids."""

import gymnasium

from infotree.envs.base import ToolEnv
from infotree.envs.calls import tool_call
from infotree.envs.rewards import ToolResult
from infotree.envs.schema import tool
from infotree.envs.task_env import Task

__all__ = ["Task", "ToolEnv", "ToolResult", "tool", "tool_call"]

gymnasium.register("InfoTree/AIME-v0", "infotree.envs.benchmarks.aime:AIMEEnv")
gymnasium.register("InfoTree/MATH500-v0", "infotree.envs.benchmarks.math500:MATH500Env")
gymnasium.register("InfoTree/OlympiadBench-v0", "infotree.envs.benchmarks.olympiadbench:OlympiadBenchEnv")
gymnasium.register("InfoTree/Math-v0", "infotree.envs.benchmarks.math:MathEnv")
gymnasium.register("InfoTree/Practice-v0", "infotree.envs.benchmarks.practice:PracticeEnv")
gymnasium.register("InfoTree/APPS-v0", "infotree.envs.benchmarks.apps.env:APPSEnv")
gymnasium.register("InfoTree/Repo-v0", "infotree.envs.benchmarks.repo.env:RepoEnv")
gymnasium.register("InfoTree/AgentBenchOS-v0", "infotree.envs.benchmarks.agentbench:AgentBenchOSEnv")
gymnasium.register("InfoTree/USAMO-v0", "infotree.envs.benchmarks.usamo:USAMOEnv")
gymnasium.register("InfoTree/GAIA-v0", "infotree.envs.benchmarks.gaia.env:GAIAEnv")
gymnasium.register("InfoTree/HLE-v0", "infotree.envs.benchmarks.hle:HLEEnv")
gymnasium.register("InfoTree/BrowseComp-v0", "infotree.envs.benchmarks.browsecomp:BrowseCompEnv")
gymnasium.register("InfoTree/SearchQA-v0", "infotree.envs.benchmarks.searchqa:SearchQAEnv")

gymnasium.register("InfoTree/TextArena-v0", "infotree.envs.adapters.textarena:TextArenaEnv")
gymnasium.register("InfoTree/ReasoningGym-v0", "infotree.envs.adapters.reasoning_gym:ReasoningGymEnv")
gymnasium.register("InfoTree/MCP-v0", "infotree.envs.adapters.mcp:MCPEnv")
gymnasium.register("InfoTree/OpenEnv-v0", "infotree.envs.adapters.openenv:OpenEnvEnv")
gymnasium.register("InfoTree/Harbor-v0", "infotree.envs.adapters.harbor:HarborEnv")
