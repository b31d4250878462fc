"""Finding one's way in the page, and what it says about a lost episode, in headless Chromium."""

from dataclasses import replace

import pytest
from playwright.sync_api import expect

from infotree import tool_call
from infotree.agents.transcripts import Prompt, Result
from infotree.evaluation import explain
from infotree.search import Tree, save_trees
from infotree.search.nodes import FirstTurn
from infotree.search.records import metrics_file
from tests.evaluation.corridor import corridor, save_losses, walker
from tests.report.samples import HOSTILE, full_tree, lost_tree, page_of, texts, turn, write_run


def said(text, observation="", reward=0.0, **fields):
    return replace(turn([text], (0.1,), observation, reward), **fields)


def tree_with(*episodes, task="task", **fields):
    tree = Tree(task, "Solve it.", **fields)
    for turns in episodes:
        tree.add_rollout(tree.root, turns)
    return tree


def test_the_address_holds_the_filters_and_the_node(tmp_path, opened):
    trees = [lost_tree("first"), *(full_tree(f"task-{n}", 1) for n in range(250))]
    page = opened(page_of(write_run(tmp_path, trees)))

    def shown():
        fields = [page.input_value(each) for each in ("#step", "#search")]
        return *fields, *texts(page, "#count, [aria-current] b, article h3")

    start = shown()
    page.select_option("#step", "1")
    page.locator("#search").press_sequentially("right")
    searched = shown()
    page.click("#more")
    page.click(".entry >> nth=240")
    page.click("[data-node='4']")
    page.click("[data-sibling='2']")
    chosen = shown()
    assert chosen[:4] == ("1", "right", "250 of 251 trees", "task-240")
    page_of(write_run(tmp_path, [lost_tree("newer"), *trees[1:]]))
    page.reload()
    assert shown() == chosen
    expect(page.locator("[aria-current]")).to_be_in_viewport()
    for _ in range(3):
        page.go_back()
    assert shown() == searched
    page.go_back()
    page.go_back()
    assert shown()[:3] == start[:3]
    page.evaluate("location.hash = 'tree=gone&node=constructor'")
    expect(page.locator("#tree")).to_have_text("The tree of this address is not in this page.")


def test_turns_and_output_are_searched_in_any_order_and_failed_calls_are_counted(tmp_path, opened):
    error, call = "ZeroDivisionError: division by zero", tool_call("python", code="1 / 0")
    trees = [
        lost_tree("quiet"),
        tree_with([said("fine", "1"), said(call, error, results=(Result("python", error, True),)), said("no", "", -1)]),
        tree_with([said(call, error), said("yes", "", 1)], task="of an earlier release"),
    ]
    page = opened(page_of(write_run(tmp_path, trees)))
    page.fill("#search", "error")
    assert texts(page, "#count") == ["2 of 3 trees, with 2 failed calls"]
    assert texts(page, ".observation.failed") == [error]
    assert page.locator("[data-node='2'] :is(.match, .failed)").count() == 2
    for words, found in {"zero FINE": 1, '"by zero"': 2, '"zero by"': 0, "": 3}.items():
        page.fill("#search", words)
        assert page.locator(".entry").count() == found
    page.select_option("#outcome", "failed calls")
    assert texts(page, ".entry small") == ["step 0 · 1 failed"] * 2


def test_a_loss_is_set_beside_the_win_that_it_follows_for_longest(tmp_path, opened):
    look, walk = said("look", "a door"), said("walk", "a hall")
    trees = [
        tree_with([look, walk, said("jump", "a pit"), said("end", "", -1)], [said("run", "", 1)]),
        tree_with([look, walk, said(HOSTILE, "a key"), said("end", "", 1)], step=1),
        tree_with([look, said("walk", "ice"), said("end", "", -1)], step=2),
        lost_tree("alone"),
    ]
    page = opened(page_of(write_run(tmp_path, trees)))
    page.click("[data-node='4']")
    assert "first differs from the closest win at turn 3" in texts(page, ".parting")[0]
    assert texts(page, ".parting pre") == ["jump", "a pit", HOSTILE, "a key"]
    assert texts(page, ".why code") == ["infotree explain RUN --task task --step 0 --sample 0 --node 4"]
    page.click("[data-win]")
    assert texts(page, "[aria-current] small, article h3") == ["step 1", "Node 4 win +1"]
    page.click(".entry >> nth=2")
    page.click("[data-node='3']")
    assert "including turn 2, and the environment answered otherwise" in texts(page, ".parting")[0]
    page.click(".entry >> nth=3")
    page.click("[data-node='1']")
    assert texts(page, ".why > p")[0].startswith("Unknown")


