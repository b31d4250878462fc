"""The picture of a study: success against tokens, with a panel for each environment."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from .results import Result
from .tables import half_width, mean_curve

_STYLES = ("--", "-", "-.", (0, (5, 1)), ":")


def draw_curves(runs: dict[str, dict[str, list[Result]]], path: Path, top: float = 100) -> None:
    """Draw the mean and the 95% interval of each method's runs. `runs` holds them by environment and by method."""
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "study", "font.size": 10})
    figure, panels = plt.subplots(1, len(runs), figsize=(11, 3.2), layout="constrained", sharey=True)
    for panel, (env, methods) in zip(panels, runs.items(), strict=True):
        for (name, own), style in zip(methods.items(), _STYLES, strict=False):
            tokens = [point["tokens"] / 1000 for point in mean_curve(own)]
            success = np.array([[100 * point["success"] for point in run["curve"]] for run in own])
            mean, half = success.mean(axis=0), half_width(success)
            [line] = panel.plot(tokens, mean, linestyle=style, label=name)
            panel.fill_between(tokens, mean - half, mean + half, color=line.get_color(), alpha=0.12, linewidth=0)
        panel.set(title=env, xlabel="Sampled tokens, thousands", ylim=(0, top))
    panels[0].set(ylabel="Unseen tasks solved, %")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(path, metadata={"Date": None})
