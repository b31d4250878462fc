"""A new environment: tasks, a set-up, a tool and a grader. It can be forked with no further code."""

import gymnasium as gym

from infotree import Task, ToolEnv, tool, tool_call


class CounterEnv(ToolEnv):
    def load_tasks(self) -> list[Task]:
        return [Task(id=str(goal), prompt=f"Bring the counter to {goal}.", answer=goal) for goal in (3, 10, 42)]

    def setup(self, task: Task) -> None:
        self.count = int(self.np_random.integers(100))

    @tool
    def add(self, n: int) -> str:
        """Add to the counter and show it.

        Args:
            n: How much to add. It may be negative.
        """
        self.count += n
        return str(self.count)

    def grade(self, task: Task, answer: str) -> bool:
        return self.count == task.answer


gym.register("Counter-v0", CounterEnv)

if __name__ == "__main__":
    with gym.make("Counter-v0", max_tool_calls=3) as env:
        prompt, info = env.reset(seed=0, options={"task_id": "42"})
        print(prompt)
        print("Tools:", info["tools"])

        mistake, *_ = env.step(tool_call("add", n="many"))  # the model's mistakes come back as observations
        print(mistake)
        count, *_ = env.step(tool_call("add", n=0))
        count, *_ = env.step(tool_call("add", n=42 - int(count)))
        print("Counter:", count)

        _, reward, *_ = env.step("Done.")  # a turn without a call is the final answer
        print("Reward:", reward)
