"""Sparse estimation with adaptive bridge penalties."""

from bridgemodels._common.memory import set_memory_limit
from bridgemodels._models.glm.model import BridgeGLM
from bridgemodels._optimize.prox import prox
from bridgemodels._results.base import load
