"""What is particular to E2B, through the real SDK against the stand-in. The conformance suite covers the rest."""

import gc
import json
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gymnasium
import pytest

from infotree import tool_call
from infotree.agents import Agent, ChatFormat
from infotree.errors import ForkError, SandboxError
from infotree.executors import Limits
from infotree.executors.e2b import E2BExecutor
from infotree.executors.e2b.threads import call_in_thread
from infotree.search import Strategy, TreeSearch
from tests.agents.families import tokenizer_of
from tests.agents.scripted import ScriptedPolicy
from tests.executors.calls import PATIENCE, bash, fork, python
from tests.executors.e2b_stand_in import KEY, LOSE_ANSWER, StandIn


@pytest.fixture
def service():
    service = StandIn()
    yield service
    service.close()


@pytest.fixture
def executor(service):
    with service.executor(preload=(), retries=0) as executor:
        yield executor
    assert not service.vms
    assert not service.snapshots


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def told(error):
    return "".join(traceback.format_exception(error.value)) + repr(error.value.__context__)


class TestKeys:
    def test_a_missing_key_is_named_before_any_request(self, service, monkeypatch):
        monkeypatch.delenv("E2B_API_KEY", raising=False)
        with pytest.raises(SandboxError, match="set E2B_API_KEY"):
            service.executor(api_key=None).check()
        assert not service.seen

    @pytest.mark.parametrize("key", ["e2b_secret", "e2b_secret\nx", "e2b_secreté"])
    def test_a_wrong_key_is_named_and_not_quoted(self, service, key):
        with pytest.raises(SandboxError, match="E2B_API_KEY") as error:
            service.executor(api_key=key).check()
        assert "e2b_secret" not in told(error)

    def test_the_key_reaches_no_sandbox(self, service, executor):
        service.recording = True
        assert KEY not in bash(fork(executor.start()), "env")
        assert service.sent_to_sandboxes
        assert not any(KEY.encode() in request for request in service.sent_to_sandboxes)
        assert not any(KEY in json.dumps(vm.request) for vm in service.vms.values())

    def test_the_sdks_variables_are_honoured_except_for_debugging(self, service, monkeypatch):
        variables = {"API_KEY": KEY + "\n", "API_URL": service.url, "SANDBOX_URL": service.url, "DEBUG": "true"}
        for name, value in variables.items():
            monkeypatch.setenv(f"E2B_{name}", value)
        with E2BExecutor(preload=(), connection={"proxy": service.url, "domain": "localhost"}) as executor:
            executor.check()
        assert {"create", "kill"} <= set(service.seen)

    def test_a_missing_sdk_is_named(self, service, monkeypatch):
        monkeypatch.setitem(sys.modules, "e2b_code_interpreter", None)
        with pytest.raises(SandboxError, match=r"infotree\[e2b\]"):
            service.executor().check()


