"""Whole models on real tables: raw values, zeros, spike counts on a circle, and dated returns."""

import warnings

import numpy as np
import pandas as pd
import pyvinecopulib as pv
from scipy import stats

import pyrocopula as pc
from benchmarks.margins import worst_distance
from benchmarks.report import check, recording, table

PERIOD = 6.283185
STOCKS = ["AAPL", "JPM", "KO", "PFE", "XOM"]


def glm_pair() -> None:
    data = pd.read_csv(recording("glm_pair.csv"))
    model = pc.fit(data, x="x")
    u, (lower, upper) = model.transform(data), model.intervals(data)
    waic = model.vine.waic(upper, data.x, lower=lower)
    name = f"glm_pair, WAIC of {model.summary().mixture[0]}"
    check(name, waic, "-0.16 to -0.135", -0.16 <= waic <= -0.135)
    for name, column in u.items():
        distance = worst_distance(column, data.x)
        check(f"glm_pair, distance of {name}", distance, "under 0.05", distance < 0.05)


def behaviour() -> None:
    data = pd.read_csv(recording("v1_behaviour.csv"))
    model = pc.fit(data, x="position", groups="trial")
    u, draws = model.transform(data), model.sample(data.position, seed=0)
    rows = pd.DataFrame(
        {
            "column": name,
            "kind": margin.kind,
            "distance": worst_distance(u[name], data.position),
            "zeros": (data[name] == 0).mean(),
            "zeros drawn": (draws[name] == 0).mean(),
        }
        for name, margin in model.margins.items()
    )
    table("v1_behaviour", rows)
    worst, zeros = rows.distance.max(), (rows.zeros - rows["zeros drawn"]).abs().max()
    check("v1_behaviour, worst distance", worst, "under 0.05", worst < 0.05)
    check("v1_behaviour, worst error in the share of zeros", zeros, "under 0.02", zeros < 0.02)
    licks = sorted(set(draws.lick_count))
    check("v1_behaviour, values of lick_count drawn", licks, "[0, 1]", licks == [0, 1])


def head_direction() -> None:
    """Decode every fourth of 40 blocks of time from the 15 units with the most spikes."""
    data = pd.read_csv(recording("head_direction_spikes.csv.gz")).dropna()
    units = sorted(data.drop(columns="angle").sum().nlargest(15).index)
    block = np.arange(len(data)) * 40 // len(data)
    train, test = data[block % 4 > 0], data[block % 4 == 0]
    model = pc.fit(train, x="angle", columns=units, period=PERIOD, groups=block[block % 4 > 0])
    apart = pc.fit(
        train, x="angle", columns=units, period=PERIOD, groups=block[block % 4 > 0], max_trees=0
    )

    ends = [model.log_prob(test[:200], x=angle) for angle in (1e-9, PERIOD - 1e-9)]
    gap = float(np.abs(np.subtract(*ends)).max())
    check("head direction, log-density either side of 0 = 2π", gap, "equal", gap < 1e-5)

    posteriors = {
        "pyrocopula": model.decode(test),
        "pyrocopula, margins alone": apart.decode(test),
        "independent Poisson": poisson_decoder(train, test, units),
    }
    errors = {}
    for name, posterior in posteriors.items():
        turn = posterior.idxmax(axis=1).to_numpy() - test.angle.to_numpy()
        errors[name] = float(np.median(np.abs(np.angle(np.exp(1j * turn), deg=True))))
    rows = [{"decoder": name, "median error (degrees)": error} for name, error in errors.items()]
    table(f"head direction: {model}", rows)
    ratio = errors["pyrocopula"] / errors["independent Poisson"]
    check("head direction, error over Poisson's", ratio, "at most 1.1", ratio <= 1.1)


def poisson_decoder(train: pd.DataFrame, test: pd.DataFrame, units: list[str]) -> pd.DataFrame:
    """Log posteriors from tuning curves smoothed over 6°, with the same prior as ours."""
    angles = (np.arange(128) + 0.5) * PERIOD / 128
    kernel = np.exp((np.cos(angles[:, None] - train.angle.to_numpy()) - 1) / np.radians(6) ** 2)
    rates = (kernel @ train[units].to_numpy() + 0.5) / kernel.sum(axis=1, keepdims=True)
    scores = test[units].to_numpy() @ np.log(rates).T - rates.sum(axis=1)
    return pd.DataFrame(scores + np.log(kernel.sum(axis=1)), columns=angles)


def stocks() -> None:
    from skfolio.datasets import load_sp500_dataset

    returns = np.log(load_sp500_dataset()[STOCKS]).diff().dropna()
    dates = returns.index
    # A month is held out of every five, so that a crisis is seen on both sides.
    month = np.asarray(12 * dates.year + dates.month)
    model = pc.fit(returns, x=dates, groups=month, kinds="continuous")
    entropy = pd.Series(model.vine.entropy(dates[::10], tolerance=0.01).value, dates[::10])
    by_year = -entropy.groupby(entropy.index.year).mean()
    for year in (2008, 2020):
        now, before = by_year[year], by_year.loc[year - 4 : year - 2].mean()
        target = f"above {before:.3g}, that of {year - 4}-{year - 2}"
        check(f"stocks, dependence in {year} (bits)", float(now), target, now > before)

    u, gains = model.transform(returns), np.empty((len(dates), 2))
    paper = [pv.BicopFamily.indep, pv.BicopFamily.gaussian, pv.BicopFamily.frank]
    paper += [pv.BicopFamily.clayton, pv.BicopFamily.gumbel]
    for fold in range(5):
        held = month % 5 == fold
        ours = pc.fit_vine(u[~held], dates[~held], groups=month[~held])
        controls = pv.FitControlsVinecop(family_set=paper)
        static = pv.Vinecop.from_data(np.asfortranarray(u[~held]), controls=controls)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*beyond the training range")
            gains[held, 0] = ours.log_prob(u[held], dates[held])
        gains[held, 1] = np.log(static.pdf(np.asfortranarray(u[held])))
    our_gain, their_gain = gains.mean(axis=0)
    error = stats.sem(pd.Series(gains[:, 0] - gains[:, 1]).groupby(dates.year).mean())
    target = f"above pyvinecopulib's {their_gain:.4g}; the difference has s.e. {error:.2g}"
    check("stocks, held-out nats a row", float(our_gain), target, our_gain > their_gain)


if __name__ == "__main__":
    glm_pair()
    behaviour()
    head_direction()
    stocks()
