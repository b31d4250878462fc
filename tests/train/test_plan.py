"""The config is resolved once, when the trainer is built, and the run records what really ran."""

import json
import pickle
from dataclasses import dataclass, field, replace

import pytest
import yaml
from transformers import TrainerCallback

from infotree.agents import ChatFormat
from infotree.search import Budget, GroupAdvantage, Strategy, load_trees
from infotree.train import InfoTreeConfig, InfoTreeTrainer, script
from infotree.train.config.plan import describe, make_plan
from infotree.train.drop_in.source import DropInSource
from infotree.train.sources.environments import EnvSource
from tests.train import toys


def config(**options):
    return InfoTreeConfig(output_dir="unused", use_cpu=True, **options)


def resolved(written, source=EnvSource):
    plan = make_plan(written, source.rules, None, None, None)
    return plan.args.to_dict(), plan.strategy


def trainer_with(args, **more):
    tokenizer = toys.make_tokenizer()
    return InfoTreeTrainer(toys.make_model(tokenizer), "Toy/Counter-v0", args, processing_class=tokenizer, **more)


EDITS = [
    ({}, {"num_generations": 4}),
    ({"per_device_train_batch_size": 32}, {"num_generations": 16}),
    ({"per_device_train_batch_size": 32}, {"gradient_accumulation_steps": 2}),
    ({"per_device_train_batch_size": 32, "gradient_accumulation_steps": 2}, {"steps_per_generation": 4}),
    ({}, {"prompts_per_step": 3}),
    ({"strategy": "at2po"}, {"strategy": "flat"}),
    ({"strategy": "flat"}, {"strategy": "at2po"}),
    ({"loss_type": "cispo"}, {"loss_type": "dapo"}),
    ({"loss_type": "dapo"}, {"loss_type": "cispo"}),
    ({}, {"scale_rewards": False}),
]


@pytest.mark.parametrize("source", [EnvSource, DropInSource])
@pytest.mark.parametrize(("first", "edits"), EDITS, ids=str)
def test_an_edit_or_a_replacement_is_as_if_given_to_the_constructor(source, first, edits):
    wanted, edited = resolved(config(**first | edits), source), config(**first)
    assert resolved(replace(edited, **edits), source) == wanted
    edited.__dict__.update(edits)
    assert resolved(edited, source) == wanted
    assert resolved(pickle.loads(pickle.dumps(edited)), source) == wanted


def test_a_derived_number_that_is_copied_alone_is_kept():
    base, other = config(per_device_train_batch_size=64), config()
    assert resolved(config(prompts_per_step=base.prompts_per_step))[0]["prompts_per_step"] == 4
    other.prompts_per_step = base.prompts_per_step
    assert resolved(other)[0]["prompts_per_step"] == 4
    copied = config(per_device_train_batch_size=64, num_generations=base.num_generations)
    assert resolved(copied, DropInSource)[0]["num_generations"] == 16
    assert yaml.safe_load(yaml.safe_dump(base.to_dict()))["prompts_per_step"] == 4


def test_the_trainers_own_options_can_be_copied(tmp_path):
    own = Strategy.preset("flat", 8, discount=0.9)
    args = trainer_with(toys.make_config(tmp_path), strategy=own).args
    assert trainer_with(replace(args, learning_rate=0.5), strategy=own).strategy == own
    args = trainer_with(toys.make_config(tmp_path, repeatable_trees=False)).args
    assert resolved(replace(args, repeatable_trees=True))[1].budget.max_staleness == 0
    assert resolved(InfoTreeConfig(**args.to_dict()))[1].budget.max_staleness == 2


def test_a_chat_format_that_is_set_on_the_trainer_is_used(tmp_path):
    trainer = toys.make_trainer(tmp_path, num_generations=2)
    trainer.chat = ChatFormat(trainer.processing_class, system_prompt="3333")
    assert all("3333" in trainer.processing_class.decode(row.ids) for row in trainer.roll_out(0)[0])


def test_the_description_of_a_strategy_has_no_secrets():
    @dataclass
    class Judged:
        api_key: str = "sk-1"
        max_tokens: int = 5
        client: object = field(init=False)

    assert describe(Strategy(estimator=Judged()))["estimator"] == {"name": "Judged", "max_tokens": 5}


def test_what_transformers_derives_follows_an_edit():
    edited = config(eval_strategy="steps", logging_steps=5)
    edited.logging_steps = 7
    assert resolved(edited)[0]["eval_steps"] == 7


def test_at2pos_clip_and_cispos_bound_are_in_the_plan():
    options, _ = resolved(config(strategy="at2po"))
    assert (options["epsilon"], options["epsilon_high"]) == (0.003, 0.004)
    assert resolved(config(loss_type="cispo"))[0]["epsilon_high"] == 5


def test_an_edit_that_cannot_work_is_refused():
    edited = config()
    edited.top_p = 0.5
    with pytest.raises(ValueError, match="does not support top_p"):
        trainer_with(edited)


def test_the_users_config_stays_as_written_and_can_serve_again(tmp_path):
    options = {"strategy": "at2po", "prompts_per_step": None, "gradient_accumulation_steps": 4}
    args = toys.make_config(tmp_path, **options)
    before, trainer = args.to_dict(), trainer_with(args)
    trainer.train()
    assert args.to_dict() == before
    assert (args.gradient_accumulation_steps, args.epsilon, trainer.args.epsilon) == (4, 0.2, 0.003)
    assert resolved(replace(args, strategy="flat"))[0]["importance_sampling_level"] == "token"
    assert trainer_with(trainer.args).args.to_dict() == trainer.args.to_dict()