class TestStarting:
    @pytest.mark.parametrize("network", [False, True])
    def test_the_internet_is_closed_unless_asked_for(self, service, network):
        with service.executor(preload=(), **({"network": True} if network else {})) as executor:
            held = [sandbox := executor.start(), fork(sandbox)]
            requests = [vm.request for vm in service.vms.values()]
            assert [each["allow_internet_access"] for each in requests] == [network] * len(held)
            assert not any(each["network"]["allowPublicTraffic"] or each["autoPause"] for each in requests)

    def test_the_template_is_built_once(self, service, executor):
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(lambda _: executor.check(), range(3)))
        service.executor(preload=()).check()
        assert service.seen.count("build") == 1
        [template] = service.templates.values()
        assert "python3-sympy" in json.dumps(template["steps"])

    def test_a_template_of_the_users_is_not_built(self, service):
        with service.executor(template="mine") as executor, pytest.raises(SandboxError, match="'mine' not found"):
            executor.start()
        assert service.seen == ["create"]

    def test_a_sandbox_that_cannot_boot_is_removed(self, service, executor):
        service.faults["command"] = [500]
        with pytest.raises(SandboxError, match="reach a sandbox"):
            executor.start()
        wait_until(lambda: not service.vms)

    @pytest.mark.parametrize(
        "options", [{"lifetime": 0}, {"lifetime": 1.5}, {"patience": 0}, {"network": None}, {"preload": "numpy"}]
    )
    def test_a_bad_option_is_refused(self, options):
        with pytest.raises((TypeError, ValueError), match=next(iter(options))):
            E2BExecutor(**options)

    def test_a_pickled_executor_owns_its_own_sandboxes(self, executor):
        sandbox = executor.start()
        with pickle.loads(pickle.dumps(executor)) as copy:
            copy.check()
        assert python(sandbox, "1") == "1"

    def test_a_forked_process_is_told_to_spawn_and_frees_nothing(self, executor):
        sandbox = executor.start()
        if (pid := os.fork()) == 0:
            try:
                signal.signal(signal.SIGALRM, signal.SIG_DFL)
                signal.alarm(PATIENCE)
                sandbox.close()
                executor.close()
                with pytest.raises(SandboxError, match="spawn"):
                    executor.start()
                os._exit(0)
            finally:
                os._exit(1)
        assert os.waitpid(pid, 0)[1] == 0
        assert python(sandbox, "1") == "1"

    def test_the_stand_in_is_the_proxy_for_every_address(self, service):
        other = service.url.replace("127.0.0.1", "localhost")
        executor = E2BExecutor(api_key=KEY, connection={**service.connection, "api_url": other})
        with executor, pytest.raises(SandboxError, match="passes nothing on"):
            executor.remove_leftovers()
        assert service.seen == ["elsewhere"]


class TestFailures:
    @pytest.mark.parametrize("status", [429, 503])
    def test_a_refusal_is_waited_out_and_nothing_runs_twice(self, service, executor, status):
        service.faults.update(create=[status], snapshot=[status], upload=[429])
        sandbox = executor.start()
        service.faults["command"] = [429]
        bash(sandbox, "echo 1 >> a")
        assert fork(sandbox).read_file("a") == b"1\n"
        assert not any(service.faults.values())

    def test_a_lasting_rate_limit_says_what_to_do(self, service):
        service.faults["create"] = [429] * 99
        with service.executor(retries=0, patience=0.2) as executor, pytest.raises(SandboxError, match="fewer") as error:
            executor.start()
        assert KEY not in told(error)

    @pytest.mark.slow
    def test_a_full_plan_is_waited_for_while_its_sandboxes_are_at_work(self, service):
        service.limit = 1
        with service.executor(preload=(), retries=0, patience=2) as executor, ThreadPoolExecutor(1) as pool:
            first = executor.start()
            second, until = pool.submit(executor.start), time.monotonic() + 2.5
            while time.monotonic() < until:
                python(first, "1")
            first.close()
            assert python(second.result(), "1") == "1"

    @pytest.mark.slow
    def test_more_rollouts_than_the_plan_has_sandboxes_all_finish(self, service):
        """APPS grades in a second sandbox. With a bound of one thread, the first to wait would stop all."""

        def write(context, _):
            turn = "```python\nprint(8)\n```" if "31337" in context else tool_call("python", code="31330 + 7")
            return turn + tokenizer.eos_token

        service.limit, tokenizer = 2, tokenizer_of()
        problem = {"question": "Print eight.", "input_output": {"inputs": [""], "outputs": ["8"]}}
        agent = Agent(ScriptedPolicy(tokenizer, write), ChatFormat(tokenizer), 4096)
        with service.executor(preload=(), retries=0, patience=15) as executor:
            env = gymnasium.make("InfoTree/APPS-v0", data=[problem], executor=executor)
            [tree] = TreeSearch(agent, Strategy.preset("flat", 4), threads=1).grow(env, [0])
        assert service.refused
        assert (tree.errors, [leaf.turn.reward for leaf in tree.leaves]) == ([], [1] * 4)

    def test_a_call_whose_answer_is_lost_raises_and_is_not_repeated(self, service, executor):
        sandbox = executor.start()
        service.faults["command"], before = [LOSE_ANSWER], service.seen.count("command")
        for _ in range(2):
            with pytest.raises(SandboxError):
                python(sandbox, "1")
        assert service.seen.count("command") == before + 1
        wait_until(lambda: not service.vms)

    @pytest.mark.parametrize("use", [lambda each: python(each, "1"), fork], ids=["run", "fork"])
    def test_an_expired_sandbox_raises_and_its_snapshot_works(self, service, executor, use):
        sandbox = executor.start()
        python(sandbox, "x = 1")
        snapshot = sandbox.snapshot()
        service.drop(*service.vms)
        with pytest.raises(SandboxError, match="expired") as error:
            use(sandbox)
        assert not isinstance(error.value, ForkError)
        assert python(snapshot.fork(), "x") == "1"

    def test_a_refused_snapshot_leaves_the_sandbox_usable(self, service, executor):
        sandbox = executor.start()
        service.faults["snapshot"] = [409]
        with pytest.raises(ForkError):
            sandbox.snapshot()
        assert python(fork(sandbox), "1") == "1"

    def test_an_endless_reply_is_cut_short(self, service):
        with service.executor(preload=(), limits=Limits(output=100)) as executor:
            sandbox = executor.start()
            [vm] = service.vms.values()
            vm.machine.command = lambda *_: (0, b"A" * 1_000_000, b"")
            with pytest.raises(SandboxError, match="too long"):
                python(sandbox, "1")


