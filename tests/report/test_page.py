"""The page, in headless Chromium."""

from dataclasses import replace

import pytest
from playwright.sync_api import expect

from infotree.agents import Agent, ChatFormat
from infotree.evaluation import evaluate
from infotree.report import view
from infotree.search import InheritedCredit
from infotree.search.records import metrics_file
from tests.agents import seeing
from tests.agents.scripted import ScriptedPolicy
from tests.report.samples import HOSTILE, TERMS, full_tree, hostile_tree, lost_tree, page_of, texts, write_run
from tests.search.strategies.test_state_graph import add, tree_of
from tests.search.trees import SumEnv, add_or_answer, search_of
from tests.train import toys


def test_a_tree_shows_its_outcomes_rounds_rescue_and_rollback(tmp_path, opened):
    page = opened(page_of(write_run(tmp_path, [full_tree()])))
    assert texts(page, ".drawing .label") == ["win +1", "loss −1", "loss −1", "loss −1, rescue", "win +1, rolled back"]  # noqa: RUF001
    assert [page.locator(f".drawing {shape}").count() for shape in ("circle.win", "path.loss")] == [2, 3]
    assert texts(page, "[data-node='0'] .round, [data-node='1'] .round") == ["1", "2"]
    assert [page.locator(f".drawing .edge.{kind}").count() for kind in ("plain", "rescue", "rolled-back")] == [4, 1, 1]


def test_a_click_shows_a_node_and_a_sibling_goes_beside_it(tmp_path, opened):
    page = opened(page_of(write_run(tmp_path, [full_tree()])))
    page.click("[data-node='1']")
    shades = page.locator(".turn span").evaluate_all("all => all.map(each => [each.textContent, each.classList[0]])")
    assert shades == [["\U0001f600", "shade-0"], ["sum", "shade-5"], ["(cards)", "shade-2"], ["", "shade-0"]]
    assert texts(page, ".observation") == ["42"]
    assert texts(page, ".terms > table > tr > th") == [*TERMS, "score", "rank", "expanded"]
    assert texts(page, ".terms td:last-child")[-4:] == ["−0.008", "+1.447", "1 of 1", "yes"]  # noqa: RUF001
    assert texts(page, ".advantages") == ["Advantage +1.25, the sum over its leaves: +1.50, −0.25"]  # noqa: RUF001

    page.locator("[data-node='2']").press("Enter")
    page.click("[data-sibling='4']")
    assert texts(page, ".turn") == ["right", "wrong"]
    left, right = (each.bounding_box() for each in page.locator("article").all())
    assert left["y"] == right["y"]
    assert left["x"] + left["width"] <= right["x"]


def test_equal_states_are_marked_and_turns_show_their_credit(tmp_path, opened):
    tree = tree_of(["A", "B", 1], ["C", "A", "D", 0], ["D", 0])  # D is a dead end
    add(tree, tree.nodes[2], [1])
    for node in tree.nodes[1:]:
        node.turn = replace(node.turn, text=HOSTILE if node.id == 6 else f"move {node.id}")
    for leaf, turns in zip(tree.leaves, InheritedCredit(discount=0.8, prior=1)(tree), strict=True):
        leaf.advantage, leaf.turn_advantages = 0.0, tuple(turns)
    credits = InheritedCredit(discount=0.8, prior=1).of_nodes(tree)
    page = opened(page_of(write_run(tmp_path, [tree])))

    def nodes(selector, name="node"):
        return [int(each.get_attribute(f"data-{name}")) for each in page.locator(f".drawing {selector}").all()]

    assert nodes(".node:has(.state)") == [1, 5, 6, 8]
    assert nodes(".gained", "turn") == [node for node, credit in enumerate(credits) if credit > 0.1]
    assert nodes(".lost", "turn") == [node for node, credit in enumerate(credits) if credit < -0.1]
    colours = [page.locator(f"[data-turn='{n}']").evaluate("edge => getComputedStyle(edge).stroke") for n in (2, 6)]
    assert colours == ["rgb(11, 102, 178)", "rgb(194, 73, 11)"]
    page.click("[data-node='5']")
    assert nodes(".node:has(.same)") == [1]
    assert "the same state as 1" in texts(page, "article > p")[0]
    page.click("[data-node='1']")  # two leaves lie below it, and one trains it
    assert texts(page, ".advantages") == [f"Advantage {credits[1]:+.2f}"]
    page.click("[data-node='7']")
    assert texts(page, ".episode code") == ["move 4", "move 5", HOSTILE, "move 7"]
    assert texts(page, ".episode span") == [f"{credits[n]:+.2f}".replace("-", "\u2212") for n in (4, 5, 6, 7)]
    page.click("[data-step='6']")
    assert texts(page, "article h3") == ["Node 6 "]


