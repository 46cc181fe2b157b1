"""Timing a job against a yardstick in the same run, and printing the ratio beside its target."""

import subprocess
import sys
import time

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf

misses = []


def seconds(*jobs, rounds):
    """Each job's median time. They take turns, after a warm-up, so drift affects all alike."""
    times = np.zeros((rounds + 1, len(jobs)))
    for row in times:
        for column, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            row[column] = time.perf_counter() - start
    return np.median(times[1:], axis=0)


def yardstick(unit, formula, data):
    """F is one logistic fit from a formula, and A the same from arrays."""
    if unit == "F":
        return lambda: smf.logit(formula, data).fit(disp=0)
    model = smf.logit(formula, data)
    return lambda: sm.Logit(model.endog, model.exog).fit(disp=0)


def against(work, job, target, unit, formula, data, rounds=7):
    (ours,) = seconds(job, rounds=rounds)
    # The yardstick is timed in a run of its own, with warm caches: its best case.
    (theirs,) = seconds(yardstick(unit, formula, data), rounds=25 if len(data) < 10_000 else 3)
    plain(f"{work:52}{ours:8.3f} s", ours / theirs, unit, target)
    return ours


def plain(work, value, unit, target=None):
    verdict = ""
    if target is not None:
        verdict = f"{'met' if value <= target else 'MISSED'}: {target} {unit}"
    line = f"{work:62}{value:10.2f} {unit:3}{verdict}"
    if target is not None and not value <= target:
        misses.append(line)
    print(line, flush=True)


def exit_status():
    """One if any target was missed, after listing those again."""
    if misses:
        print("\nMissed:", *misses, sep="\n")
    return int(bool(misses))


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], check=True, capture_output=True).stdout
