"""Prints measurements as medians, spreads and ratios."""

import math
from statistics import mean, median


def show(name, values, unit="s", baseline=None):
    ratio = ""
    if baseline:
        ratio = f", {median(values) / median(baseline):.2f} times the baseline"
        ratio += f", {mean(values) / mean(baseline):.3f} pooled"
    spread = f"{min(values):,.4g} to {max(values):,.4g}, {len(values)} runs"
    print(f"{name}: {median(values):,.4g} {unit} ({spread}){ratio}", flush=True)


def compare(samples, unit="s"):
    """Prints each list of samples, with its ratio to the first list, which is the baseline."""
    baseline = next(iter(samples.values()))
    for name, values in samples.items():
        show(name, values, unit, None if values is baseline else baseline)


def show_latency(name, seconds):
    ordered = sorted(1000 * each for each in seconds)
    high = ordered[math.ceil(0.99 * len(ordered)) - 1]
    print(f"{name}: median {median(ordered):.1f} ms, 99th percentile {high:.1f} ms, of {len(ordered)}", flush=True)
