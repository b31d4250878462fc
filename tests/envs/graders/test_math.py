import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import pytest

import infotree  # noqa: F401 (registers the ids)
from infotree.envs.graders import math, math_processes
from infotree.envs.graders.math import is_correct
from infotree.errors import InfrastructureError

EQUAL = [
    ("025", "25"),
    ("25", "025"),
    ("025", r"\frac{50}{2}"),
    ("25", "25.0"),
    ("25", "m + n = 25"),
    ("3", "\N{FULLWIDTH DIGIT THREE}"),
    ("-5", "\N{MINUS SIGN}5"),
    ("1000", "1,000"),
    (r"10,\!080", "10080"),
    (r"\frac12", "0.5"),
    (r"1\frac{1}{2}", "3/2"),
    ("0.015", "1.5e-2"),
    ("1E-2", "0.01"),
    ("1.234250E+03", "1234.25"),
    ("-1,234,567.5", "-1234567.5"),
    ("\N{FULLWIDTH DIGIT ONE}\N{FULLWIDTH FULL STOP}\N{FULLWIDTH DIGIT FIVE}", "1.5"),
    ("1e-05", "0.00001"),
    ("2e-1", "-1+2e"),
    (r"50\%", "0.5"),
    (r"90^\circ", "90"),
    ("5", r"5\text{ cm}"),
    ("52_8", "52"),
    (r"\text{(C)}", "C"),
    (r"\text{Evelyn}", "evelyn"),
    ("No", r"\text{no}"),
    ("1,2", "2, 1"),
    (r"1\pm\sqrt2", r"1-\sqrt2, 1+\sqrt2"),
    (r"2\sqrt2", r"\sqrt8"),
    (r"\sqrt[3]{16}", r"2\sqrt[3]2"),
    (r"\sqrt[3]{-8}", "-2"),
    ("2abcde", "2edcba"),
    ("2sqrt(3)", r"\sqrt{12}"),
    ("6-5i", "-5i+6"),
    ("(x+1)^2", "x^2+2x+1"),
    (r"\begin{pmatrix}1/2\\2\end{pmatrix}", r"\begin{pmatrix}0.5\\2\end{pmatrix}"),
    # These need simplify() to work where SymPy may not evaluate strings.
    (r"\cot x", r"\frac{\cos x}{\sin x}"),
    (r"\binom{n}{2}", r"\frac{n(n-1)}{2}"),
    (r"\frac{1}{\sqrt3-1}", r"\frac{\sqrt3+1}{2}"),
    (r"\frac{1}{x}+\frac{1}{x+1}", r"\frac{2x+1}{x(x+1)}"),
    ("y=2x+3", "2y-4x=6"),
    (r"x\in[-2,7]", r"-2\le x\le 7"),
    *(("1:2:3", ratio) for ratio in ("1 : 2 : 3", "2:4:6", "a:b:c = 1:2:3", "(1:2:3)", r"1\colon 2\colon 3")),
    (r"1:\sqrt2:2", r"\sqrt2:2:2\sqrt2"),
    ("1:2", r"\frac12"),
    (r"\frac{9}{16}", "9:16"),
    ("3-1-2", "3 - 1 - 2"),
    ("ABC", r"\text{ABC}"),
    *(
        ("C", choice)
        for choice in (r"\textbf{(C) } 18", r"\textbf{(C)}\ \frac12", "C) -3", r"\text{C. Paris}", "C: 1, 2")
    ),
    (r"\text{(C)}", "(C) 18"),
    *((r"\textbf{(C)}\ 18", choice) for choice in ("C", "(C)", "18", "(C) 18.0")),
    ("18", r"\textbf{(C) } 18"),
    *((r"\frac17", decimal) for decimal in ("0.14285714285714285", "0.1428571429", "0.1428571428")),
    (r"\frac17", r"14.285714285714286\%"),
    ("0.14285714285714285", r"\frac17"),
    (r"\frac{1}{70000}", "1.4285714285714285e-05"),
    (r"(\sqrt2, 0.3)", "(1.4142135623730951, 0.30000000000000004)"),
    ("7", "6.999999999999999"),
    ("9", r"\phantom{0}9"),
    *((third, r"\frac13") for third in (r"0.\overline{3}", r".\overline 3", r"0.\bar{3}", r"0.\dot3", "0.3\u0305")),
    (r"\frac16", r"0.1\overline{6}"),
    (r"\frac{3001}{3}", r"1 000.\overline{3}"),
    (r"0.\overline{3}", r"0.3\overline{33}"),
    (r"-12.0\overline{45}", r"-\frac{265}{22}"),
    (r"0.\dot{1}4285\dot{7}", r"\frac17"),
    (r"(0.\overline{09}, 1)", r"(\frac{1}{11}, 0.\overline{9})"),
    *((r"15\mbox{ cm}^2", area) for area in ("15", "15 square centimeters", r"15\text{ sq. cm}", r"15\text{ units}")),
]
DIFFERENT = [
    ("25", "250"),
    ("25", "25, 26"),
    ("25", r"25 \text{ or } 26"),
    ("5", r"\pm5"),
    ("5", r"x\ne5"),
    ("5", "x>5"),
    ("5", "4=5"),
    ("5", "5i"),
    ("6", "6m"),
    ("5", r"5\text{ million}"),
    ("5", r"5\text{ is wrong}"),
    ("12", "1 2"),
    ("23", "2,3"),
    ("1", "0/0"),
    ("0", r"\emptyset"),
    ("52_8", "52_9"),
    (r"\frac13", "0.333333"),
    *((r"0.\overline{3}", other) for other in ("0.3", "0", "3", r"0.0\overline{3}", r"0.\overline{30}")),
    (r"0.1\overline{6}", r"0.\overline{16}"),
    (r"\frac13", r"1 000.\overline{3}"),
    (r"\frac23", r"2 0.\overline{3}"),
    ("10^{-30}", "10^{-31}"),
    ("1000000001", "1000000000.0"),
    ("(1,2)", "(2,1)"),
    ("(1,2)", "[1,2]"),
    ("(1,2)", "(1,2,3)"),
    ("1,2", "1"),
    ("1,2", "1,2,2"),
    ("x<5", r"x\le5"),
    ("y=2x+3", "y=2x-3"),
    (r"\cot x", r"\tan x"),
    ("R", "r"),
    *(("1:2:3", ratio) for ratio in ("1:3:2", "1:6", r"\frac16", "3:2:1", "1:2:3:1", "0:0:0", "1,2,3")),
    ("(1:2:3)", "(1:3:2)"),
    (r"\frac16", "1:2:3"),
    ("1:2", "2:1"),
    ("4:30", "2:15"),
    ("2:15", "4:30"),
    ("4:30", r"\frac{2}{15}"),
    ("3-1-2", "3-2-1"),
    ("3-1-2", "0"),
    ("5-10", "6-11"),
    ("3/4/5", "3/5/4"),
    ("ABC", "BCA"),
    ("a<b<c", "a<c<b"),
    *(
        ("C", choice)
        for choice in ("(C) or (D)", r"\text{(C) or D}", "(C)(D)", "(D) 18", "(C) 18, (D) 20", "(C)^2", "18")
    ),
    *((r"\textbf{(C)}\ 18", choice) for choice in ("D", "(D) 18", "(C) 19", "19")),
    ("18", "(C) 19"),
    *((r"\frac17", decimal) for decimal in ("0.14", "0.142857", "0.1400000000000", "0.14285714285814285")),
    ("1", "0.9999999999"),
    ("0.123456789012", "0.123456789013"),
    ("123456789012345", "123456789012345.6"),
    ("9", r"\phantom{9}"),
    *((r"15\mbox{ cm}^2", area) for area in (r"15\text{ cm}^3", "15 square meters", r"15\text{ cm}")),
    ("5 hours", r"5\text{ min}"),
    *(("5", nonsense) for nonsense in ("=", ",", r"\pm", r"\approx", r"\ ", "(,)", "\ud800", "\0")),
]


