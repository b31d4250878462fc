import random

import numpy as np
import pytest
import torch

from infotree.train.packing import attention, blocks, kernel_trial, kernels
from infotree.train.packing.attention import Paths
from infotree.train.packing.kernel_trial import objection_to_kernels
from tests.train.packing import cuda_stand_ins

CPU = torch.device("cpu")
DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
SMALL = blocks.Costs(call=64, most_masked=1 << 13, most_keys=256)  # so that a small tree has blocks of each kind


def paths_of(shared_and_own):
    paths, total = [np.arange(0)], 0
    for shared, own in shared_and_own:
        paths.append(np.concatenate([paths[-1][:shared], total + np.arange(own)]))
        total += own
    return paths[1:], [own for _, own in shared_and_own]


def random_paths(seed, rows=14):
    rng, shape = random.Random(seed), [(0, 70)]
    for _ in range(rows):
        shared, length = shape[-1][0], sum(shape[-1])
        shape.append((rng.choice([shared, length, rng.randint(0, length)]), rng.choice([0, 1, 4, 20, 45, 140])))
    return paths_of(shape)


def visible(paths, window=None):
    seen = np.zeros((1 + max(path.max(initial=0) for path in paths),) * 2, bool)
    for path in paths:
        seen[np.ix_(path, path)] = np.tri(len(path)) - np.tri(len(path), k=-(window or len(path)))
    return seen


