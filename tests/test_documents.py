"""The examples, the benchmarks and the code in the manual all run."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot as plt

ROOT = Path(__file__).parents[1]
CODE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if CODE.search(page.read_text("utf-8"))
]
PRINTS = {
    "classification": r"before it was learned: 0\.[89]",
    "daily_guess": r"Settled on 'person'(.|\n)*Settled on 'learner'",
    "daily_job": r"\{1: \[0\.\d+, 0\.9",
    "horizons": r"horizon +rounds +RMSE",
    "own_rule": "the rule 1000, with a net 5",
    "paper_figures": r"claimed\n(.* (√n +√n|log n +log n|constant +constant)\n){15}$",
    "probabilities": r"calibration makes it .* better(.|\n)*calibrate=True: \d+ rows flagged",
    "quickstart": r"ensemble(.|\n)*Final weights",
    "real_pipeline": r"trees(.|\n)*as in the backtest: True",
    "river_stream": r"EnsembleRegressor MAE: 0\.4",
    "sklearn_pipeline": "Weights of sgd, ridge and forest",
    "step_sizes": r"1/n wins: Settled\(expert='0.5/n'.*\n.*fails: Settled\(expert='0.5/√n'",
}


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def run(script, monkeypatch, capsys, *arguments):
    monkeypatch.setattr(sys, "argv", [script.name, *arguments])
    monkeypatch.syspath_prepend(script.parent)
    runpy.run_path(str(script), run_name="__main__")
    return capsys.readouterr().out


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(script, monkeypatch, capsys):
    assert re.search(PRINTS[script.stem], run(script, monkeypatch, capsys))


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_code_in_the_manual(page):
    names = {"__name__": "__main__"}
    for block in CODE.findall(page.read_text("utf-8")):
        exec(compile(block, page.name, "exec"), names)


@pytest.mark.compiled
def test_the_manuals_accuracy_table_is_what_the_benchmark_prints(monkeypatch, capsys):
    printed = run(ROOT / "examples/benchmarks/accuracy.py", monkeypatch, capsys)
    row = re.search(r"^\| Auto \|.*", printed, re.MULTILINE)[0]
    documented = re.search(
        r"^\| Auto \|.*", (ROOT / "docs/combiners.md").read_text("utf-8"), re.MULTILINE
    )[0]
    means = [float(line.split("|")[-2]) for line in (row, documented)]
    assert means[0] == pytest.approx(means[1], abs=0.02)


@pytest.mark.compiled
def test_the_speed_benchmark_runs(monkeypatch, capsys):
    monkeypatch.setenv("SKEXPERTS_COMPILE", "always")  # as the script does, but only for now
    names = (
        "pipelines",
        "sgd",
        "linear",
        "general",
        "one_row",
        "combiner",
        "river",
        "settled",
        "memory",
        "series",
        "late",
        "long_table",
        "intervals",
        "quantiles",
    )
    printed = run(ROOT / "examples/benchmarks/speed.py", monkeypatch, capsys, "--quick", *names)
    assert "10 times the series" in printed
