"""A release of torch in which a private operator has changed costs packing, and never gives a wrong gradient."""

from types import SimpleNamespace

import pytest
import torch
from trl.trainer.utils import add_fused_lm_head

from infotree.train.packing import kernels
from infotree.train.packing.layout import why_not_packable
from tests.train import toys

FORWARD = "_scaled_dot_product_flash_attention_for_cpu"
BACKWARD = getattr(torch.ops.aten, f"{FORWARD}_backward")


@pytest.mark.parametrize(
    ("backward", "reason"),
    [
        (BACKWARD, None),
        (None, "refuse it on cpu"),
        (lambda *tensors, **options: (*BACKWARD(*tensors, **options), None), "refuse it on cpu"),
        (lambda *tensors, scale, **options: BACKWARD(*tensors, **options, scale=1.0), "off by"),
    ],
    ids=["unchanged", "removed", "more results", "another meaning"],
)
def test_the_cpus_backward_operator_is_tried_before_packing(monkeypatch, backward, reason):
    operators = {FORWARD: getattr(torch.ops.aten, FORWARD)} | ({f"{FORWARD}_backward": backward} if backward else {})
    monkeypatch.setattr(kernels, "_aten", SimpleNamespace(**operators))
    model = toys.make_model(toys.make_tokenizer()).eval()
    add_fused_lm_head(model)
    found = why_not_packable(model, torch.device("cpu"), exact=True)
    assert reason in found if reason else found is None
