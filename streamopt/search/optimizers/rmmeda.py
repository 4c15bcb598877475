"""RM-MEDA: sampling from a piecewise linear model of the Pareto set (Zhang, Zhou and Jin 2008)."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from streamopt.search.operators.directions import require_several
from streamopt.search.operators.survival import stepwise
from streamopt.search.operators.variation import repair
from streamopt.search.options import Checked
from streamopt.search.population import Array, Population
from streamopt.search.run import Run

ROUNDS = 30  # of clustering, at most


@dataclass(kw_only=True)
class RMMEDA(Checked):
    """Each of the `clusters` is a patch of m - 1 dimensions, which is stretched by `extension` at both ends.

    A child descends from its whole cluster, so three random members of that stand as its parents.
    """

    clusters: int = 5
    extension: float = 0.25

    def start(self, population: Population, run: Run) -> Population:
        require_several(population.f.shape[1])
        return stepwise(population, run.size)

    def step(self, population: Population, run: Run) -> Population:
        x, rng = population.x, run.rng
        dimensions = min(population.f.shape[1] - 1, x.shape[1])
        seeds = rng.permutation(len(x))[: max(1, min(self.clusters, len(x) // 4))]
        cluster, means, axes = local_pca(x, x[seeds], dimensions)
        order, counts = cluster.argsort(), np.bincount(cluster)
        used = counts.nonzero()[0]
        counts, begins = counts[used], (counts.cumsum() - counts)[used]
        offsets, bases = (x - means[cluster])[order], axes[cluster[order]]
        along = np.einsum("idj,ij->id", bases, offsets)
        residual = ((offsets - np.einsum("id,idj->ij", along, bases)) ** 2).sum(axis=1)
        sigma = np.sqrt(np.add.reduceat(residual, begins) / np.maximum((counts - 1) * (x.shape[1] - dimensions), 1))
        low = np.minimum.reduceat(along, begins)
        span = np.maximum.reduceat(along, begins) - low

        volume = (span.prod(axis=1) + 1e-300).cumsum()
        k = volume.searchsorted(rng.random(run.size) * volume[-1])
        place = low[k] + span[k] * rng.uniform(-self.extension, 1 + self.extension, (run.size, dimensions))
        points = means[used[k]] + np.einsum("id,idj->ij", place, axes[used[k]])
        points += sigma[k, None] * rng.standard_normal(points.shape)
        parents = order[begins[k, None] + (rng.random((run.size, 3)) * counts[k, None]).astype(np.int64)]
        children = run.evaluate(repair(points, x[parents[:, 0]], run), population.labels.take(parents, axis=0))
        return stepwise(population + children, run.size)


def local_pca(x: Array, means: Array, dimensions: int) -> tuple[Array, Array, Array]:
    """Each point's cluster, and the clusters' means (K, n) and leading axes (K, dimensions, n), from first `means`."""
    cluster, axes = np.full(len(x), -1), np.zeros((len(means), dimensions, x.shape[1]))
    for _ in range(ROUNDS):
        changed = _assign(x, means, axes, cluster).nonzero()[0]
        if not len(changed):
            break
        vectors = np.linalg.eigh(_scatter(x, cluster, changed, means))[1]
        sizes = np.bincount(cluster, minlength=len(means))[changed, None, None]
        axes[changed] = vectors.mT[:, -dimensions:] * (sizes > 1)
    return cluster, means, axes


@njit(cache=True, nogil=True, fastmath=True)
def _assign(x: Array, means: Array, axes: Array, cluster: Array) -> Array:
    """Move each point to the cluster of the nearest subspace; return a mask of the clusters that changed."""
    changed = np.full(len(means), False)
    for i in range(len(x)):
        nearest, least = 0, 1e300
        for k in range(len(means)):
            distance = 0.0
            for j in range(x.shape[1]):
                distance += (x[i, j] - means[k, j]) ** 2
            for d in range(axes.shape[1]):
                along = 0.0
                for j in range(x.shape[1]):
                    along += (x[i, j] - means[k, j]) * axes[k, d, j]
                distance -= along**2
            if distance < least:
                nearest, least = k, distance
        if nearest != cluster[i]:
            changed[nearest] = changed[cluster[i] if cluster[i] >= 0 else nearest] = True
            cluster[i] = nearest
    return changed


@njit(cache=True, nogil=True, fastmath=True)
def _scatter(x: Array, cluster: Array, changed: Array, means: Array) -> Array:
    """Update the means of the `changed` clusters, and return the lower triangles of their scatter matrices."""
    variables = x.shape[1]
    scatter = np.zeros((len(changed), variables, variables))
    for place, k in enumerate(changed):
        count = 0
        for i in range(len(x)):
            if cluster[i] == k:
                count += 1
                for j in range(variables):
                    means[k, j] += (x[i, j] - means[k, j]) / count
        for i in range(len(x)):
            for a in range(variables if cluster[i] == k else 0):
                for b in range(a + 1):
                    scatter[place, a, b] += (x[i, a] - means[k, a]) * (x[i, b] - means[k, b])
    return scatter
