"""The choice among the candidates, by their free runs over the steps that were held out.

Where the criterion settles on a small model that explains all that the inputs can, that is the most precise estimate.
It stands unless another runs clearly better. Under feedback it stands anyway, since a free run then flatters
a model that follows the noise through the controller. Where it does not settle, every model is wrong by more than the
noise, and the best free run wins, unless the plant seems unstable and that run is poor.
The rivals include each candidate refitted to its own free run.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import dct

from jonc.identification.guesses import MOST_ORDER
from jonc.identification.models import Log, Model, fit_of, free_run
from jonc.identification.noise import Whitener
from jonc.identification.refining import Fitted, refined, with_best
from jonc.identification.search import PATIENCE, Search

POOR = 50  # a fit
_CONFIRMED, _CLEARLY = 1, 3  # the standard errors by which a rival must run better, if it also predicts better or not


class Choice(NamedTuple):
    fitted: Fitted
    measured: np.ndarray  # the held-out outputs
    simulated: np.ndarray
    driven: bool  # whether it predicts better than a model with no inputs


def chosen(search: Search, logs: list[Log]) -> Choice:
    """`logs` go on where those of the search end."""
    early, order, found = search.logs, search.guesses.order, search.candidates()
    if not (wanted := [each for each in found if order in (None, len(each.model.A))]):
        raise ValueError("The logs do not determine the plant: no model of that order follows them. Try a lower one.")
    best, preferred = (min(each, key=lambda one: search.criterion(one, strict=True)) for each in (found, wanted))
    driven = _is_driven(search, best)
    settled = len(best.model.A) <= (order or MOST_ORDER - PATIENCE - 1) and search.explains(best.model)
    pairs = list(zip(logs, early, strict=True))
    measured = np.vstack([log.y[len(part.y) :] for log, part in pairs])

    def simulated(model: Model, *, trend: bool) -> np.ndarray:
        return np.vstack([free_run(model, log, len(part.y), trend=trend) for log, part in pairs])

    def judged(fitted: Fitted) -> Choice:
        model = with_best("offsets", fitted.model, early, Whitener.plain(fitted.model.errors(early)))
        return Choice(fitted._replace(model=model), measured, simulated(model, trend=False), driven)

    def gain(rival: Choice) -> float:
        """About the points of fit that it wins, or 0 if that could be chance.

        Errors at different frequencies are nearly independent. Following a trend, which no input causes, wins nothing.
        """
        runs = [simulated(each.fitted.model, trend=settled) for each in (first, rival)]
        ours, theirs = dct(measured - np.array(runs), axis=1, norm="ortho")
        sizes = measured.std(axis=0) * (np.linalg.norm(ours, axis=0) + np.linalg.norm(theirs, axis=0))
        gains = ((ours**2 - theirs**2) / (sizes + 1e-12)).sum(axis=1)
        needed = _CONFIRMED if search.criterion(rival.fitted) < search.criterion(preferred) else _CLEARLY
        return gains.sum() * (gains.sum() > settled * needed * np.linalg.norm(gains))

    first = judged(preferred)
    stable = [each for each in wanted if each.model.stable]
    if not (driven and stable) or settled and (search.fed_back or not preferred.model.stable):
        return first
    fallback, first = first, first if preferred.model.stable else judged(min(stable, key=search.criterion))
    starts = [each.model for each in stable]
    if not settled:
        starts += [each._replace(direct=False, D=each.D * 0) for each in starts if each.direct]
        guessed = search.starts(len(preferred.model.A), preferred, Whitener.plain(preferred.model.errors(early)))
        stable += [Fitted.of(model, early, Whitener.plain) for model in guessed if not model.K.any()]
        starts += [max(map(judged, stable), key=gain).fitted.model]
    plain = [refined(model._replace(K=0 * model.K), early, Whitener.plain) for model in starts]
    winner = max([first, *map(judged, stable + plain)], key=gain)
    return winner if preferred.model.stable or fit_of(measured, winner.simulated).min() >= POOR else fallback


def _is_driven(search: Search, best: Fitted) -> bool:
    """Whether it predicts clearly better than the outputs' past alone, and than itself with no inputs."""
    model, kept = best.model, np.arange(best.model.B.shape[1]) == len(best.model.delays)
    idle = with_best("offsets", model._replace(B=model.B * kept, D=model.D * kept), search.logs, best.whitener)
    saved = Fitted.of(idle, search.logs, Whitener.of).whitener.log_variance - best.whitener.log_variance
    charge = np.log(search.rows) * (model.B[:, :-1].size + 2 * np.count_nonzero(model.delays - search.guesses.given))
    alone = search.rows * search.without_inputs.log_variance
    return bool(search.rows * saved > charge and search.criterion(best, strict=True) < alone)