def test_an_explanation_is_drawn_and_its_tree_is_in_any_sample(tmp_path, opened):
    run = save_losses(tmp_path, env := corridor(6, tasks=5), lambda _, turn: turn == 3)
    (agent := walker(6)).model = "/home/private/model"
    [found] = explain(run, agent, env, task=env.unwrapped.tasks[2].id)
    page = opened(page_of(run, "--max-trees", 2))
    page.select_option("#outcome", "explained")
    assert texts(page, ".explanation small") == ["Sampled by model."]
    assert texts(page, ".explanation b") == [found.reason]
    assert texts(page, ".explanation .exchange pre:not(.reply)") == ["!", found.alternative[0].text]
    assert page.locator(".explanation .interval").count() == len(found.probes)
    page.locator(".explanation figure svg").press("Home")
    first = found.probes[0]
    assert texts(page, ".explanation .readout") == [
        f"after turn {first.turn}: {first.wins} of {first.rollouts} won ({first.low:.0%} to {first.high:.0%})"
    ]
    page.click(".explanation button")
    assert texts(page, ".turn") == ["!"]


def test_the_result_comes_first_and_a_long_curve_can_be_read(tmp_path, opened):
    run = write_run(tmp_path, [full_tree(f"task-{n}") for n in range(300)])
    save_trees(
        [lost_tree(str(n), step) for step, tasks in {0: 80, 99: 70}.items() for n in range(tasks)], run / "eval/0.jsonl"
    )
    lines = [{"step": step, "success_rate": step / 100} for step in range(100)]
    metrics_file.write(run, [{"step": 0, "eval_success_rate": 0.6}, *lines, {"step": 99, "eval_success_rate": 0.8}])
    page = opened(page_of(run))
    # Newcombe (1998) gives 0.0524 to 0.3339 for 56 of 70 against 48 of 80.
    assert texts(page, ".figure > :not(:first-child)") == [
        *("60.0%", "95%: 49.0% to 70.0%", "80.0%", "95%: 69.2% to 87.7%", "+20.0 points", "95%: +5.2 to +33.4")
    ]
    assert page.locator(".result").bounding_box()["y"] < page.locator("#curves").bounding_box()["y"]
    assert texts(page, "figcaption") == ["Success in evaluation", "Success in training"]
    chart, readout = page.locator("#curves svg").last, page.locator(".readout").last
    chart.press("ArrowLeft")
    expect(readout).to_have_text("step 98: 0.98")
    width = chart.bounding_box()["width"]
    chart.hover(position={"x": width * (38 + 170 * 0.37) / 220, "y": 40})
    expect(readout).to_have_text("step 37: 0.37")

    page.focus("#outcome")
    for key in ("Tab", "ArrowDown", "ArrowDown", "Tab", "Tab", "ArrowRight", "ArrowRight", "ArrowDown"):
        page.keyboard.press(key)
    assert texts(page, "[aria-current] b, .turn") == ["task-2", "wrong"]


@pytest.mark.parametrize("width", [900, 1280])
def test_calls_read_as_code_in_a_panel_that_is_in_view(tmp_path, opened, width):
    calls = [said(tool_call("python", code="a = 1\nprint(a)"), "1"), said(tool_call("add", n=2, to="a"), "3")]
    run = write_run(tmp_path, [tree_with(*[[*calls, said("end", "", 1)]] * 40)])
    page = opened(page_of(run))
    page.set_viewport_size({"width": width, "height": 720})
    page.click("[data-node='119']")
    assert texts(page, ".episode code") == ["python:\na = 1\nprint(a)", "add(n=2, to='a')"]
    assert page.locator(".episode code").evaluate_all("all => all.every(each => each.scrollWidth <= each.clientWidth)")
    for selector in ("article h3", ".calls", "[data-node='119']"):
        expect(page.locator(selector)).to_be_in_viewport()


def test_restarts_contexts_and_diffs_are_shown_as_text(tmp_path, opened):
    asked = [{"role": "user", "content": HOSTILE}]
    diff = f"diff --git a/f b/f\n@@ -1 +1 @@\n-old\n+{HOSTILE}\n"
    turns = [
        said("helper", request=Prompt.of(asked)),
        said("back", "", 1, request=Prompt.of(asked, continues=0), artifact=diff),
    ]
    tree = tree_with(turns, restart_turns=1, first_turns=[FirstTurn(said(HOSTILE, "seen"))])
    page = opened(page_of(write_run(tmp_path, [lost_tree("plain"), tree])))
    page.select_option("#outcome", "restarts")
    assert texts(page, ".kept pre") == [HOSTILE, "seen"]
    page.click("[data-node='1']")
    assert texts(page, "article h4")[0] == "The program starts context 2"
    page.click("[data-node='2']")
    assert texts(page, ".episode small") == ["kept", "context 1", "1", "context 2", "2", "context 1"]
    assert texts(page, ".messages pre, .removed, .added") == [HOSTILE, "-old\n", f"+{HOSTILE}\n"]
    assert page.locator("img").count() == 0
