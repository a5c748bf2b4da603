"""The examples and the benchmarks run, and the manual's code prints what the manual shows."""

import re
import runpy
import sys
from pathlib import Path

import manual
import matplotlib
import pytest
from matplotlib import pyplot as plt

import skexperts
import skexperts.river

ROOT = Path(__file__).parents[1]
PRINTS = {
    "classification": r"before it was learned: 0\.[89]",
    "daily_guess": r"Settled on 'person'(.|\n)*Settled on 'learner'",
    "daily_job": r"\{([123]: \[0\.[0-3]\d*, [\d.]+\](, )?){3}\}",  # "ours" leads at each horizon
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


@pytest.mark.parametrize("page", manual.pages_with_code(), ids=lambda path: path.stem)
def test_code_in_the_manual(page):
    for shown, printed in manual.run(page):
        if not manual.agree(shown, printed):
            assert printed == shown, "If the new output is right, run `python tests/manual.py`."


def test_outputs_may_differ_only_in_the_rounding_of_a_last_digit():
    assert manual.agree("RMSE 0.434 in 10 rows", "RMSE 0.435 in 10 rows")
    assert not manual.agree("RMSE 0.434 in 10 rows", "RMSE 0.436 in 10 rows")
    assert not manual.agree("RMSE 0.434 in 10 rows", "RMSE 0.434 in 11 rows")
    assert not manual.agree("", "0.434")


@pytest.mark.parametrize("page", manual.ALL_PAGES, ids=lambda path: path.stem)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\(([\w./-]+)[#)]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_picture_of_the_concepts_can_be_drawn():
    runpy.run_path(str(ROOT / "docs/concepts.py"))
    assert Path("concepts.png").exists()


@pytest.mark.parametrize(
    "name", ["", ".river", ".evaluation", ".combiners", ".losses"], ids=lambda name: name[1:]
)
def test_the_api_reference_lists_the_public_names(name):
    module = sys.modules[skexperts.__name__ + name]
    listed = (ROOT / "docs/api.md").read_text("utf-8").split()
    public = [f"{module.__name__}.{n}" for n in module.__all__ if callable(getattr(module, n))]
    missing = {full_name for full_name in public if full_name not in listed}
    assert missing <= {"skexperts.evaluation.backtest"}  # it is listed as skexperts.backtest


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
