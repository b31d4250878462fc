"""What an agent tells of its sampling settings and of its model's weights."""

import os
from numbers import Real
from typing import Any
from urllib.parse import urlsplit

from infotree.agents import ChatFormat, ServerAgent, VLLMPolicy, VLLMServerPolicy
from infotree.evaluation.digests import digest
from infotree.evaluation.fingerprints import arguments_of, as_fingerprint, weights_fingerprint

_VALUES_READ = 1024  # of each tensor in memory


def agent_fingerprint(agent: Any) -> dict[str, Any]:
    """Return the agent's arguments that can change a result. Its lists and dicts may be its state, and are left out."""
    chat = getattr(agent, "chat", None)
    found = (arguments_of(chat) if chat is not None else {}) | arguments_of(agent)
    found = {name: value for name, value in found.items() if value is None or isinstance(value, str | Real)}
    if isinstance(agent, ServerAgent):
        found["request_options"] = agent._options
    if isinstance(chat, ChatFormat):
        found["template_kwargs"] = chat._template._kwargs
    return as_fingerprint(found)


def model_fingerprint(agent: Any, loaded_from: str | None = None) -> dict[str, str]:
    """Return what is known of the agent's model. `loaded_from` names the files, if it has not changed since."""
    policy, found = getattr(agent, "policy", None), {}
    if isinstance(agent, ServerAgent):
        found = _served(str(agent._client.base_url), agent._model_root())
    elif isinstance(policy, VLLMServerPolicy):
        found = _served(policy.base_url, policy._model_root)
    elif isinstance(policy, VLLMPolicy):
        config = policy.llm.llm_engine.model_config
        found = {"weights": weights_fingerprint(loaded_from or config.model, config.revision)}
    elif loaded_from:
        found = {"weights": weights_fingerprint(loaded_from)}
    elif hasattr(model := getattr(policy, "model", None), "named_parameters"):
        found = {"weights": _digest_in_memory(model)}
    return {name: value for name, value in found.items() if value}


def _served(base_url: str, root: str | None) -> dict[str, str | None]:
    """Use the folder or hub id that a server says it loaded. If the server runs here, that folder can be read."""
    if root and urlsplit(base_url).hostname in ("localhost", "127.0.0.1", "::1") and os.path.isdir(root):
        return {"weights": weights_fingerprint(root)}
    return {"served_model": root}


def _digest_in_memory(model: Any) -> str:
    """Sample every tensor, since a program may have trained the model after loading it."""
    flat = (weight.detach().reshape(-1) for _, weight in model.named_parameters() if not weight.is_meta)
    return digest(each[:: len(each) // _VALUES_READ + 1].float().cpu().numpy().tobytes() for each in flat)