class TestForks:
    @pytest.mark.parametrize(
        ("faults", "inherit", "created"),
        [
            ({}, True, 1),
            ({"copy": [None, 429, None]}, True, 2),
            ({"copy": [404, 500, 503]}, True, 4),
            ({"fork": [500]}, True, 4),
            ({"fork": [429]}, True, 4),
            ({}, False, 4),
        ],
        ids=["none fails", "the second fails", "all fail", "the request fails", "no room", "forks have the internet"],
    )
    def test_copies_wanted_together_share_a_fork(self, service, executor, faults, inherit, created):
        sandbox = executor.start()
        python(sandbox, "import os; x = [os.urandom(8).hex()]")
        snapshot = sandbox.snapshot()
        service.forks_inherit_network = inherit
        service.faults.update(faults, create=[lambda: wait_until(lambda: len(snapshot._batcher._waiting) == 3)])
        service.seen.clear()
        with ThreadPoolExecutor(4) as pool:
            branches = list(pool.map(lambda _: snapshot.fork(), range(4)))
        assert (service.seen.count("fork"), service.seen.count("create")) == (1, created)
        assert [vm.request["allow_internet_access"] for vm in service.vms.values()] == [False] * 5
        start = python(sandbox, "x[0]")
        for n, branch in enumerate(branches):
            assert python(branch, f"x.append({n}); x") == f"[{start}, {n}]"

    def test_a_failed_first_copy_does_not_fail_those_who_waited(self, service, executor):
        snapshot = executor.start().snapshot()

        def lose_it():
            wait_until(lambda: len(snapshot._batcher._waiting) == 2)
            return LOSE_ANSWER

        service.faults["create"] = [lose_it]
        with ThreadPoolExecutor(3) as pool:
            futures = [pool.submit(snapshot.fork) for _ in range(3)]
        assert [python(each.result(), "1") for each in futures if not each.exception()] == ["1", "1"]


