import pytest
from peft import LoraConfig

from infotree.agents import Request, TransformersPolicy
from infotree.train.memory.shape import Shape
from tests.agents.policies.tiny_models import HYBRIDS, TOKENIZER, tiny


@pytest.mark.parametrize(("kind", "options"), HYBRIDS, ids=[kind for kind, _ in HYBRIDS])
def test_a_hybrids_state_is_as_large_as_the_samplers(kind, options, tmp_path):
    (model := tiny(kind, **options)).save_pretrained(tmp_path)
    stream = TransformersPolicy(model, TOKENIZER).stream()
    stream.add(0, Request((1, 2, 3), max_tokens=1, seed=0))
    stream.step()
    kept = sum(rows[0].numel() for layer in stream._states._layers.values() for rows in layer.values())
    shape = Shape.of(str(tmp_path), LoraConfig())
    assert shape.state == kept > 0
    assert shape.adapter
