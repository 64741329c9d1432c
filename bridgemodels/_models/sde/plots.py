"""The dependency graph, the forecast fan and the residual checks."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bridgemodels._common.types import Floats, Indices
from bridgemodels._models.sde.diagnostics import autocorrelations
from bridgemodels._results.plots import axes_for, literal, pyplot

_LAGS = 20
_MOST_POINTS = 5000


def plot_graph(edges: pd.DataFrame, states: list[str], ax: Any) -> Any:
    ax, crowded = axes_for(ax, (6.0, 6.0)), len(states) > 12
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(states)) / len(states)
    places = dict(zip(states, np.column_stack([np.cos(angles), np.sin(angles)]), strict=True))
    ax.scatter(np.cos(angles), np.sin(angles), s=40 if crowded else 260, zorder=3)
    for (state, (x, y)), angle in zip(places.items(), np.degrees(angles), strict=True):
        style = {"ha": "left" if x > 0.2 else "right" if x < -0.2 else "center"}
        if crowded:
            style = {
                "ha": "left" if x >= 0 else "right",
                "rotation_mode": "anchor",
                "rotation": angle if x >= 0 else angle + 180,
                "fontsize": "small",
            }
        reach = 1.06 if crowded else 1.16
        ax.text(reach * x, reach * y, literal(state), va="center", **style)
    gap = 4 if crowded else 11
    for edge in edges.itertuples():
        arrow = {
            "arrowstyle": "-|>",
            "connectionstyle": "arc3,rad=0.15",
            "color": "0.25",
            "shrinkA": gap,
            "shrinkB": gap,
            "linestyle": "-" if edge.drift else "--",
        }
        ax.annotate("", places[edge.target], places[edge.source], arrowprops=arrow)
    dashed = "; dashed: through the diffusion alone" * (not edges["drift"].all())
    ax.set(xlim=(-1.5, 1.5), ylim=(-1.35, 1.35), aspect="equal")
    ax.set_title(f"Which state drives which{dashed}", fontsize="medium")
    ax.set_axis_off()
    return ax.figure


def plot_forecast(bands: list[pd.DataFrame], history: pd.DataFrame, states: list[str]) -> Any:
    """`bands` are forecasts from the widest to the narrowest; the history ends at their origin."""
    size = (7.5, 1.0 + 1.9 * len(states))
    figure, axes = pyplot().subplots(
        len(states), sharex=True, squeeze=False, figsize=size, layout="constrained"
    )
    times = history.index[-1:].append(bands[0].index)
    for ax, state in zip(axes[:, 0], states, strict=True):
        ax.plot(history.index, history[state], color="0.2", linewidth=1)
        for band in bands:
            mean, lower, upper = np.vstack([[history[state].iloc[-1]] * 3, band[state]]).T
            ax.fill_between(times, lower, upper, color="C0", alpha=0.2, linewidth=0)
        ax.plot(times, mean, color="C0")
        ax.set_ylabel(literal(state))
    axes[0, 0].set_title("Forecast mean with 50%, 80% and 95% bands", fontsize="medium")
    axes[-1, 0].set_xlabel("time")
    return figure


def plot_residuals(residuals: pd.DataFrame, rows: Indices) -> Any:
    size = (10.5, 0.8 + 2.1 * residuals.shape[1])
    figure, axes = pyplot().subplots(
        residuals.shape[1], 3, squeeze=False, figsize=size, layout="constrained"
    )
    correlations, counts = autocorrelations(residuals.to_numpy(), rows, _LAGS)
    for (series, quantiles, lags), (state, column), acf in zip(
        axes, residuals.items(), correlations.T, strict=True
    ):
        _plot_one(series, quantiles, column.to_numpy())
        series.set_ylabel(literal(state))
        limit = 1.96 * np.sqrt(counts) / len(rows)
        lags.bar(np.arange(1, _LAGS + 1), acf, width=0.5)
        lags.fill_between(
            np.arange(1, _LAGS + 1), -limit, limit, color="0.5", alpha=0.25, linewidth=0
        )
        lags.set_xticks([1, 5, 10, 15, 20])
    titles = "Standardised residuals", "Against the normal", "Autocorrelation, with a 95% band"
    for top, bottom, title, label in zip(
        axes[0], axes[-1], titles, ("increment", "normal quantile", "lag"), strict=True
    ):
        top.set_title(title, fontsize="medium")
        bottom.set_xlabel(label)
    return figure


def _plot_one(series: Any, quantiles: Any, values: Floats) -> None:
    n = len(values)
    series.plot(values, linewidth=0.4)
    ranks = np.unique(np.linspace(0, n - 1, min(n, _MOST_POINTS)).astype(int))
    quantiles.plot(ndtri((ranks + 0.5) / n), np.sort(values)[ranks], ".", markersize=3)
    quantiles.axline((0, 0), slope=1, color="0.3", linewidth=0.8)
