"""Draws concepts.png: one round, and a made-up stream on which the best expert changes."""

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

from skexperts import ForecastCombiner, backtest

rng = np.random.default_rng(0)
rounds = np.arange(300)
y = 20 + 5 * np.sin(rounds / 15)
X = pd.DataFrame(
    {
        "A": rng.normal(y, np.where(rounds < 150, 0.5, 3.0)),
        "B": rng.normal(y, np.where(rounds < 150, 2.0, 0.5)),
    }
)
X.loc[220:250, "B"] = np.nan
report = backtest(ForecastCombiner(), X, y)

figure, (diagram, weights, regret) = plt.subplots(
    3, figsize=(8, 6.5), height_ratios=[3, 2, 2], layout="constrained"
)


def box(x, y, text, color):
    style = {"boxstyle": "round,pad=0.5", "facecolor": color, "edgecolor": "none", "alpha": 0.25}
    return diagram.text(x, y, text, ha="center", va="center", bbox=style)


def arrow(start, end):
    style = {"arrowstyle": "->", "color": "0.3", "shrinkA": 4, "shrinkB": 4}
    style["patchA"] = start.get_bbox_patch()
    style["patchB"] = end.get_bbox_patch()
    diagram.annotate("", end.get_position(), start.get_position(), arrowprops=style)


first = box(0.08, 0.85, "expert A\nforecasts 20", "C0")
second = box(0.08, 0.5, "expert B\nforecasts 24", "C1")
mix = box(0.37, 0.675, "1. mix them with the\nweights 0.75 and 0.25", "0.5")
prediction = box(0.64, 0.675, "2. predict 21", "0.5")
outcome = box(0.88, 0.675, "3. the outcome\nis 19", "C2")
losses = box(0.88, 0.15, "4. losses: A 1, B 25,\nensemble 4", "0.5")
update = box(0.37, 0.15, "5. A gains weight\nfor the next round", "0.5")
arrow(first, mix)
arrow(second, mix)
arrow(mix, prediction)
arrow(prediction, outcome)
arrow(outcome, losses)
arrow(losses, update)
arrow(update, mix)
diagram.set_axis_off()
diagram.set_title("One round", loc="left")

weights.stackplot(rounds, report.weights.T, alpha=0.6)
weights.set_title("300 rounds", loc="left")
weights.set(xlim=(0, 299), ylim=(0, 1), ylabel="weight")
weights.text(75, 0.3, "A is better", ha="center")
weights.text(190, 0.65, "B is better", ha="center")
weights.text(235, 0.3, "B\nsleeps", ha="center")

for name in X:
    regret.plot(report.regret[name], label=f"to {name}")
regret.axhline(0, color="0.3", linewidth=0.8)
regret.set(xlim=(0, 299), xlabel="round", ylabel="regret")
regret.legend(frameon=False)
figure.savefig("concepts.png", dpi=80)
