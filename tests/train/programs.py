"""The toy counter of `toys.py` as agent programs."""

import json

from openai import OpenAI

from tests.train import toys

COUNTER = toys.CounterEnv()
ROWS = [{"id": task.id, "question": task.prompt} for task in COUNTER.tasks]
TOOLS = COUNTER.reset()[1]["tools"]
_CLIENT = OpenAI(base_url="http://127.0.0.1/", api_key="none", max_retries=0)


def client_of(endpoint, **options):
    """Share one connection pool, as a new client is slow to make."""
    return _CLIENT.with_options(base_url=endpoint.base_url, api_key=endpoint.api_key, **options)


def arguments(program, rows=ROWS):
    return {"agent": program, "train_dataset": rows}


def counter(task, endpoint, keep=None, stream=False):
    """Play as `CounterEnv` does. With `keep`, the history is cut to the last so many messages."""
    completions, count, calls = client_of(endpoint).chat.completions, 0, 0
    question, history = {"role": "user", "content": task["question"]}, []
    while True:
        request = {"model": endpoint.model, "messages": [question, *history], "tools": TOOLS}
        if stream:
            with completions.stream(**request | {"tools": list(map(_strict, TOOLS))}) as events:
                message = events.get_final_completion().choices[0].message
        else:
            message = completions.create(**request).choices[0].message
        if not message.tool_calls:
            return (count + message.content.count("a")) % 2 == 0
        if (calls := calls + len(message.tool_calls)) > COUNTER.max_tool_calls:
            return False
        history.append(message.model_dump())
        for call in message.tool_calls:
            count += json.loads(call.function.arguments)["n"]
            history.append({"role": "tool", "tool_call_id": call.id, "content": str(count % 4)})
        history = [{"role": "user", "content": each["content"]} for each in history[-keep:]] if keep else history


def streaming(task, endpoint):
    return counter(task, endpoint, stream=True)


def forgetful(task, endpoint):
    return counter(task, endpoint, keep=1)


def _strict(tool):
    return tool | {"function": tool["function"] | {"strict": True}}