def dense(q, k, v, seen, sinks=None):
    k, v = (each.double().repeat_interleave(q.size(1) // each.size(1), 1) for each in (k, v))
    scores = (q.double() @ k.mT / q.size(3) ** 0.5).masked_fill(~torch.from_numpy(seen).to(q.device), -torch.inf)
    if sinks is not None:
        scores = torch.cat([scores, sinks[:, None, None].expand(*scores.shape[:3], 1)], -1)
    return (scores.softmax(-1)[..., : len(seen)] @ v).transpose(1, 2)


def states_of(tokens, dtype=torch.float32, device=CPU, value_size=8):
    torch.manual_seed(0)
    shapes = (4, 8), (2, 8), (2, value_size)
    return [torch.randn(1, heads, tokens, size).to(device, dtype).requires_grad_() for heads, size in shapes]


def assert_equals_dense(window, dtype, device, has_sinks=False, value_size=8):
    paths, own = random_paths(0)
    states = states_of(sum(own), dtype, device, value_size)
    sinks = torch.arange(4.0, device=device).requires_grad_() if has_sinks else None
    outputs = Paths(paths, own).attend(*states, window, sinks=sinks), dense(*states, visible(paths, window), sinks)
    grad, inputs = torch.randn_like(outputs[0]), states + [sinks] * has_sinks
    found, expected = ([output, *torch.autograd.grad(output, inputs, grad)] for output in outputs)
    for one, other in zip(found, expected, strict=True):
        assert (one - other).norm() < (1e-5 if dtype == torch.float32 else 2e-2) * other.norm()


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(attention, "_CPU_COSTS", SMALL)
    monkeypatch.setattr(attention, "_GPU_COSTS", SMALL)
    monkeypatch.setattr(kernels, "_PLAIN_SCORES", 1 << 13)


@pytest.mark.parametrize("call", [1, 64, 1 << 12])
def test_each_token_meets_each_token_of_its_path_in_one_block(call):
    for seed in range(20):
        paths, own = random_paths(seed)
        near, far = blocks.whole_paths(paths, own, blocks.Costs(call, 1 << 13, 256))
        met = np.zeros((sum(own), sum(own)))
        for queries, keys in far:
            met[queries, keys] += 1
        for piece in near:
            met[np.ix_(piece.path[piece.shared :], piece.path)] += np.tri(piece.own, len(piece.path), piece.shared)
        assert (met == visible(paths)).all()


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    ("window", "has_sinks", "value_size"), [(None, False, 8), (None, True, 12), (1, True, 8), (50, False, 4)]
)
def test_outputs_and_gradients_equal_those_of_a_dense_softmax(dtype, window, has_sinks, value_size):
    assert_equals_dense(window, dtype, DEVICE, has_sinks, value_size)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(
    ("unmasked", "masked", "dtype"),
    [
        (kernels.CUDAFlash, kernels.CUDAEfficient, torch.bfloat16),
        (kernels.CUDAEfficient, kernels.CUDAEfficient, torch.float32),
        (kernels.Plain, kernels.Plain, torch.float32),
        (kernels.Plain, kernels.Plain, torch.bfloat16),
    ],
)
def test_the_kernels_of_other_devices_give_the_same(monkeypatch, unmasked, masked, dtype):
    monkeypatch.setattr(attention, "kernels_for", lambda *_: (unmasked, masked))
    with cuda_stand_ins.registered():
        assert_equals_dense(None, dtype, CPU)


def test_torch_takes_our_question_about_cuda_kernels():
    assert kernels._sdpa_params(*states_of(5)).enable_gqa


@pytest.mark.usefixtures("small_blocks")
def test_dropout_drops_the_same_weights_in_both_passes():
    paths = Paths(*paths_of([(0, 40), (20, 20), (22, 3)]))
    states = states_of(63, torch.float64)

    def attend(*states):
        torch.manual_seed(1)
        return paths.attend(*states, None, dropout_p=0.3)

    assert torch.autograd.gradcheck(attend, states, fast_mode=True)
    totals = attend(*states[:2], torch.ones_like(states[2])).detach()
    assert totals.std() > 0.1
    assert totals.mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("window", [None, 100])
def test_only_the_distinct_tokens_are_kept_for_the_backward_pass(window):
    paths, own = paths_of([(0, 520), *[(500, 20)] * 15])
    states, kept = states_of(sum(own)), []
    with torch.autograd.graph.saved_tensors_hooks(lambda each: kept.append(each.numel()), lambda _: None):
        output = Paths(paths, own).attend(*states, window)
    assert sum(kept) == sum(each.numel() for each in [*states, output]) + 4 * (sum(own) + 1)


@pytest.mark.parametrize(
    "shape",
    [
        [(0, 32_200), *[(32_000, 200)] * 15],
        [(0, 16_000), (5, 16_000)],
        [(0, 16_000), *[(16_000 - 8 * n, 8) for n in range(1, 1500)]],
    ],
    ids=["one prefix", "long rows that share little", "a fork at every turn"],
)
@pytest.mark.parametrize("window", [None, 4096])
def test_no_mask_grows_with_the_square_of_a_path(shape, window):
    for batch in Paths(*paths_of(shape)).plan(window, CPU).near:
        assert batch.is_causal or batch.width * len(batch.keys) <= 1 << 20


def test_attention_grows_linearly_with_the_leaves():
    def entries(leaves):
        plan = Paths(*paths_of([(0, 150), *[(100, 50)] * (leaves - 1)])).plan(None, CPU)
        far = sum((queries.stop - queries.start) * len(keys) for queries, keys in plan.far)
        return far + sum(batch.width * len(batch.keys) for batch in plan.near)

    assert entries(256) <= 4 * entries(64)


def test_each_device_of_a_split_model_gets_its_own_indices():
    paths = Paths(*paths_of([(0, 600), (500, 100), (510, 4)]))
    for device in (CPU, torch.device("meta")):
        plan = paths.plan(None, device)
        assert {batch.keys.device for batch in plan.near} | {keys.device for _, keys in plan.far} == {device}


def test_the_kernels_pass_their_trial():
    assert objection_to_kernels(8, torch.bfloat16, DEVICE) is None


@pytest.mark.parametrize("as_on_a_gpu", [False, True])
@pytest.mark.slow_after_first
def test_the_trial_finds_a_kernel_whose_gradients_are_wrong(monkeypatch, as_on_a_gpu):
    if as_on_a_gpu:
        monkeypatch.setattr(attention, "_CPU_COSTS", attention._GPU_COSTS)
        monkeypatch.setattr(kernel_trial, "_CPU_TREE", kernel_trial._GPU_TREE)
    backward = kernels.Kernel.backward
    for is_broken in (
        lambda kernel, mask: kernel.causal,
        lambda kernel, mask: mask is not None,
        lambda kernel, mask: mask is None and not kernel.causal,
    ):

        def broken(kernel, *tensors, is_broken=is_broken):
            return [each * (1 + is_broken(kernel, tensors[-1])) for each in backward(kernel, *tensors)]

        monkeypatch.setattr(kernels.Kernel, "backward", broken)
        assert "off by" in objection_to_kernels(8, torch.float32, DEVICE)
