"""Finds the earlier call that each call of an episode continues, however the program interleaves its conversations."""

from dataclasses import replace

from infotree.envs.messages import Message, as_text
from infotree.envs.programs.calls import Answer, ModelCall, assistant_message, name_with


class History:
    """The conversations of one episode so far."""

    def __init__(self) -> None:
        self.answers: list[Answer] = []
        self._ends: dict[bytes, int] = {}  # the number of the call whose reply ends a conversation, by its digest
        self._seen: dict[bytes, Message] = {}  # the last message of each conversation so far, by its digest

    def place(self, call: ModelCall) -> tuple[ModelCall, str]:
        """Return the call with its place among the earlier ones, and the text of its messages that are new."""
        names = call.prefix_names()
        lengths = range(len(call.messages), 0, -1)
        inherited = next((length for length in lengths if names[length] in self._ends), 0)
        known = next((length for length in lengths if names[length] in self._seen), 0)
        new = call.messages[max(known, inherited) :] or call.messages[-1:]
        is_from_tools = inherited and all(message["role"] == "tool" for message in new)
        text = "\n\n".join(message["content"] for message in new) if is_from_tools else as_text(new)
        # Each request repeats the whole conversation, so calls share the messages that they have in common.
        messages = tuple(map(self._shared, names[1:], call.messages))
        continues = self._ends[names[inherited]] if inherited else None
        return replace(
            call, messages=messages, continues=continues, inherited=inherited, conversation_name=names[-1]
        ), text

    def add(self, answer: Answer) -> None:
        if answer.is_whole:
            message, before = assistant_message(answer.reply), answer.call.conversation_name
            self._ends[name_with(before, message)] = len(self.answers)
            if answer.reply.calls:  # some clients drop the words that come with calls
                self._ends[name_with(before, message | {"content": ""})] = len(self.answers)
        self.answers.append(answer)

    def _shared(self, name: bytes, message: Message) -> Message:
        earlier = self._seen.setdefault(name, message)
        return earlier if earlier == message else message
