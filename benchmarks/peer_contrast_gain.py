"""An expert's script for `contrast-gain`: MINPACK in a loop, with the Jacobian worked out by hand.

python -m benchmarks.peer_contrast_gain TABLE STARTS OUT [differences]
"""

import json
import sys
import time

import numpy as np
import pandas as pd
from scipy.optimize import leastsq
from scipy.special import expit


def fit(table: pd.DataFrame, starts: list, by_hand: bool) -> dict:
    contrast, attended, rate, sem = table[["contrast", "attention", "rate", "sem"]].values.T
    log_contrast, weight, slopes = np.log(contrast + 1e-300), 1 / sem, np.empty((5, len(sem)))
    slopes[1] = weight

    def residuals(x: np.ndarray) -> np.ndarray:
        r_max, spontaneous, log_c50, log_n, log_gain = x
        driven = expit(np.exp(log_n) * (log_contrast + log_gain * attended - log_c50))
        return (spontaneous + r_max * driven - rate) * weight

    def jacobian(x: np.ndarray) -> np.ndarray:
        n = np.exp(x[3])
        driven = expit(odds := n * (log_contrast + x[4] * attended - x[2]))
        slopes[0] = driven * weight
        steepness = x[0] * slopes[0] * (1 - driven)
        slopes[2], slopes[3], slopes[4] = -n * steepness, odds * steepness, n * attended * steepness
        return slopes

    given = {"Dfun": jacobian, "col_deriv": True} if by_hand else {}
    ends = [leastsq(residuals, start, ftol=1e-6, **given)[0] for start in starts]
    losses = [np.square(residuals(end)).sum() for end in ends]
    best = ends[np.nanargmin(losses)]
    errors = np.sqrt(np.diag(np.linalg.pinv(jacobian(best) @ slopes.T)))
    return {"loss": np.nanmin(losses), "point": best.tolist(), "errors": errors.tolist()}


def main(file: str, starts: str, out: str, jacobian: str = "by hand") -> None:
    neurons = pd.read_csv(file).groupby("neuron", sort=False)
    with open(starts) as given:
        pairs = zip(json.load(given)["starts"], neurons, strict=False)
    began = time.process_time()
    with np.errstate(all="ignore"):
        fits = [fit(own, each, jacobian == "by hand") for each, (_, own) in pairs]
    seconds = time.process_time() - began
    pd.DataFrame(fits).to_csv(f"{out}/peer.csv")
    print(json.dumps({"losses": [each["loss"] for each in fits], "seconds": seconds}))


if __name__ == "__main__":
    main(*sys.argv[1:])
