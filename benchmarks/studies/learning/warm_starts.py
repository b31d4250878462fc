"""The models that runs start from: small transformers that imitated a teacher who often moves at random."""

import random
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from tokenizers import Regex, Tokenizer, decoders, models, pre_tokenizers, trainers
from transformers import LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast, set_seed

from infotree.agents import ChatFormat, Turn
from infotree.agents.loop import Context
from infotree.demo.warm_start import fine_tune
from infotree.envs.adapters import TextEnv

from ..paper.start import warm_start
from .games import GAMES, Game

_END = "<|end|>"
# The end of a turn tells who speaks next.
_TEMPLATE = "{% for message in messages %}{{ message.content }}<|end|>{% endfor %}"
_FIRST_SEED = 500_000  # apart from the seeds of training and of evaluation

Episode = tuple[str, list[tuple[str, str, list[str]]]]  # the opening; each move, what followed, and the best moves

# The teacher's episodes, then each lesson: how often the teacher moves at random, and the steps of imitation.
# Sokoban's board is learnt only from a fair teacher, who leaves too little to gain, so a worse one follows.
RECIPES = {
    "frozenlake": (4000, [(0.4, 3000)]),
    "sokoban": (4500, [(0.5, 3000), (0.85, 100)]),
    "hanoi": (300, [(0.5, 400)]),
}


def write(env: str, folder: Path) -> None:
    if env in GAMES:
        imitate(GAMES[env], folder, *RECIPES[env])
        return
    with tempfile.TemporaryDirectory() as cache:  # Practice has the demo's teacher
        shutil.copytree(warm_start(Path(cache), weakest=0.2), folder, dirs_exist_ok=True)


def imitate(
    game: Game, folder: Path, episodes: int, lessons: list[tuple[float, int]], also_reads: Game | None = None
) -> None:
    """Write a model that imitates a teacher of `game`. Its vocabulary also has the words of the game `also_reads`."""
    set_seed(0)
    rng, env = random.Random(0), TextEnv(game.make(), range(_FIRST_SEED, _FIRST_SEED + episodes))
    played = [_play(game, env, index, lessons[0][0], rng) for index in range(episodes)]
    others = TextEnv(also_reads.make(), range(_FIRST_SEED, _FIRST_SEED + 300)) if also_reads else None
    read = [_play(game, others, index, None, rng) for index in range(300)] if others else []
    tokenizer = _tokenizer(game, played + read)
    sizes = {"hidden_size": 64, "intermediate_size": 128, "num_hidden_layers": 2, "num_attention_heads": 4}
    ids = {"bos_token_id": None, "eos_token_id": tokenizer.eos_token_id, "pad_token_id": None}
    model = LlamaForCausalLM(LlamaConfig(vocab_size=len(tokenizer), max_position_embeddings=512, **sizes, **ids))
    chat = ChatFormat(tokenizer)
    for blunders, steps in lessons:
        examples = [each for episode in played for each in examples_of(game, episode, blunders, tokenizer, chat)]
        fine_tune(model, examples, steps, rng)
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)


def _play(game: Game, env: TextEnv, index: int, blunders: float | None, rng: random.Random) -> Episode:
    """The teacher picks any move with the chance `blunders`, and otherwise a best one. None always guesses."""
    opening, turns, is_over = env.reset(options={"index": index})[0], [], False
    while not is_over:
        best = [] if blunders is None else game.best_moves(game.position(env.env))
        move = rng.choice(best if best and rng.random() >= (blunders or 0) else game.moves)
        observation, _, terminated, truncated, _ = env.step(move)
        turns.append((move, observation, best))
        is_over = terminated or truncated
    return opening, turns


def _tokenizer(game: Game, played: list[Episode]) -> Any:
    """A token for each square of a board, each move, and each other line."""
    backend = Tokenizer(models.WordLevel(unk_token="?"))
    backend.pre_tokenizer = pre_tokenizers.Split(Regex(rf"{game.tokens}|[^\n]+\n*"), "isolated")
    backend.decoder = decoders.Fuse()
    texts = [text for opening, turns in played for text in (opening, *(text for turn in turns for text in turn[:2]))]
    backend.train_from_iterator(texts, trainers.WordLevelTrainer(special_tokens=[_END, "?"], show_progress=False))
    return PreTrainedTokenizerFast(tokenizer_object=backend, eos_token=_END, pad_token=_END, chat_template=_TEMPLATE)


def examples_of(
    game: Game, episode: Episode, blunders: float, tokenizer: Any, chat: ChatFormat
) -> Iterator[tuple[torch.Tensor, ...]]:
    """Each turn, in the view that an agent would have, with the teacher's chance of each move."""
    context = Context(chat.prompt(episode[0], ()), (), 0, history_turns=game.history_turns)
    for move, observation, best in episode[1]:
        ids = tuple(tokenizer.encode(move + _END))
        chances = torch.full((len(context.ids) + 2, len(tokenizer)), -100.0)
        chances[-2:] = 0
        for moves, share in ((game.moves, blunders), (best or game.moves, 1 - blunders)):
            chances[-2, tokenizer.convert_tokens_to_ids(list(moves))] += share / len(moves)
        chances[-1, ids[-1]] = 1
        yield torch.tensor(context.ids + ids), chances
        context = context.after(Turn(move, ids, (), (), observation, chat.between(ids, observation)))
