"""Policies, chat formats and the agent loop."""

from typing import TYPE_CHECKING, Any

from infotree.agents.chat import ChatFormat
from infotree.agents.loop import Agent, Turn
from infotree.agents.policy import Completion, Policy, Request
from infotree.agents.server_agent import ServerAgent
from infotree.agents.vllm_policy import VLLMPolicy
from infotree.agents.vllm_server import VLLMServerPolicy
from infotree.errors import require

if TYPE_CHECKING:
    from infotree.agents.transformers_policy import TransformersPolicy

__all__ = [
    "Agent",
    "ChatFormat",
    "Completion",
    "Policy",
    "Request",
    "ServerAgent",
    "TransformersPolicy",
    "Turn",
    "VLLMPolicy",
    "VLLMServerPolicy",
]


def __getattr__(name: str) -> Any:
    if name == "TransformersPolicy":  # it needs torch, which is an extra
        require("train", "torch", "transformers")
        from infotree.agents.transformers_policy import TransformersPolicy

        return TransformersPolicy
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