def test_an_edit_after_the_trainer_is_built_is_passed_on_or_named(tmp_path, caplog):
    trainer = trainer_with(args := toys.make_config(tmp_path, num_generations=2))
    args.max_steps, args.strategy, args.top_p = 2, "flat", 1.0
    assert trainer.train().global_step == 2
    assert "strategy was changed after the trainer was built" in caplog.text
    args.output_dir = str(tmp_path / "elsewhere")
    trainer.save_model()
    assert (tmp_path / "elsewhere/config.json").is_file()


def deepest(tree, candidates):
    return [node.depth for node in candidates]


@pytest.mark.parametrize(
    ("strategy", "name", "selector"),
    [
        (Strategy.preset("flat", 8, discount=0.9), "flat", "UUCB"),
        (replace(Strategy.preset("infotree", 8), selector=deepest), "custom", "deepest"),
    ],
)
def test_loggers_and_the_runs_folder_record_what_really_ran(tmp_path, monkeypatch, strategy, name, selector):
    seen = {}

    class Logger(TrainerCallback):
        def on_train_begin(self, args, *_, **__):
            seen.update(json.loads(args.to_json_string()))  # as TensorBoard's callback does

    monkeypatch.setenv("SOME_API_KEY", "a-secret-value")
    args = toys.make_config(tmp_path, system_prompt="a-secret-value")
    trainer_with(args, strategy=strategy, callbacks=[Logger()]).train()
    assert (seen["strategy"], seen["num_generations"]) == (name, 8)
    parts, env = seen["plan_summary"]["strategy"], seen["plan_summary"]["envs"]["Counter"]
    assert (parts["selector"]["name"], parts["estimator"].get("discount")) == (
        selector,
        0.9 if name == "flat" else None,
    )
    assert (env["id"], env["tasks"]) == ("Toy/Counter-v0", 6)
    saved = json.loads((tmp_path / "plan.json").read_text())
    assert saved.pop("recipes")["training"]["Counter"]["env"] == "Toy/Counter-v0"
    assert saved == seen | {"format_version": 1, "system_prompt": "<REDACTED>"}


OWN = """
from infotree.search import Budget, Strategy

def deepest(tree, candidates):
    return [node.depth for node in candidates]

STRATEGY = Strategy(Budget(5, 2), deepest)
def make(): return STRATEGY
"""


@pytest.fixture
def flags(tmp_path):
    (path := tmp_path / f"{tmp_path.name}.py").write_text(OWN)
    given = f"--model_name_or_path {toys.save_model(tmp_path / 'model')} --env Toy/Counter-v0 --use_cpu --max_steps 1"
    return f"{given} --max_completion_length 32 --output_dir {tmp_path}/run --strategy {path}:"


@pytest.mark.parametrize("name", ["STRATEGY", "make"])
@pytest.mark.slow_after_first
def test_a_strategy_is_named_by_its_file(tmp_path, flags, name):
    script.main(f"{flags}{name}".split())
    assert [len(tree.leaves) for tree in load_trees(tmp_path / "run/trees")] == [5]
    plan = json.loads((tmp_path / "run/plan.json").read_text())
    assert (plan["strategy"].rpartition(":")[2], plan["num_generations"]) == (name, 5)


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ("nothing", "must be a Strategy, or a function that returns one. It is None"),
        ("deepest", "must be a Strategy, or a function that returns one"),
        ("STRATEGY --uucb_cost 0.1", "no effect beside a strategy of your own"),
        ("STRATEGY --num_generations 4", "differs from the leaves"),
    ],
)
def test_a_named_strategy_that_cannot_work_is_refused(flags, rest, message):
    with pytest.raises(ValueError, match=message):
        script.build_trainer(f"{flags}{rest}".split())


@dataclass
class Counting:
    """A selector or an estimator that counts the trees that it has seen, in steps of its own size."""

    size: object
    state: dict = field(default_factory=lambda: {"seen": 0})

    def __call__(self, tree, candidates=None):
        return GroupAdvantage()(tree) if candidates is None else [0] * len(candidates)

    def report(self, tree, task):
        return 1

    def learn(self, reports):
        self.state = {"seen": self.state["seen"] + len(reports) * self.size}


def test_two_parts_of_one_class_are_saved_apart(tmp_path):
    for steps in (1, 2):
        strategy = Strategy(Budget(3, 2), Counting(1), Counting(10))
        args = toys.make_config(tmp_path, max_steps=steps, save_strategy="steps", save_steps=1)
        trainer_with(args, strategy=strategy).train(True)
    assert (strategy.selector.state, strategy.estimator.state) == ({"seen": 4}, {"seen": 40})


def test_a_state_that_cannot_be_saved_is_named_at_the_first_step(tmp_path):
    trainer = trainer_with(toys.make_config(tmp_path), strategy=Strategy(Budget(2, 2), estimator=Counting(1j)))
    with pytest.raises(ValueError, match="The state of Counting must be JSON"):
        trainer.train()


def test_a_part_that_cannot_learn_is_named(tmp_path, caplog):
    del (part := Counting(1)).state
    trainer_with(toys.make_config(tmp_path), strategy=Strategy(Budget(2, 2), estimator=part))
    assert "Counting will not learn" in caplog.text


def test_a_number_that_is_edited_after_building_is_checked_too(tmp_path):
    config, tokenizer = toys.make_config(tmp_path), toys.make_tokenizer()
    trainer = InfoTreeTrainer(toys.make_model(tokenizer), "Toy/Counter-v0", config, processing_class=tokenizer)
    config.learning_rate = float("nan")
    with pytest.raises(ValueError, match="learning_rate"):
        trainer.train()
