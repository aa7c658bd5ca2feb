"""Linear models with scikit-learn's interface. They need the `estimators` extra."""

try:
    import sklearn  # noqa: F401
except ImportError as error:
    raise ImportError(
        "jaxrcs.estimators needs scikit-learn, which the `estimators` extra brings. "
        "Install it with `pip install scikit-learn`."
    ) from error

from ._quantile import QuantileRegressor
from ._robust import RobustRegressor
from ._svc import LinearSVC

__all__ = ["LinearSVC", "QuantileRegressor", "RobustRegressor"]
