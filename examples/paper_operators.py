"""Thresholding operators, and lasso and bridge paths on the diabetes data (from scikit-learn)."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes

from bridgemodels import BridgeGLM, prox

figure, axes = plt.subplots(1, 3, figsize=(15, 4.5), layout="constrained")
z = np.linspace(-3, 3, 1201)
for q in (1, 2 / 3, 1 / 2, 0.1):
    axes[0].plot(z, prox(z, 1, q), label=f"q = {q:.2g}")
axes[0].set(xlabel="z", title="prox(z, 1, q)")
axes[0].legend()

x, y = load_diabetes(return_X_y=True, as_frame=True)
for ax, q in zip(axes[1:], (1, 0.5), strict=True):
    BridgeGLM(y, x, add_intercept=True, q=q).fit().plot_path(ax)
    ax.set_title(f"q = {q}")
figure.savefig("paper_operators.png")
