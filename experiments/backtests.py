"""Rolling forecasts through the second half of each real record."""

import hawkax as hx
from experiments import datasets


def trial(*, data: str, seed: int, periods: int = 30) -> dict[str, float]:
    """Coverage, and the CRPS as a share of each baseline's. The periods fill that half."""
    events = datasets.load(data)
    horizon = (events.windows.max() - events.windows.min()) / 2 / periods
    background = events.num_sequences == 1
    found = hx.hawkes.backtest(
        events, horizon=horizon, periods=periods, seed=seed, background=background
    )
    return {
        "cover_90": found.coverage(0.9),
        "cover_50": found.coverage(0.5),
        "crps_over_poisson": found.crps() / found.crps("poisson"),
        "crps_over_exponential": found.crps() / found.crps("exponential"),
    }
