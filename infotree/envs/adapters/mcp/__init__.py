"""`InfoTree/MCP-v0`: your own tasks, solved with the tools of an MCP server."""

from infotree.envs.adapters.mcp.env import MCPEnv

__all__ = ["MCPEnv"]
