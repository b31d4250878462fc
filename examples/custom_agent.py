"""Your own agent on an InfoTree environment. It needs only Gymnasium's `reset` and `step`.

This one follows a few rules, so that it runs with no download. Put a call to your model in `act`.
"""

import re

import gymnasium as gym

import infotree

PROBLEMS = [
    {"problem": "What is 2 ** 20 - 1?", "answer": "1048575"},
    {"problem": "What is 123456 * 789?", "answer": "97406784"},
    {"problem": "What is the smallest prime above 100?", "answer": "101"},  # beyond this agent's rules
]


def act(messages: list[dict[str, str]], tools: list[dict]) -> str:
    """The next assistant turn. `tools` holds the JSON schemas that a model's prompt would list."""
    last = messages[-1]
    if last["role"] == "user":
        expression = last["content"].partition("What is ")[2].partition("?")[0]
        return infotree.tool_call("python", code=f"print({expression})")
    if re.fullmatch(r"-?\d+", last["content"]):
        return f"The answer is \\boxed{{{last['content']}}}."  # a turn without a call is the final answer
    return "I do not know."  # the code failed, and the observation says why


with gym.make("InfoTree/Math-v0", data=PROBLEMS, max_tool_calls=3) as env:
    for index in range(len(env.unwrapped.tasks)):
        prompt, info = env.reset(options={"index": index})
        messages = [{"role": "user", "content": prompt}]
        done = False
        while not done:
            turn = act(messages, info["tools"])
            observation, reward, terminated, truncated, info = env.step(turn)
            messages += [{"role": "assistant", "content": turn}, {"role": "tool", "content": observation}]
            done = terminated or truncated
        print(f"{turn} Reward: {reward:+.0f}")
