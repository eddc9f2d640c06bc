"""A pipeline that takes weights as other estimators do. Importing this needs scikit-learn."""

from typing import Any, Self

from sklearn.pipeline import Pipeline


class WeightedPipeline(Pipeline):
    """A pipeline that passes `sample_weight` on to its last step.

    A search gives its scorer, and a stack its members, only weights named `sample_weight`.
    """

    def fit(self, x: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> Self:
        if sample_weight is not None:
            params[f"{self.steps[-1][0]}__sample_weight"] = sample_weight
        super().fit(x, y, **params)
        return self
