"""Your own agent on GAIA: any model with tool calls, at the endpoint in OPENAI_BASE_URL with the key in OPENAI_API_KEY.

python examples/gaia_agent.py --model MODEL --level 1      # prints the score
python examples/gaia_agent.py --model MODEL --split test   # writes the leaderboard's file
"""

import argparse
import json
from collections import defaultdict

import gymnasium as gym
from openai import OpenAI


def play(env: gym.Env, index: int, client: OpenAI, model: str) -> tuple[str, float]:
    """Play one task, and return its last turn and its reward."""
    prompt, info = env.reset(options={"index": index})
    messages: list = [{"role": "user", "content": prompt}]
    while True:
        message = client.chat.completions.create(model=model, messages=messages, tools=info["tools"]).choices[0].message
        calls = message.tool_calls or []
        # The arguments are passed on unparsed, so that the model is told when they are not valid JSON.
        bodies = [json.dumps({"name": call.function.name, "arguments": call.function.arguments}) for call in calls]
        turn = "".join(f"<tool_call>{body}</tool_call>" for body in bodies) or message.content or ""
        observation, reward, terminated, truncated, info = env.step(turn)
        if terminated or truncated:
            return turn, float(reward)
        messages.append(message)
        if not calls:  # the model wrote its call as text
            messages.append({"role": "user", "content": observation})
        for call, result in zip(calls, info["tool_results"], strict=False):
            messages.append({"role": "tool", "tool_call_id": call.id, "content": result["output"]})


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--model", required=True)
parser.add_argument("--data", help="a copy of GAIA, or your own questions; without it, the hub's")
parser.add_argument("--split", help="validation or test")
parser.add_argument("--level", type=int)
args = parser.parse_args()

with (
    OpenAI() as client,
    gym.make("infotree:InfoTree/GAIA-v0", data=args.data, split=args.split, level=args.level) as env,
):
    gaia = env.unwrapped
    final_turns, wins = {}, defaultdict(list)
    for index, task in enumerate(gaia.tasks):
        final_turns[task.id], reward = play(env, index, client, args.model)
        wins[str(task.metadata.get("level"))].append(reward > 0)
        print(f"{task.id}: {reward:+.0f}")
    if gaia.has_rewards:
        for level, results in sorted(wins.items()):
            print(f"Level {level}: {sum(results)} of {len(results)}")
    else:
        gaia.write_submission("submission.jsonl", final_turns)
        print("Wrote submission.jsonl")
