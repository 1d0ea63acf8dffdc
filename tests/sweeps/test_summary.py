"""Each kind of interval covers its true value in about 95 of 100 samples, or a warning says that it may not."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr

import jonc
from tests.support import KEY, problem, small_scenario

SAMPLES = 2000


def samples(cost, **more):
    """Each row of `cost` is one sample, and stands as one controller."""
    fields = {"total_cost": cost, "status": np.zeros(cost.shape, int), "saturation": 0 * cost} | more
    return xr.Dataset({name: (("controller", "trial"), values) for name, values in fields.items()})


@pytest.mark.parametrize("law", [scipy.stats.norm(5), scipy.stats.gamma(2)], ids=["normal", "skewed"])
def test_means_quantiles_and_tails_are_covered(law):
    cost, other = law.rvs((2, SAMPLES, 1000), np.random.default_rng(0))
    table, q = jonc.summarise(samples(cost, energy=other), quantiles=[0.95]), law.ppf(0.95)
    for name, truth in {"cost": law.mean(), "energy": law.mean()}.items():
        assert 0.925 < (abs(table[name] - truth) <= table[f"{name}_ci"]).mean() < 0.97, name
    tail = law.expect(lb=q) / 0.05
    assert 0.925 < ((table["cost_cvar95_low"] <= tail) & (tail <= table["cost_cvar95_high"])).mean() < 0.97
    np.testing.assert_allclose(table["cost_cvar95"] + table["cost_cvar95_ci"], table["cost_cvar95_high"])
    assert 0.94 < ((table["cost_q95_low"] <= q) & (q <= table["cost_q95_high"])).mean() < 0.975
    np.testing.assert_allclose(table["cost_q95"], np.quantile(cost, 0.95, axis=1, method="inverted_cdf"))
    np.testing.assert_allclose(table["cost_cvar95"], np.sort(cost)[:, -50:].mean(axis=1))


@pytest.mark.parametrize("chance", [0.0, 0.002, 0.03, 0.5, 1.0])
def test_a_share_is_covered_at_any_count(chance):
    hits = np.random.default_rng(0).random((SAMPLES, 200)) < chance
    table = jonc.summarise(samples(0.0 * hits, violation=0.1 * hits, failed=hits))
    assert ((table["violated_low"] <= chance) & (chance <= table["violated_high"])).mean() > 0.94
    assert (abs(table["failed"] - chance) <= table["failed_ci"]).mean() > 0.94
    exact = scipy.stats.binomtest(int(hits[0].sum()), 200).proportion_ci()
    np.testing.assert_allclose(table.loc[0, ["violated_low", "violated_high"]].to_numpy(float), exact, atol=1e-9)


def test_a_diverged_trial_is_the_worst_and_too_few_trials_bound_no_tail():
    cost, status = np.array([[1.0, np.nan, 3, 2]]), np.array([[0, 1, 0, 0]])
    row = jonc.summarise(samples(cost, status=status, violation=0 * cost), quantiles=[0.5, 0.999]).iloc[0]
    assert row[["cost", "worst_trial", "violated", "cost_q50"]].tolist() == [2, 1, 0.25, 2]
    assert (row[["cost_q50_high", "cost_cvar50", "cost_q99.9", "cost_cvar99.9"]] == np.inf).all()
    with pytest.raises(ValueError, match="between 0 and 1"):
        jonc.summarise(samples(cost), quantiles=[95])
    with pytest.warns(UserWarning, match="'gap' is NaN in 1 trials"):
        jonc.summarise(samples(np.ones((1, 4)), gap=cost))


def test_results_of_monte_carlo_give_the_table_of_a_sweep():
    scenario, laws = small_scenario(), {"first": jonc.Affine(problem().gains[0]), "second": jonc.LQR(problem().system)}
    metrics = {"cost": lambda trial: trial.run.costs[0], "last": lambda trial: trial.run.states[-1]}
    results = {name: jonc.monte_carlo(scenario, law, trials=6, key=KEY, metrics=metrics) for name, law in laws.items()}
    swept, table = jonc.sweep(lambda: (scenario, laws), {}, trials=6, key=KEY, metrics=metrics), jonc.summarise(results)
    pd.testing.assert_frame_equal(table, jonc.summarise(swept)[table.columns], check_dtype=False)
    np.testing.assert_allclose(swept["last"][1], results["second"].metrics["last"])
    assert "last" not in table and table["metric.cost"].iloc[0] == pytest.approx(
        results["first"].metrics["cost"].mean()
    )
    assert jonc.summarise(results["first"])["worst_trial"].item() == results["first"].total_cost.argmax()
    fewer = jonc.monte_carlo(scenario, laws["first"], trials=3, key=KEY)
    assert jonc.summarise(results | {"fewer": fewer})["trials"].tolist() == [6, 6, 3]


SKEWED = scipy.stats.lognorm(1), scipy.stats.lognorm(1.25), scipy.stats.gamma(0.3), scipy.stats.pareto(3)


@pytest.mark.filterwarnings("ignore:.*a few trials make most")
@pytest.mark.parametrize("law", [*SKEWED, scipy.stats.uniform(), scipy.stats.weibull_max(1)])
def test_200_skewed_trials_are_covered_92_times_in_100(law):
    cost = law.rvs((2 * SAMPLES, 200), np.random.default_rng(1))
    table = jonc.summarise(samples(cost, gain=-cost), quantiles=[0.5, 0.9, 0.95])
    covered = {
        name: abs(table[name] - x) <= table[f"{name}_ci"] for name, x in [("cost", law.mean()), ("gain", -law.mean())]
    }
    for percent in (50, 90, 95):
        q = law.ppf(percent / 100)
        for name, truth in {f"cost_q{percent}": q, f"cost_cvar{percent}": law.expect(lb=q, conditional=True)}.items():
            covered[name] = (table[f"{name}_low"] <= truth) & (truth <= table[f"{name}_high"])
    pairs = (
        samples(np.stack([0 * cost, cost], 1).reshape(-1, 200))
        .coarsen(controller=2)
        .construct(controller=("point", "controller"))
    )
    excess = jonc.summarise(pairs).xs(1, level="controller")
    covered["excess"] = abs(excess["excess"] - law.mean()) <= excess["excess_ci"] if law.mean() > 0 else covered["cost"]
    assert all(0.92 <= each.mean() <= 0.995 for each in covered.values()), {k: x.mean() for k, x in covered.items()}


@pytest.mark.filterwarnings("ignore:.*a few trials make most")
@pytest.mark.parametrize("law", [scipy.stats.lognorm(1.5), scipy.stats.pareto(2.2)], ids=["lognormal", "Pareto"])
def test_a_tail_whose_variance_a_few_trials_make_is_covered(law):
    table = jonc.summarise(samples(law.rvs((4 * SAMPLES, 200), np.random.default_rng(3))), quantiles=[0.95])
    truth = law.expect(lb=law.ppf(0.95), conditional=True)
    assert ((table["cost_cvar95_low"] <= truth) & (truth <= table["cost_cvar95_high"])).mean() >= 0.925


@pytest.mark.filterwarnings("ignore:.*a few trials make most")
@pytest.mark.parametrize("trials", [200, 1000])
@pytest.mark.parametrize("chance", [0.035, 0.04, 0.046, 0.06])
@pytest.mark.parametrize("top", ["a jump", "a cap"])
def test_a_tail_that_is_nearly_flat_is_covered(top, chance, trials):
    def costs(levels):
        normal = scipy.stats.norm.ppf(levels)
        return (
            0.3 * normal + 10 * (levels > 1 - chance)
            if top == "a jump"
            else normal.clip(max=scipy.stats.norm.isf(chance))
        )

    truth = costs(0.95 + 0.05 * (np.arange(10**5) + 0.5) / 10**5).mean()
    table = jonc.summarise(samples(50 + costs(np.random.default_rng(5).random((SAMPLES, trials)))), quantiles=[0.95])
    low, high = table["cost_cvar95_low"] - 50, table["cost_cvar95_high"] - 50
    assert ((low <= truth + 1e-9) & (truth <= high + 1e-9)).mean() >= 0.92
    assert (table["cost_cvar95_low"] >= table["cost_q95_low"]).all()


def test_the_interval_of_a_light_tail_is_no_wider_than_it_must_be():
    table = jonc.summarise(samples(np.random.default_rng(4).normal(50, 1, (SAMPLES, 200))), quantiles=[0.95])
    assert (table["cost_cvar95_high"] - table["cost_cvar95_low"]).median() < 1.5 * 2 * 1.96 * table["cost_cvar95"].std()


@pytest.mark.parametrize("spread", [1.5, 2, 3])
def test_a_wilder_law_is_covered_or_warned_of(spread):
    law, honest = scipy.stats.lognorm(spread), []
    for metric in law.rvs((150, 1, 200), np.random.default_rng(2)):
        with warnings.catch_warnings(record=True, action="always") as said:
            row = jonc.summarise(samples(np.ones((1, 200)), peak=metric)).iloc[0]
        honest.append(abs(row["peak"] - law.mean()) <= row["peak_ci"] or "too few" in str([x.message for x in said]))
    assert np.mean(honest) >= 0.92


@pytest.mark.parametrize("trials", [1, 20, 21, 39, 40, 199])
def test_a_short_tail_is_warned_of_and_its_interval_is_of_a_readable_size(trials):
    with pytest.warns(UserWarning, match="too few .* needs 200"):
        row = jonc.summarise(samples(np.random.default_rng(0).normal(50, 5, (1, trials))), quantiles=[0.95]).iloc[0]
    assert row["cost_cvar95_ci"] == np.inf if trials < 40 else row["cost_cvar95_low"] < row["cost_cvar95"] < 100


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 1, 0], [1, 2, 0]])
def test_the_best_is_the_cheapest_once_each_has_diverged(order):
    status = np.arange(10) < np.array([[1], [3], [10]])
    table = jonc.summarise(samples(np.repeat([[50.0], [10], [1]], 10, 1)[order], status=1 * status[order]))
    np.testing.assert_array_equal(table["excess"], np.array([40, 0, np.nan])[order])


def test_diverging_in_the_costly_trials_does_not_make_a_controller_the_best():
    cost, status = np.arange(10.0) + np.array([[0.2], [0]]), np.arange(10) >= np.array([[5], [9]])
    np.testing.assert_allclose(jonc.summarise(samples(cost, status=1 * status))["excess"], [0.2, 0])
