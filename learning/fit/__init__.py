"""From lives to a model. `learning.fit.pipeline.fit` is the way in; it loads numba and scipy."""
