"""The openenv package needs an older mcp, so these run in a venv of their own: `make test-openenv`."""

import gc
import time

import gymnasium
import pytest

from infotree.envs import making
from infotree.envs.adapters import connections
from infotree.errors import InfrastructureError
from infotree.search import TreeSearchEnv
from tests import manual
from tests.envs.adapters.servers import OPENENV_SERVER, serving, train
from tests.envs.test_pickling import check_pickling


@pytest.fixture(scope="module")
def url():
    with serving(OPENENV_SERVER) as (address, _):
        yield address


@pytest.fixture
def start():
    envs = []

    def start(url, **options):
        envs.append(TreeSearchEnv(gymnasium.make("InfoTree/OpenEnv-v0", url=url, **options)))
        envs[-1].reset(seed=1)
        return envs[-1]

    yield start
    for env in envs:
        env.close()


def test_it_can_be_pickled_during_an_episode(start, url):
    check_pickling(start(url).unwrapped)


def test_an_episode_and_its_forks(start, url):
    env = start(url, fields=["count"])
    assert env.step('I add two: {"n": 2}')[:4] == ("count: 3", 0.03, False, False)
    with env.fork() as fork:
        assert fork.step("4")[:3] == ("count: 7", 0.07, False)
        assert env.step("0")[:3] == ("count: 3", 0.03, True)
        assert fork.step("1")[0] == "count: 8"
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step("1")


def test_a_run_gets_a_named_text_environment_without_the_metadata(url):
    with making.ready(making.env_factory("InfoTree/OpenEnv-v0", {}, {"url": url})) as env:
        observation, info = env.reset(options={"index": 2})
        assert observation.startswith("count: 2\nnote: go\n\nReply with one action")
        assert '"required": ["n"]' in observation
        assert "the-gold" not in repr([observation, info, env.step("1")])
        assert (env.unwrapped.env_name, TreeSearchEnv(env).fork_by) == ("Counter", "replay")


def test_the_models_mistakes_are_observations(start, url):
    env = start(url)
    for turn, fault in [("", "no JSON"), ('{"n": "a"}', "n: 'a' is not of type"), ("-1", "cannot go down")]:
        observation, *rest = env.step(turn)[:4]
        assert (fault in observation, rest) == (True, [0.0, False, False])
    with env.fork() as fork:
        assert fork.step("1")[0].startswith("count: 2")
    assert env.step("13")[:4] == ("Error: not a valid action: the server refused it.", -1.0, False, True)


def test_a_reward_that_is_not_a_number_raises(start, url):
    with pytest.raises(ValueError, match="Counter with seed 1 is missing"):
        start(url).step("-3")
    assert start(url, missing_reward=0).step("-3")[1:3] == (0.0, True)


def test_a_slow_server_is_our_failure(start, url):
    with pytest.raises(InfrastructureError, match="did not answer in time"):
        start(url, timeout=0.5).step("-2")


def test_a_lost_connection_never_goes_on_in_a_new_environment(start, url):
    env = start(url)
    connections.loop().call_soon_threadsafe(env.unwrapped._session._client._ws.transport.abort)
    time.sleep(0.2)
    with pytest.raises(InfrastructureError, match="ConnectionClosed"):
        env.step("1")


def test_a_dead_server_is_our_failure(start):
    with serving(OPENENV_SERVER) as (address, process):
        env = start(address)
        process.kill()
        process.wait()
        for attempt in (lambda: env.step("1"), env.reset, lambda: start(address)):
            with pytest.raises(InfrastructureError, match=f"The OpenEnv server at {address}"):
                attempt()


def test_a_full_server_is_reported_and_sessions_are_given_back(start, url):
    env = gymnasium.make("InfoTree/OpenEnv-v0", url=f"{url}/small")
    with pytest.raises(InfrastructureError, match=r"1/1.*max_concurrent_envs"):
        making.ready(env)
    for _ in range(5):
        env.reset()
    del env
    gc.collect()
    assert start(f"{url}/small").step("0")[2]
    assert start(f"{url}/small").step("0")[2]


def test_a_reset_that_ignores_its_seed_is_refused(url):
    options = {"url": url, "reset_options": {"noisy": True}}
    with pytest.raises(ValueError, match="Two resets with one seed"):
        making.ready(gymnasium.make("InfoTree/OpenEnv-v0", **options))
    making.ready(gymnasium.make("InfoTree/OpenEnv-v0", fields=["count"], **options)).close()
    with pytest.raises(ValueError, match="Did you mean 'count'"):
        gymnasium.make("InfoTree/OpenEnv-v0", fields=["cont"], **options)


def test_the_manual(url):
    (code,) = manual.blocks("environments.md#openenv", "py")
    names = {}
    exec(code.replace("http://localhost:8000", url), names)
    assert names["reward"] == 0.02


def test_a_training_step(url, tmp_path):
    words = [f'{{"n": {n}}}' for n in (0, 1, 3)]
    tree = train(tmp_path, words, "InfoTree/OpenEnv-v0", {"url": url, "fields": ["count"], "instruction": ""}, 12)
    assert tree.task_id.startswith("seed-")
