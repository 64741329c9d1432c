"""Doctor visits in the RAND Health Insurance Experiment (public domain, from statsmodels)."""

import statsmodels.api as sm

from bridgemodels import BridgeGLM

visits = sm.datasets.randhie.load_pandas().data
formula = "mdvis ~ (lncoins + idp + physlm + disea)**2 + lpi + fmde + hlthg + hlthf + hlthp"
results = BridgeGLM.from_formula(formula, visits, family="negative_binomial").fit()
print(results.summary())
