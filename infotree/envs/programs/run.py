"""One run of a program, on a thread of its own, with the calls that it has made and that wait for an answer."""

import inspect
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from infotree.envs import awaiting
from infotree.envs.host import threads
from infotree.envs.programs.calls import Answer, ModelCall, RequestError
from infotree.envs.programs.history import History
from infotree.envs.programs.server import Endpoint, EndpointServer
from infotree.errors import ForkError, ProgramError

_PATIENCE = 2.0  # seconds that a replay waits for the recorded one among parallel calls
_MOST_REFUSALS = 20  # after its episode has ended; a program that keeps calling is then interrupted
_CLEAN_UP = 1.0  # seconds that a stopped program gets for its `finally` blocks, before the search goes on beside it


@dataclass
class Program:
    """The user's function, and what all its runs share."""

    function: Callable[[dict[str, Any], Endpoint], Any]
    server: EndpointServer = field(default_factory=EndpointServer)
    makes_parallel_calls: bool = False
    has_warned_of_settings: bool = False

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)


@dataclass(eq=False)
class _Asked:
    """A call, with a future for the request that made it and for each retry of that request."""

    call: ModelCall
    requests: list[Future[tuple[Answer, int]]] = field(default_factory=list)
    served: tuple[Answer, int] | None = None  # the answer, and its number in the episode

    @property
    def is_abandoned(self) -> bool:
        return all(request.cancelled() for request in self.requests)


class ProgramRun:
    """Starts the program at once. The server's thread submits its calls, and the episode's thread answers them.

    Attributes:
        result: What the program returned, once `next_call` has given None.
        refusal: Why the endpoint last refused one of its requests.
    """

    def __init__(self, program: Program, task: dict[str, Any], timeout: float) -> None:
        self._program, self._timeout, self._history = program, timeout, History()
        self._changed = threading.Condition()
        self._asked: list[_Asked] = []
        self._has_ended = self._is_stopped = False
        self._late_requests = 0
        self._awaited: Any = None  # an async program's coroutine
        self._awaiting: Future[Any] | None = None
        self._error: BaseException | None = None
        self.result: Any = None
        self.refusal = ""
        endpoint = program.server.open(self)
        self._thread = threading.Thread(target=self._run, args=[task, endpoint], name="infotree-program", daemon=True)
        self._thread.start()

    @property
    def answers(self) -> Sequence[Answer]:
        return self._history.answers

    def check_live(self) -> None:
        if self._has_ended or self._is_stopped:
            self._late_requests += 1
            if self._late_requests > _MOST_REFUSALS:
                threads.interrupt(self._thread)
            raise RequestError.wrong_key()

    def note_refusal(self, error: RequestError) -> None:
        self.refusal = self.refusal if error.status == 401 else str(error)

    def submit(self, call: ModelCall, is_retry: bool) -> Future[tuple[Answer, int]]:
        """Queue a call, and return the future of its answer. A retry shares the answer of the call that it repeats."""
        request, name = Future[tuple[Answer, int]](), call.name
        with self._changed:
            self.check_live()
            equal = [each for each in self._asked if each.call.name == name]
            repeated = [each for each in equal if each.is_abandoned] or (equal[-1:] if is_retry else [])
            if not repeated:
                self._program.makes_parallel_calls |= bool(self._waiting())
                self._asked.append(_Asked(call))
            asked = (repeated or self._asked[-1:])[0]
            asked.requests.append(request)
            if asked.served:
                request.set_result(asked.served)
            self._changed.notify_all()
        return request

    def next_call(self) -> tuple[ModelCall, str] | None:
        """Wait for a call, and return it with the text that is new in it. Return None once the program has returned.

        Raises:
            ProgramError: The program raised an exception, or did neither of these in time.
        """
        with self._changed:
            waiting = self._wait_for(self._waiting)
            if not self._has_ended:
                return self._history.place(waiting[0].call)
        if self._error is not None:
            raise ProgramError(f"{self._program.name} raised {self._described(self._error)}") from self._error
        return None

    def answer(self, answer: Answer) -> None:
        """Give the answer to the call that it is for. In a replay, first wait for the program to make that call again.

        Raises:
            ForkError: The program does not make that call.
        """

        def wanted() -> list[_Asked]:
            return [each for each in self._asked if not each.served and each.call.name == answer.call.name]

        with self._changed:
            self._wait_for(lambda: wanted() or self._waiting())
            patience = _PATIENCE if self._program.makes_parallel_calls else 0
            self._changed.wait_for(lambda: wanted() or self._has_ended, patience)
            if not (found := wanted()):
                others = [] if self._has_ended else self._waiting()
                difference = others[0].call.difference_from(answer.call) if others else "the program ended without it"
                raise ForkError(f"A replay differs from its source at call {len(self.answers) + 1}: {difference}.")
            asked = found[0]
            asked.call, asked.served = answer.call, (answer, len(self.answers))
            self._history.add(answer)
            for request in asked.requests:
                with suppress(InvalidStateError):  # its client has hung up
                    request.set_result(asked.served)

    def stop(self) -> None:
        """End the run. The program's waiting and later requests are refused, and an async program is cancelled."""
        with self._changed:
            self._is_stopped, was_waiting = True, bool(self._waiting())
            if self._awaiting:
                self._awaiting.cancel()
            for request in (request for asked in self._asked for request in asked.requests):
                with suppress(InvalidStateError):
                    request.set_exception(RequestError.wrong_key())
            self._changed.notify_all()
        if was_waiting:
            self._thread.join(_CLEAN_UP)

    def _run(self, task: dict[str, Any], endpoint: Endpoint) -> None:
        try:
            self.result = self._program.function(task, endpoint)
            if inspect.isawaitable(self.result):
                with self._changed:
                    self._awaited, self._awaiting = self.result, awaiting.scheduled(self.result)
                    if self._is_stopped:
                        self._awaiting.cancel()
                self.result, self._error = self._awaiting.result()
        except BaseException as error:  # even `sys.exit` is a failure of this one episode
            self._error = error
        finally:
            self._program.server.forget(endpoint)
            with self._changed:
                self._has_ended = True
                self._changed.notify_all()

    def _waiting(self) -> list[_Asked]:
        return [each for each in self._asked if not (each.served or each.is_abandoned)]

    def _wait_for(self, calls: Callable[[], list[_Asked]]) -> list[_Asked]:
        """Wait, with the lock held, until there are such calls or the program has ended."""
        deadline = time.monotonic() + self._timeout
        while not ((found := calls()) or self._has_ended):
            if self._is_stopped:
                raise ProgramError(f"{self._program.name} was stopped.")
            if not self._changed.wait(deadline - time.monotonic()):
                stack = threads.stack_of(self._awaited or self._thread)
                threads.interrupt(self._thread)
                raise ProgramError(
                    f"{self._program.name} neither called its endpoint nor returned within step_timeout "
                    f"({self._timeout:g} s). It was at:\n{stack}"
                )
        return found

    def _described(self, error: BaseException) -> str:
        """Return the error with the last line of the program's own file that it passed, or else its very last."""
        frames = traceback.extract_tb(error.__traceback__)
        code = getattr(self._program.function, "__code__", None)
        own = [frame for frame in frames if code and frame.filename == code.co_filename] or frames
        place = f" at {own[-1].filename}:{own[-1].lineno}" if own else ""
        return f"{type(error).__name__}{place}: {error!s:.500}"