@pytest.mark.parametrize(("gold", "answer"), EQUAL)
def test_equal_answers(gold, answer):
    assert is_correct(gold, rf"So $\boxed{{{answer}}}$.")


@pytest.mark.parametrize(("gold", "answer"), DIFFERENT, ids=ascii)
def test_different_answers(gold, answer):
    assert not is_correct(gold, rf"So $\boxed{{{answer}}}$.")


@pytest.mark.parametrize(
    ("reply", "right"),
    [
        (r"\boxed{5}, so \boxed{5.0}", True),
        (r"I put it in \boxed{}: \boxed{5}", True),
        (r"<think>\boxed{4}</think>\boxed{5}", True),
        ("Work.\n**Answer:** 5", True),
        ("Work.\n#### 5", True),
        ("The answer is $5$.", True),
        (r"\boxed{4} or \boxed{5}", False),
        (r"\boxed{5} or \boxed{4}", False),
        (r"Fill in $4 + \boxed{\phantom{0}} = 9$. So $\boxed{5}$.", True),
        *((rf"It is \boxed{{5}}, for 4 + \boxed{{{blank}}} = 9.", True) for blank in (r"\ ", "?", r"\square", r"\_\_")),
        (r"\boxed{4}. That missed a case, so \boxed{5}.", True),
        (r"\boxed{5}. That missed a case, so \boxed{4}.", False),
        (r"\boxed{5}. Or is it $x=\boxed{4}$ \text{or} $x=\boxed{5}$?", False),
        (r"\(\boxed{4}\), and \(\boxed{5}\)", False),
        ("Answer: 4\nAnswer: 5", True),
        ("Answer: 5\nAnswer: 4", False),
        (r"<think>\boxed{5}", False),
        (r"\boxed{5", False),
        ("It may be 5", False),
        ("", False),
    ],
)
def test_what_counts_as_the_answer(reply, right):
    assert is_correct("5", reply) is is_correct("5.0", reply) is right