class TestLifetime:
    @pytest.mark.slow
    def test_a_sandbox_in_use_is_renewed_even_after_a_refusal(self, service):
        with service.executor(preload=(), lifetime=3, retries=0) as executor:
            service.faults["renew"] = [429]
            sandbox = executor.start()
            [vm] = service.vms.values()
            assert python(sandbox, "import time; time.sleep(3.1); 1") == "1"
            assert vm.request["timeout"] == 3
            assert not service.faults["renew"]

    def test_what_is_collected_is_freed(self, service, executor):
        executor.start().snapshot().fork()
        gc.collect()
        wait_until(lambda: not service.vms and not service.snapshots)

    def test_a_snapshot_that_cannot_go_yet_goes_at_close(self, service, executor):
        service.snapshots_in_use_stay = True
        branch = fork(executor.start())
        assert python(branch, "1") == "1"
        assert len(service.snapshots) == 1
        executor.close()
        assert not service.snapshots

    def test_closing_waits_out_a_rate_limit_and_reports_what_stays(self, service, caplog):
        with service.executor(preload=(), retries=0) as executor:
            snapshot = (sandbox := executor.start()).snapshot()
            service.faults.update(kill=[429], delete_snapshot=[500])
        assert not service.vms
        assert next(iter(service.snapshots)) in caplog.text
        assert KEY not in caplog.text
        executor.close()
        assert not service.snapshots
        del sandbox, snapshot

    @pytest.mark.parametrize("route", ["create", "snapshot"])
    def test_what_a_lost_answer_made_is_freed(self, service, executor, route):
        sandbox = executor.start()
        service.faults[route] = [LOSE_ANSWER]
        with pytest.raises(SandboxError):
            fork(sandbox)
        executor.close()
        assert (service.vms, service.snapshots) == ({}, {})

    @pytest.mark.parametrize("route", ["create", "snapshot", "command"])
    def test_ctrl_c_while_the_service_is_at_work_leaves_nothing(self, service, executor, route):
        sandbox, interrupted = executor.start(), threading.Event()
        snapshot, waits = sandbox.snapshot(), []
        use = {"create": snapshot.fork, "snapshot": sandbox.snapshot, "command": lambda: python(sandbox, "1")}[route]

        def interrupt():
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            waits.append(interrupted.wait(PATIENCE))
            time.sleep(0.1)  # so that `close` starts before the thing exists

        service.faults[route] = [interrupt]
        with pytest.raises(KeyboardInterrupt):
            use()
        interrupted.set()
        executor.close()
        assert service.seen.count("kill") >= 1 + (route == "create")
        assert service.seen.count("delete_snapshot") >= 1 + (route == "snapshot")
        wait_until(lambda: waits)
        assert waits == [True]  # the caller did not have to wait for the answer
        assert (service.vms, service.snapshots) == ({}, {})

    @pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL], ids=["ctrl-c", "kill"])
    @pytest.mark.slow
    def test_nothing_outlasts_a_stopped_owner(self, service, executor, stop):
        ours = executor.start()
        kept = ours.snapshot()
        lifetime = 300 if stop == signal.SIGINT else 3
        options = {"api_key": KEY, "connection": service.connection, "preload": [], "lifetime": lifetime}
        command = [sys.executable, "-m", "tests.executors.e2b_owner", json.dumps(options)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=Path(__file__).parents[2]) as owner:
            try:
                assert owner.stdout.readline() == b"ready\n"
                assert executor.remove_leftovers() == []
                assert (len(service.vms), len(service.snapshots)) == (3, 2)
                os.kill(owner.pid, stop)
                owner.wait(PATIENCE)
            finally:
                owner.kill()
        wait_until(lambda: len(service.vms) == 1)
        assert len(executor.remove_leftovers()) == (stop == signal.SIGKILL)
        assert len(service.snapshots) == 1
        assert python(kept.fork(), "1") == python(ours, "1") == "1"


def test_ctrl_c_that_does_not_wake_the_caller_still_reaches_it():
    """As when the signal comes just before the wait starts, or goes to another thread."""
    interrupted, waits = threading.Event(), []

    def work():
        time.sleep(0.2)  # until the caller waits
        signal.pthread_kill(threading.get_ident(), signal.SIGINT)
        waits.append(interrupted.wait(PATIENCE))

    with pytest.raises(KeyboardInterrupt):
        call_in_thread(work)
    interrupted.set()
    wait_until(lambda: waits)
    assert waits == [True]
