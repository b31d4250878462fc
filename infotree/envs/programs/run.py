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

from infotree.envs import awaiting, optional
from infotree.envs.programs.calls import Answer, ModelCall, RequestError
from infotree.envs.programs.history import History
from infotree.envs.programs.server import Attempt, Endpoint, EndpointServer
from infotree.errors import ForkError, ProgramError
from infotree.executors.waiting import allow, delegated, threads

_PATIENCE = 2.0  # seconds that a replay waits for the recorded one among parallel calls
_MOST_LATE_REQUESTS = 20  # a program that makes more after its episode has ended is interrupted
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
    has_timed_out: bool = False  # whether the client's own timeout ended the last request

    def add(self, request: Future[tuple[Answer, int]], timeout: float) -> None:
        """Let the request share this call's answer. Its client hangs up after `timeout` seconds."""
        late = time.monotonic() + timeout / 2  # the client's clock started before ours

        def note_end(_: object) -> None:
            self.has_timed_out = request.cancelled() and time.monotonic() > late

        request.add_done_callback(note_end)
        self.requests.append(request)
        if self.served:
            request.set_result(self.served)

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
        self._is_refusal_last = False  # whether the program has made no good request since `refusal`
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
        """Raise a `RequestError` if the episode is over."""
        if self._has_ended or self._is_stopped:
            self._late_requests += 1
            if self._late_requests > _MOST_LATE_REQUESTS:
                threads.interrupt(self._thread)
            raise RequestError.wrong_key()

    def note_refusal(self, error: RequestError) -> None:
        """Remember an error that the program was sent, since it may swallow that."""
        if error.status != 401:
            # A request that is too large may be the model's doing, so the program decides what that is worth.
            self.refusal, self._is_refusal_last = str(error), error.status != 413

    def check_result(self) -> None:
        """Raise a `ProgramError` if what the program returned may be due to the endpoint, and not to the model."""
        name = self._program.name
        if self._is_refusal_last:
            raise ProgramError(f"{name} returned right after its endpoint refused a request: {self.refusal}")
        # A program with parallel calls may also give one up because another has answered first.
        is_serial = not self._program.makes_parallel_calls
        if any(each.is_abandoned and (is_serial or each.has_timed_out) for each in self._asked):
            raise ProgramError(
                f"{name} stopped waiting for a reply, so its result depends on the sampler's speed. "
                "Raise the timeout of its client."
            )
        if self.refusal:
            optional.warn_once(f"{name} went on after its endpoint refused a request: {self.refusal}")

    def submit(self, call: ModelCall, attempt: Attempt) -> Future[tuple[Answer, int]]:
        """Queue a call, and return the future of its answer. A retry shares the answer of the call that it repeats."""
        request, name = Future[tuple[Answer, int]](), call.name
        with self._changed:
            self.check_live()
            self._is_refusal_last = False
            if attempt.is_blocking and getattr(self._awaited, "cr_running", False):
                optional.warn_once(
                    f"{self._program.name} is async, but calls its endpoint with a blocking client. That holds up all "
                    "other episodes, and with full_determinism the run hangs. Use AsyncOpenAI, or a plain `def`."
                )
            equal = [each for each in self._asked if each.call.name == name]
            repeated = [each for each in equal if each.is_abandoned] or (equal[-1:] if attempt.is_retry else [])
            if not repeated:
                self._program.makes_parallel_calls |= bool(self._waiting())
                self._asked.append(_Asked(call))
            (repeated[0] if repeated else self._asked[-1]).add(request, attempt.timeout)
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
        """Give the answer to the call that it is for, after waiting for that call as `expect` does."""
        with self._changed:
            asked = self.expect(answer.call)
            asked.call, asked.served = answer.call, (answer, len(self.answers))
            self._history.add(answer)
            for request in asked.requests:
                with suppress(InvalidStateError):  # its client has hung up
                    request.set_result(asked.served)

    def expect(self, call: ModelCall) -> _Asked:
        """Return the program's unanswered call that is equal to this one. In a replay, wait for it to be made again.

        Raises:
            ForkError: The program does not make that call.
        """

        def wanted() -> list[_Asked]:
            equal = [each for each in self._asked if not each.served and each.call.name == call.name]
            return sorted(equal, key=lambda each: each.is_abandoned)

        with self._changed:
            self._wait_for(lambda: wanted() or self._waiting())
            patience = _PATIENCE if self._program.makes_parallel_calls else 0
            self._changed.wait_for(lambda: wanted() or self._has_ended, patience)
            if not (found := wanted()):
                others = [] if self._has_ended else self._waiting()
                difference = others[0].call.difference_from(call) if others else "the program ended without it"
                raise ForkError(f"A replay differs from its source at call {len(self.answers) + 1}: {difference}.")
            return found[0]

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
        allow(self._timeout)  # the program can be stopped cleanly, so this wait ends before its step is given up
        with delegated(lambda: self._awaited or self._thread, lambda: threads.interrupt(self._thread)):
            return self._wait_until(calls, time.monotonic() + self._timeout)

    def _wait_until(self, calls: Callable[[], list[_Asked]], deadline: float) -> list[_Asked]:
        while not ((found := calls()) or self._has_ended):
            if self._is_stopped:
                raise ProgramError(f"{self._program.name} was stopped.")
            if not self._changed.wait(min(deadline - time.monotonic(), threading.TIMEOUT_MAX)):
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
