"""Clustering by a determinant criterion."""

from typing import Any, Literal, Self

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from robustopt.kernels.jit import Ints
from robustopt.models.clustering import MIND, MINW
from robustopt.sklearn._base import solve_for
from robustopt.solvers.base import Backend, check_choice


class DeterminantClustering(ClusterMixin, BaseEstimator):
    """Elliptical clusters that no change of units alters, with optional trimming.

    Args:
        n_clusters: How many clusters.
        covariance_type: "tied" for one covariance (MINW), or "full" for one each (MIND).
        min_cluster_size: The fewest rows in a cluster.
        support_fraction: The share of the rows that is clustered, all by default.
        backend, time_limit, random_state, n_jobs: As in LTSRegressor.

    Attributes:
        labels_: Each row's cluster, or -1 if it is trimmed.
        cluster_centers_, covariances_: The means, and the shared matrix or one for each cluster.
        solution_: The `robustopt.Solution`.
    """

    def __init__(
        self,
        n_clusters: int = 2,
        *,
        covariance_type: Literal["tied", "full"] = "tied",
        min_cluster_size: int | None = None,
        support_fraction: float | None = None,
        backend: str | Backend = "cstep",
        time_limit: float | None = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.covariance_type = covariance_type
        self.min_cluster_size = min_cluster_size
        self.support_fraction = support_fraction
        self.backend = backend
        self.time_limit = time_limit
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster the rows. `y` is ignored."""
        check_choice("covariance_type", self.covariance_type, ("tied", "full"))
        X = validate_data(self, X, dtype=np.float64, ensure_min_samples=2)
        criterion = MINW if self.covariance_type == "tied" else MIND
        model = criterion(X, self.n_clusters, self.min_cluster_size, coverage=self.support_fraction)
        self.solution_ = solution = solve_for(self, model)
        self.labels_ = np.array(solution.labels)
        self.cluster_centers_ = np.array(solution.location)
        self.covariances_ = np.array(solution.scatter)
        return self

    def predict(self, X: Any) -> Ints:
        """Each row's likeliest cluster."""
        check_is_fitted(self)
        return self.solution_.predict(validate_data(self, X, dtype=np.float64, reset=False))
