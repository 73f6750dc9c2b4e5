"""Small networks of every shape, as long tables with a column for each actor's identity."""

import numpy as np
import pandas as pd

from pseudolik import Network

SHAPES = {
    "panel": {"periods": 3},
    "two modes": {"two_mode": True},
    "groups": {"groups": 3},
    "undirected panel": {"periods": 2, "directed": False},
    "undirected groups": {"groups": 3, "directed": False},
    "two modes, groups and periods": {"two_mode": True, "groups": 2, "periods": 2},
}


def shaped_frame(periods=0, groups=0, two_mode=False, directed=True, n=14, missing=0.1, seed=0):
    """`i` and `j` number the actors across groups and modes. The first actor joins in the second period."""
    rng = np.random.default_rng(seed)
    t, g, s, r = np.indices((max(periods, 1), max(groups, 1), n, n + 3 * two_mode)).reshape(4, -1)
    frame = pd.DataFrame({"year": 2000 + 2 * t, "village": g, "sender": s, "receiver": r})
    frame = frame.assign(i=100 * g + s, j=100 * g + r + 50 * two_mode)
    kept = (
        (frame["i"] != frame["j"])
        & (directed | (s < r))
        & ~((periods > 1) & (t == 0) & ((frame["i"] == 0) | (frame["j"] == 0)))
    )
    frame = frame[kept & (rng.random(len(frame)) >= missing)].reset_index(drop=True)
    a, b = 0.6 * rng.normal(size=(2, 100 * max(groups, 1)))
    x1, x2, noise = rng.normal(size=(3, len(frame)))
    latent = 0.3 + x1 - 0.5 * x2 + a[frame["i"]] + (b if directed else a)[frame["j"]] + noise
    return frame.assign(x1=x1, x2=x2, latent=latent, y=latent.clip(0), w=rng.uniform(0.5, 2, len(frame)))


def shaped_network(frame, periods=0, groups=0, two_mode=False, directed=True, **_):
    keys = {"period": "year" if periods else None, "group": "village" if groups else None}
    unused = [name for name, used in (("year", periods), ("village", groups)) if not used]
    return Network.from_edges(
        frame.drop(columns=["i", "j", *unused]), **keys, two_mode=two_mode, directed=directed, absent="missing"
    )


def halves(network):
    """Two given blocks, in each mode."""
    return pd.Series(network.actors.get_level_values(-1) % 2, network.actors)


def sharing(frame):
    """Whether two rows have an actor in common."""
    i, j = frame["i"].to_numpy(), frame["j"].to_numpy()
    return (i[:, None] == i) | (i[:, None] == j) | (j[:, None] == i) | (j[:, None] == j)
