"""`InfoTree/TextArena-v0`: TextArena's single-player games."""

import copy
import difflib
import functools
import logging
import re
from typing import Any

import gymnasium

from infotree.envs.copying.randomness import OwnRandom
from infotree.envs.pickling import Picklable
from infotree.envs.rewards import as_reward, reaches
from infotree.envs.spaces import AnyText, encodable
from infotree.errors import InfrastructureError, require

logger = logging.getLogger(__name__)

# Attributes of games that episodes only read: word lists, puzzles, and the client of a hosted model.
_READ_ONLY = (
    "all_sets",
    "dictionary",
    "game_board_data",
    "gamemaster",
    "universal_word_list",
    "word_data",
    "word_list",
)
_FULL_REWARD = {"KlondikeEnv": 52, "SetEnv": 20}  # 1 for the others


class TextArenaEnv(gymnasium.Env[str, str], Picklable):
    """A TextArena game. An observation is what the game said since the last turn. The reward comes at the end.

    The game gets the whole turn. Most end after two unreadable turns, and some, such as LightsOut, accept only a bare
    move. A win is the full reward (1, or 20 in Set) without an invalid last move. An exception in a step is an
    infrastructure failure. These faults of TextArena 0.7.4 are corrected:

    - Cryptarithm, Slitherlink and ThreeCardMonte swap the reward and its explanation after invalid moves.
    - FifteenPuzzle raises when it is solved, which gives 1 here.
    - WordSearch's reset does not restore its tries, so every episode gets a new game.
    - A number of over 4,300 digits raises, which is an invalid move here.

    A reset of `Sokoban-v0-medium` can be very slow.

    Args:
        game: TextArena's id, such as "Sokoban-v0".
        game_kwargs: Go to the game.
    """

    shared_attributes = ("_unplayed", "_formats")
    _pickles_state = False  # TextArena's wrappers can be pickled, but not loaded again
    uses_global_random = False  # the games use it, but this class already isolates their random state

    def __init__(self, game: str | None = None, **game_kwargs: Any) -> None:
        require("textarena", "textarena")
        import textarena

        self.env_name = _known(game)
        self.observation_space, self.action_space = AnyText(), AnyText()
        self._random, self._running = OwnRandom(self.env_name), False
        made = self._random.run(lambda: _make(self.env_name, game_kwargs), 0)
        # TextArena's observation wrappers repeat the whole history, so only its action wrappers are kept.
        self._formats = []
        while isinstance(made, textarena.Wrapper):
            self._formats += [made.action] if isinstance(made, textarena.ActionWrapper) else []
            made = made.env
        made.shared_attributes = tuple(name for name in _READ_ONLY if name in vars(made))
        self._unplayed, self._echo = made, textarena.ObservationType.PLAYER_ACTION
        self.env = self._new_game()  # forking looks for the game's `shared_attributes` under the name `env`
        # Only a reset shows for sure how many players a game takes. Skip it if possible: a large Sokoban's is slow.
        if "SinglePlayerState" not in made.reset.__code__.co_names:
            self._random.run(lambda: self._start_game(0), 0)
        if type(made).__name__ == "BanditEnv":
            logger.warning("%s pays the regret of the last choice, so a worse choice earns more.", game)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[str, dict[str, Any]]:
        if options:
            raise ValueError(f"{self.env_name} takes no options at a reset, only a seed.")
        super().reset(seed=seed)
        chosen = int(self.np_random.integers(2**31)) if seed is None else seed
        self._running = False
        self._random.run(lambda: self._start_game(chosen), chosen)
        self._running = True
        return self._new_messages(), {}

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise gymnasium.error.ResetNeeded("No game is running: it ended, failed or never began. Call reset().")
        if not isinstance(action, str):
            raise TypeError(f"An action is one assistant turn as a str, not {type(action).__name__}.")
        self._running = False
        try:
            done = self._random.run(lambda: self._move(action))
        except Exception as error:  # a fault of the game, or of the service behind it
            raise InfrastructureError(f"{self.env_name} failed on the move {action!r:.80}: {error!r}") from error
        self._running, news = not done, self._new_messages()
        if not done:
            return news, 0.0, False, False, {}
        # The game's reason for the outcome is left out, since it may tell the secret.
        rewards, players = self.env.close()
        reward = as_reward((rewards or {}).get(0), f"The reward of {self.env_name}")
        won = reaches(reward, _FULL_REWARD.get(type(self.env).__name__, 1)) and not players[0]["invalid_move"]
        return news, reward, True, False, {"is_success": won}

    def _new_game(self) -> Any:
        shared = [getattr(self._unplayed, name) for name in self._unplayed.shared_attributes]
        return copy.deepcopy(self._unplayed, {id(value): value for value in shared})

    def _start_game(self, seed: int) -> None:
        from textarena import SinglePlayerState

        game = self.env = self._new_game()  # some games' reset keeps counters from the last episode
        try:
            game.reset(num_players=1, seed=seed)
        except (AssertionError, ValueError) as error:
            if "player" not in str(error).lower():
                raise
        else:
            if isinstance(game.state, SinglePlayerState):
                kind: type = type(game.state)
                game.state.__class__ = _patched_state(kind)
                return
        raise ValueError(f"{self.env_name} is a game for several players. Only single-player games can be played.")

    def _move(self, action: str) -> bool:
        for rewrite in self._formats:
            action = rewrite(action)
        try:
            return bool(self.env.step(action)[0])
        except ValueError as error:
            if "integer string conversion" not in str(error):
                raise
        return bool(self.env.step("")[0])  # treat a number too long for `int` as an empty move

    def _new_messages(self) -> str:
        self.env.state.logs.clear()  # only TextArena's viewer reads the logs, and every fork would copy them
        _, messages = self.env.get_observation()
        # Some games mix up the order of a message's three fields.
        return encodable("\n".join(str(text) for sender, text, kind in messages if self._echo not in (sender, kind)))


def _known(game: Any) -> str:
    from textarena.envs.registration import ENV_REGISTRY

    if isinstance(game, str) and game in ENV_REGISTRY:
        return game
    close = difflib.get_close_matches(str(game), ENV_REGISTRY, n=1) or ["Sokoban-v0"]
    raise ValueError(f"game must be the id of a TextArena game, such as {close[0]!r}, not {game!r}.")


def _make(game: str, game_kwargs: dict[str, Any]) -> Any:
    import textarena

    try:
        return textarena.make(game, **game_kwargs)
    except SyntaxError as error:
        raise ImportError(f"This Python cannot read TextArena's code for {game}: {error}") from error
    except LookupError as error:
        if not (missing := re.search(r"nltk\.download\('(\w+)'\)", str(error))):
            raise
        raise FileNotFoundError(
            f"{game} needs NLTK's data {missing[1]!r}. Run: python -m nltk.downloader {missing[1]}, "
            "or set NLTK_DATA to a folder that has it."
        ) from None


@functools.cache
def _patched_state(state: type) -> type:
    """Return a subclass of a TextArena state class that accepts two calls that some games get wrong."""

    class PatchedState(state):
        def set_invalid_move(self, reason: Any, reward: Any = -1.0) -> None:
            # Cryptarithm, Slitherlink and ThreeCardMonte swap the arguments, which would make the reward a sentence.
            super().set_invalid_move(*((reward, reason) if isinstance(reward, str) else (reason, reward)))

        def set_winners(self, player_ids: Any, reason: str) -> None:
            self.set_outcome(1, reason)  # FifteenPuzzle calls this when solved, but the single-player state lacks it

    return PatchedState