def test_filters_combine(tmp_path, opened):
    trees = [full_tree("task-1", 2), lost_tree("task-10", 2), lost_tree("task-1", 10), full_tree("other", 10)]
    page = opened(page_of(write_run(tmp_path, trees)))
    assert texts(page, "#step option") == ["all", "2", "10"]
    page.select_option("#outcome", "mixed")
    assert texts(page, ".entry b") == ["task-1", "other"]
    page.select_option("#step", "10")
    assert texts(page, ".entry b") == ["other"]
    page.fill("#search", "task-1")
    expect(page.locator("#tree")).to_have_text("No tree matches.")
    page.select_option("#outcome", "")
    page.select_option("#step", "2")
    assert texts(page, ".entry b") == ["task-1"]


@pytest.mark.slow
def test_real_runs_are_drawn_side_by_side_whatever_was_logged(tmp_path, opened):
    runs = [tmp_path / name / "run" for name in ("infotree", "flat")]
    for run in runs:
        toys.make_trainer(run, max_steps=2, logging_steps=50, strategy=run.parent.name, num_generations=8).train()
    page = opened(page_of(*runs))
    assert texts(page, "#legend span") == ["infotree/run", "flat/run"]
    assert len(texts(page, "figcaption")) == 7
    last = [list(metrics_file.read(run))[-1] for run in runs]
    assert texts(page, ".readout")[:2] == [
        f"step {last[0]['step']}: {last[0][name]:.4g}, {last[1][name]:.4g}" for name in ("success_rate", "reward")
    ]
    assert page.locator(".dot").count() == 7 * 2 * 2
    page.select_option("#run", "flat/run")
    expect(page.locator("#count")).to_contain_text("4 of 8 trees")
    page.click("[data-node='1']")
    assert page.locator(".turn span").count() > 0


def test_an_evaluation_shows_its_scores_and_episodes(tmp_path, opened):
    agent = search_of(add_or_answer(0.5)).agent
    summary = evaluate(SumEnv(), agent, tmp_path, samples=2)
    page = opened(page_of(tmp_path))
    assert texts(page, "#scores td")[0] == f"{summary['scores']['mean@2']['value']:.1%}"
    assert page.locator(".entry").count() == 8


def test_text_stays_text(tmp_path, opened):
    page = opened(page_of(write_run(tmp_path / "<b>run", [hostile_tree()])))
    assert texts(page, ".prompt, .entry b, details pre") == [HOSTILE] * 3
    page.click("[data-node='1']")
    assert texts(page, ".turn, .observation, .terms > table > tr:nth-child(2) th") == [HOSTILE] * 3
    assert page.locator("img, #legend b").count() == 0


@pytest.mark.slow
def test_a_large_run_says_that_it_is_a_sample(tmp_path, opened):
    run = write_run(tmp_path, [lost_tree(f"task-{n}", n // 100) for n in range(10_000)])
    page = opened(page_of(run))
    expect(page.locator(".notice")).to_contain_text("a sample of 2,000 of 10,000 trees")
    assert len(texts(page, "#step option")) == 1 + 100
    page.click("#more")
    assert page.locator(".entry").count() == 400
    page.fill("#search", "nowhere")
    assert texts(page, "#count") == ["0 of 2,000 trees. Not searched: 8,000 more trees that this page does not hold"]
    page = opened(page_of(run, "--step", 99))
    assert texts(page, ".notice") == [f"{run.name}: only the trees of step 99."]
    expect(page.locator("#count")).to_have_text("100 of 100 trees. This page holds only the trees of step 99")


def test_a_tree_and_a_page_show_in_a_notebook(tmp_path, opened):
    tree = hostile_tree()
    (cells := tmp_path / "cells.html").write_text(
        "<meta charset=utf-8>" + tree._repr_html_() + view(tree)._repr_html_()
    )
    page = opened(cells)
    assert (page.locator("details").count(), page.locator("img, script").count()) == (7, 0)
    expect(page.frame_locator("iframe").locator(".drawing .node")).to_have_count(7)
    page.frame_locator("iframe").locator("[data-node='2']").click()
    expect(page.frame_locator("iframe").locator(".turn")).to_have_text("right")


def test_pictures_are_shown_and_a_missing_one_is_named(tmp_path, opened):
    _, processor = seeing.make()
    turns = iter([seeing.LOOK + seeing.END, "r" + seeing.END])
    agent = Agent(ScriptedPolicy(processor.tokenizer, lambda *_: next(turns)), ChatFormat(processor))
    evaluate(seeing.ColourEnv("task"), agent, tmp_path, limit=1)
    page = opened(page_of(tmp_path))
    for node in (0, 1):
        page.click(f"[data-node='{node}']")
        expect(page.locator(".pictures img")).to_have_js_property("naturalWidth", 24)
    (stored,) = (tmp_path / "pictures").iterdir()
    stored.unlink()
    page = opened(page_of(tmp_path))
    page.click("[data-node='1']")
    assert "its file is missing" in texts(page, ".pictures")[0]
