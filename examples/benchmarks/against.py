"""Time the jobs of speed.py in this checkout and in an earlier commit, turn by turn.

Usage: python examples/benchmarks/against.py COMMIT [name of a measurement ...]

Each row has one ratio for each job that speed.py times for it, in the order of its code: the best
time here over the best time there. A job without skexperts, such as a hand loop, shows the noise.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
TURNS = 4


def work(names):
    """Run the measurements. Before each job, report what is new and wait for a turn."""
    import speed

    best_times = []

    def seconds(*jobs):
        times = [[] for _ in jobs]
        for _ in range(TURNS):
            for job, record in zip(jobs, times, strict=True):
                input("null\n")
                start = time.perf_counter()
                job()
                record.append(time.perf_counter() - start)
        best_times.extend(map(min, times))
        return [*map(min, times)]

    speed.seconds = seconds
    for measure in speed.MEASUREMENTS:
        if measure.__name__ in names or not names:
            for title, *_ in measure():
                input(json.dumps([title, best_times]) + "\n")
                best_times.clear()


def start(folder, names):
    environment = os.environ | {"PYTHONPATH": str(folder), "SKEXPERTS_COMPILE": "always"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, __file__, "--work", *names]
    return subprocess.Popen(command, env=environment, cwd=folder, **pipes)


def reports(worker):
    """Yield what a worker reports. It goes on only when the next report is asked for."""
    for line in worker.stdout:
        yield json.loads(line)
        print(file=worker.stdin, flush=True)
    if worker.wait():
        sys.exit("A measurement failed.")


def compare(commit, names):
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", commit, "skexperts"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        print(f"| Work | Time over that of {commit} |\n|---|---|")
        workers = reports(start(ROOT, names)), reports(start(earlier, names))
        for ours, theirs in zip(*workers, strict=True):
            if ours and ours[1]:
                ratios = (f"{new / old:.2f}" for new, old in zip(ours[1], theirs[1], strict=True))
                print(f"| {ours[0]} | {', '.join(ratios)} |", flush=True)


if __name__ == "__main__":
    first, *names = sys.argv[1:] or sys.exit(__doc__)
    work(names) if first == "--work" else compare(first, names)
