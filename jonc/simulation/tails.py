"""A warning for a count of rare events that is so large that the default Gaussian's cut-off tails could show in it."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from jonc import checks
from jonc.problem.drawn import signals_in
from jonc.simulation.scenario import Scenario

_CUT_OFF = 2.0**-23  # the chance of a normal draw beyond the 5.3 deviations that the default reaches


def warn_of_cut_tails(scenario: Scenario, violation: Any, metrics: Iterable[Any]) -> bool:
    """The events are a broken limit, and each metric that is true or false. It says whether it warned."""
    draws = scenario.horizon * sum(signal.cut_draws for signal in signals_in(scenario))
    if not draws or not checks.is_concrete(violation, metrics := list(metrics)):
        return False
    events = [np.asarray(each) for each in metrics if each.dtype == bool and each.ndim == 1]
    for hits in events + ([] if violation is None else [np.asarray(violation) > 0]):
        missing, rare = _CUT_OFF * draws * len(hits), min(hits.sum(), (~hits).sum())
        if missing > 2 * np.sqrt(rare + 2):  # about half the width of the count's interval
            warnings.warn(
                f"signals.gaussian stops at 5.3 deviations, and {missing:.0f} of this run's draws would have gone "
                f"further. So rare an event, seen {rare} times, may be undercounted. Give it whole_tails=True.",
                stacklevel=3,
            )
            return True
    return False
