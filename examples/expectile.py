"""What an expectile is, and how a wider spread moves the levels apart. It writes expectile.png."""

import matplotlib.pyplot as plt
import numpy as np

import torchsurv_expectile as tse

COLOURS = {0.2: "C1", 0.5: "0.2", 0.8: "C0"}
TYPICAL = 12  # months
SPREADS = {"narrow\nspread": 0.4, "wide\nspread": 0.9}


def expectile(values, tau):
    """The mean in which values above it weigh tau, and those below it 1 - tau."""
    mean = values.mean()
    for _ in range(20):
        mean = np.average(values, weights=np.where(values > mean, tau, 1 - tau))
    return mean


figure, (top, bottom) = plt.subplots(2, figsize=(6.4, 4.6), sharex=True, layout="constrained")

# Eleven subjects, each as large as its weight.
months = np.array([1.8, 2.9, 4.2, 5.4, 9, 14.5, 18, 28, 36, 50, 75])
for row, (tau, colour) in enumerate(COLOURS.items()):
    balance = np.exp(expectile(np.log(months), tau))
    weights = np.where(months > balance, tau, 1 - tau)
    top.hlines(row, months[0], months[-1], color=colour, linewidth=0.8)
    top.scatter(months, np.full(len(months), row), s=150 * weights, color=colour)
    top.plot(balance, row + 0.27, "^", color=colour, markersize=9)
    for time, weight in ((months[0], 1 - tau), (months[-1], tau)):
        top.text(time, row - 0.24, f"weight {weight:.1f}", ha="center", color=colour, fontsize=9)
top.set_yticks(range(3), [f"τ = {tau}" for tau in COLOURS])
top.set_ylim(2.55, -0.6)
top.tick_params(labelbottom=True)
top.set_title("Every subject pulls on each expectile (▲), where the weights balance", fontsize=11)

# A censored cohort, in which one feature shifts survival and the other widens its spread.
draws = np.random.default_rng(0)
shift, is_wide = draws.normal(size=4_000), draws.integers(0, 2, 4_000)
errors = np.array([*SPREADS.values()])[is_wide] * draws.normal(size=4_000)
true, censoring = TYPICAL * np.exp(shift + errors), draws.exponential(100, 4_000)
x, event, time = np.c_[shift, is_wide], true <= censoring, np.minimum(true, censoring)
fit = tse.fit_linear(x, event, time, tau=list(COLOURS), censoring="model", lam=0)

grid = np.geomspace(1, 130, 200)
for row, spread in enumerate(SPREADS.values()):
    density = 0.3 / spread * np.exp(-0.5 * (np.log(grid / TYPICAL) / spread) ** 2)
    bottom.fill_between(grid, row, row - density, color="0.87", linewidth=0)
    fitted = fit.predict_time(np.array([[0.0, row]]))[0].numpy()
    bottom.vlines(fitted, row, row - np.interp(fitted, grid, density), color=[*COLOURS.values()])
    for place, (tau, colour) in zip(fitted, COLOURS.items(), strict=True):
        bottom.text(place, row + 0.05, tau, ha="center", va="top", color=colour, fontsize=9)
bottom.set_yticks([-0.2, 0.8], list(SPREADS))
bottom.set(xscale="log", xlim=(1, 130), ylim=(1.3, -0.85))
bottom.set_xticks([1, 3, 6, 12, 24, 48, 96], [1, 3, 6, 12, 24, 48, 96])
bottom.set_xlabel("Survival time in months, on a log scale")
bottom.set_title("A wider spread moves the expectiles apart", fontsize=11)

for ax in (top, bottom):
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.minorticks_off()
    ax.tick_params(left=False)
figure.savefig("expectile.png", dpi=100)

score = tse.metrics.concordance_index(fit.predict_log_time(x)[:, 1], event, time)
print(f"C = {score:.3f}")
