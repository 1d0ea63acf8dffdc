"""How well `identify` fits a seeded family of plants, and how often its draws cover them."""

import jax
import numpy as np

from benchmarks.measuring import KEY, show
from tests.identification.plants import drawn, free_run_fit, held_out_fit, identified, matrices, responses


def run(options):
    reported, near, warned, covered, keys = [], [], [], [], jax.random.split(KEY, 400)
    for case in map(drawn, range(1000, 1100)):
        found, said = identified(case.y, case.u)
        reported.append((held_out_fit(case.y, case.clean) - found.fit).max() < 5)
        near.append((held_out_fit(case.y, case.clean) - free_run_fit(found, case.y, case.u)).max() < 5)
        warned.append(any(word in said for word in ("poor", "barely", "explain nothing")))
        steps, plants = case.settling // 2, jax.jit(jax.vmap(found.sample))(keys)
        low, high = np.quantile(responses(*matrices(plants), steps + case.delay - found.delay), [0.05, 0.95], axis=1)
        covered.append(((low <= (truth := responses(*case.plant, steps))) & (truth <= high)).mean(axis=(1, 2)))
    show("of 100 logs, those whose .fit is within 5 points of the true plant's", sum(reported))
    show("likewise for a run from rest at the log's first step", sum(near))
    show("of the others, those with a warning", np.sum(warned, where=np.logical_not(near)))
    show("90% intervals that hold the gain, and the step response", *(f"{x:.0%}" for x in np.mean(covered, axis=0)))
