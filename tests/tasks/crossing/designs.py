"""Each sampling design, with another call that must give the same answer."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

N_CLUSTERS = 6


@dataclass(frozen=True)
class Design:
    data: pd.DataFrame
    options: dict
    twin: tuple  # other data and options, for the same estimates
    # The weights of refits by hand and the factor on their squares; without any, the twin's errors.
    reweightings: list = field(default_factory=list)
    scale: float = 1.0
    is_centred: bool = False  # on the refits' mean, and not on the estimate


def plain(data, groups):
    return Design(data, {}, (data.sample(frac=1, random_state=0), {}))


def weights(data, groups):
    """Against repeated rows, whose copies are sampled together."""
    copies = pd.concat(
        [data[data["w"] > k].assign(id=lambda d, k=k: d["id"] * 10 + k) for k in range(3)],
        ignore_index=True,
    )
    return Design(data, {"weights": "w", groups: "unit"}, (copies, {groups: "unit"}))


def clusters(data, groups):
    deletions = [1.0 * (data["cluster"] != each) for each in range(N_CLUSTERS)]
    renamed = data.assign(cluster="c" + (N_CLUSTERS - data["cluster"]).astype(str))
    options = {groups: "cluster"}
    return Design(data, options, (renamed, options), deletions, 1 - 1 / N_CLUSTERS, is_centred=True)


def strata(data, groups):
    """Two clusters in each stratum, against the replicate weights of their jackknife."""
    stratum, cluster = np.divmod(data["cluster"], 2)
    replicates = [
        data["w"] * np.where(stratum == each // 2, 2 * (data["cluster"] != each), 1)
        for each in range(N_CLUSTERS)
    ]
    options = {"weights": "w", "strata": stratum, groups: cluster}
    twin = {"weights": "w", "replicate_weights": np.transpose(replicates), "replicate_scale": 0.5}
    return Design(data, options, (data, twin), replicates, 0.5)


def replicates(data, groups):
    factors = np.random.default_rng(0).choice([0.7, 1.3], (4, N_CLUSTERS))
    columns = [data["w"] * each[data["cluster"]] for each in factors]
    options = {"weights": "w", "replicate_weights": np.transpose(columns), "replicate_scale": 2.5}
    return Design(data, options, (data, {"weights": "w"}), columns, 2.5)


def subset(data, groups):
    return Design(data, {"subset": "cluster > 0"}, (data[data["cluster"] > 0], {}))


DESIGNS = {each.__name__: each for each in (plain, weights, clusters, strata, replicates, subset)}
