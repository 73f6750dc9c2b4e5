"""Time and memory against their baselines and targets, all from one run.

Usage: python -m benchmarks.speed [--air-traffic FOLDER] [--largest 7500]

It takes about half an hour on two cores, most of it for the largest network. Run nothing else meanwhile.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from benchmarks.speed_cases import BLOCK_SIZES
from benchmarks.workers import FIGURES, save

SIZES = (750, 1500, 3000)
Measured = dict[str, dict[str, float]]


def measure(case: str, argument: object = "") -> dict[str, float]:
    """In a new process, without a compilation cache."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-m", "benchmarks.speed_cases", case, str(argument), str(time.time())]
    found = json.loads(subprocess.check_output(command, env=environment))
    print(case, {name: round(value, 3) for name, value in found.items()}, file=sys.stderr, flush=True)
    return found


def start_up(*arguments: str) -> float:
    began = time.perf_counter()
    subprocess.check_output([sys.executable, *arguments])
    return time.perf_counter() - began


def has_survreg() -> bool:
    check = ["Rscript", "-e", "library(survival)"]
    return bool(shutil.which("Rscript")) and subprocess.run(check, capture_output=True).returncode == 0


def run(folder: str, largest: int) -> Measured:
    found = {
        "start-up": {"import": start_up("-c", "import pseudolik"), "help": start_up("-m", "pseudolik", "--help")},
        "one pass": measure("passes", folder),
        "airports": measure("air_fit", folder),
    }
    if has_survreg():
        found["survreg"] = measure("survreg", folder)
    else:
        print("R's survival package is absent (Debian: r-cran-survival), so survreg is left out.", file=sys.stderr)
    found["n = 80"] = measure("small_fit", 80)
    found["least squares"] = measure("least_squares", 2000)
    found["blocks"] = measure("block_estimation")
    for n in sorted({*SIZES, largest}):
        found[f"n = {n}"] = measure("large_fit", n)
    return found


def exponent(sizes: tuple[int, ...], times: list[float]) -> float:
    return float(np.polyfit(np.log(sizes), np.log(times), 1)[0])


def targets(found: Measured) -> pd.DataFrame:
    one, air, linear, blocks = (found[name] for name in ("one pass", "airports", "least squares", "blocks"))
    rows = [
        ("direct pass / expansion pass, shared parameters", one["direct"] / one["joint"], "at least", 300),
        ("direct pass / expansion pass, separate parameters", one["direct"] / one["split"], "at least", 300),
        ("airports, cold / direct pass", air["cold"] / one["direct"], "at most", 1 / 3),
        ("airports, cold / survreg", air["cold"] / found.get("survreg", {}).get("warm", np.nan), "at most", 3),
        ("airports, GiB", air["peak_gib"], "at most", 4),
        ("n = 80, cold seconds", found["n = 80"]["cold"], "at most", 10),
        ("n = 80, warm seconds", found["n = 80"]["warm"], "at most", 1),
        ("tobit, power of n", exponent(SIZES, [found[f"n = {n}"]["warm"] for n in SIZES]), "at most", 2.2),
        ("n = 3000, GiB", found["n = 3000"]["peak_gib"], "at most", 6),
        ("ols / lstsq at n = 2000", linear["ols"] / linear["lstsq"], "at most", 3),
        ("blocks, power of n", exponent(BLOCK_SIZES[2:], [blocks[str(n)] for n in BLOCK_SIZES[2:]]), "at most", 2.3),
        ("blocks, seconds at n = 160", blocks["160"], "at most", 0.2),
    ]
    table = pd.DataFrame(rows, columns=["figure", "measured", "side", "target"]).dropna()
    return table.assign(met=(table["measured"] >= table["target"]) == (table["side"] == "at least"))


def draw(found: Measured, sizes: list[int]) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    cold, warm, peak = ([found[f"n = {n}"][key] for n in sizes] for key in ("cold", "warm", "peak_gib"))
    left.loglog(sizes, cold, "s-", label="cold")
    left.loglog(sizes, warm, "o-", label="warm")
    left.loglog(sizes, warm[0] * (np.array(sizes) / sizes[0]) ** 2, ":", color="0.4", label="n²")
    left.legend(frameon=False)
    right.loglog(sizes, peak, "o-")
    for ax, label in ((left, "Seconds"), (right, "Peak memory, GiB")):
        ax.set(xlabel="Actors", ylabel=label, xticks=sizes, xticklabels=[f"{n:,}" for n in sizes])
        ax.set_xticks([], minor=True)
        ax.yaxis.set_major_formatter("{x:g}")
    right.yaxis.set_minor_formatter("{x:g}")
    figure.savefig(FIGURES / "growth.png", dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--air-traffic", default="", metavar="FOLDER")
    parser.add_argument("--largest", type=int, default=7500)
    arguments = parser.parse_args()
    if not arguments.air_traffic:
        print("No air traffic was named, so a simulated network of 747 actors stands in.", file=sys.stderr)
    measured = run(arguments.air_traffic, arguments.largest)
    flat = [(case, name, value) for case, figures in measured.items() for name, value in figures.items()]
    save(pd.DataFrame(flat, columns=["case", "figure", "value"]), "speed")
    draw(measured, sorted({*SIZES, arguments.largest}))
    print(targets(measured).round(2).to_string(index=False))