@pytest.mark.parametrize(
    ("reply", "right"),
    [
        (r"First \boxed{1}. The other case gives \boxed{2}.", True),
        (r"\boxed{1, 3}. No: \boxed{1, 2}", True),
        (r"\boxed{1} and \boxed{3}. No: \boxed{2} and \boxed{1}", True),
        (r"\boxed{1, 2}. No: \boxed{1, 3}", False),
        (r"\boxed{1, 3} or \boxed{1, 2}", False),
        (r"\boxed{3}. Then \boxed{1}. Then \boxed{2}.", False),
    ],
)
def test_a_list_may_be_spread_over_boxes_or_corrected(reply, right):
    assert is_correct("1, 2", reply) is right


def test_grading_off_the_main_thread():
    with ThreadPoolExecutor(3) as pool:
        verdicts = pool.map(lambda n: is_correct(r"\frac{1}{2}", rf"\boxed{{{n % 2}.5}}"), range(12))
    assert list(verdicts) == [True, False] * 6


def test_a_tower_of_powers_is_wrong_within_the_limit(monkeypatch):
    monkeypatch.setattr(math_processes, "CPU_SECONDS", 1.0)
    env = gym.make("InfoTree/Math-v0", data=[{"problem": "A", "answer": "3"}])
    env.reset()
    start = time.monotonic()
    assert env.step(r"\boxed{9^{9^{9^{9^9}}}}")[1] == -1
    assert time.monotonic() - start < 20  # a second of CPU time, on a busy machine
    assert is_correct("3", r"\boxed{6/2}")


@pytest.mark.parametrize("piece", ["{", r"\boxed{", "Answer: ", "\\", r"\boxed{3 }x\boxed{(", r"\boxed{4} or "])
@pytest.mark.parametrize("start", ["", r"\boxed{"])
def test_100_kb_of_nonsense_is_wrong_at_once(start, piece):
    began = time.process_time()
    assert not is_correct("3", start + piece * (100_000 // len(piece)))
    assert time.process_time() - began < 1


def test_model_text_is_never_run(tmp_path):
    mark = tmp_path / "ran"
    code = f"open({str(mark)!r}, 'w')"
    without_quotes = "open(" + "+".join(f"chr({ord(char)})" for char in str(mark)) + ",chr(119))"
    for text in (code, without_quotes):
        for form in ("%s", r"\text{%s}", "x = %s", "(1, %s)", r"\operatorname{%s}(2)", r"\sqrt{%s}"):
            assert not is_correct("3", r"\boxed{" + form % text + "}")
    assert not mark.exists()


def test_sympy_runs_no_string_in_a_worker():
    code = "from infotree.envs.graders import expressions as e; e.forbid_eval(); e.sympy.sympify('print(1)')"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == ""
    assert "runs no text as code" in done.stderr


@pytest.mark.parametrize(
    ("gold", "respelt"),
    [
        (r"1, 2, \ldots, n", r"1,2,\dots,n"),
        (r"a_{1}, \cdots, a_{n}", "a_1, ..., a_n"),
        (r"2, 4, \dots", r"k = 2,4,\ldots"),
        ("2500.75-", "2500.75 -"),
        ("12 apples", r"12\text{ Apples}"),
        ("We add the two and so get 1", r"\text{we add the two and so get }1"),
    ],
)
def test_a_gold_that_cannot_be_read_is_compared_as_text_with_one_warning(gold, respelt, caplog, monkeypatch):
    monkeypatch.setattr(math, "_warned_of", set())
    replies = ["5", "1", "", respelt + "0", respelt]
    assert [is_correct(gold, rf"\boxed{{{reply}}}") for reply in replies] == [False] * 4 + [True]
    [warning] = caplog.messages
    assert "as text" in warning
    assert repr(gold) in warning


def test_a_gold_with_an_open_brace_loses_and_does_not_raise():
    assert not is_correct(r"\frac{1}{", r"\boxed{1}")


def test_a_killed_worker_is_replaced():
    assert is_correct("3", r"\boxed{6/2}")
    for worker in math_processes._pool.idle:
        worker.process.kill()
    assert is_correct("3", r"\boxed{6/2}")


def test_a_grader_that_cannot_run_raises(monkeypatch):
    monkeypatch.setattr(math_processes, "_pool", math_processes._Pool())
    monkeypatch.setattr(math_processes, "_COMMAND", (sys.executable, "-c", "raise SystemExit('broken install')"))
    with pytest.raises(InfrastructureError, match="broken install"):
        is_correct("3", r"\boxed{6/2}")
