"""What a designed bank reaches and saves, beside a sampled one, on the paper's plant."""

import time
from dataclasses import replace

import jonc
from benchmarks.measuring import KEY, show


def run(options):
    paper, start = jonc.scenarios.paper(), time.perf_counter()
    banks = {
        "designed": jonc.GainBank.cover(paper.system, paper.offsets, 100, gamma=0.2, kappa=2),
        "sampled": paper.bank,
    }
    show("seconds to design 100 gains", f"{time.perf_counter() - start:.1f}")
    show("\nbank", "coverage", "cost, paper", "targets × 2", "targets × 4")
    for name, bank in banks.items():
        controller, costs = jonc.BatchFTPL(bank, paper.offsets, batch_length=7), []
        for far in (1, 2, 4):
            scenario = replace(paper, costs=jonc.Quadratic(paper.costs.Q, far * paper.costs.target))
            costs.append(jonc.monte_carlo(scenario, controller, trials=1024, key=KEY).total_cost.mean())
        show(name, f"{jonc.theorem.coverage(paper.system, bank, paper.offsets):.1%}", *(f"{x:,.0f}" for x in costs))
