"""The microcircuit in plain NumPy and SciPy, on the whole grid, sharing no code with the package.

It is the tests' oracle and the benchmarks' peer. A condition is a mapping with the fields of
`Conditions`; with a leading axis on each field, all conditions are solved as one system.
"""

import functools

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import ndtr

STANDARD = {
    "gain": 1, "baseline": 0, "v_in": 3, "p_e": 2, "p_pool": 4, "v_feat": 3, "p_feat": 2,
    "v_sur": 0.5, "p_sur": 1, "v_fef": 3, "v_pfc": 0.5, "v_feedback": 1, "tuning_decay": 8,
    "tuning_floor": 0, "input_baseline": 0, "preferred": 0, "rf_diameter": 1, "readout_ms": 150,
    "input_blur": 0, "opposite_lobe": 0,
}  # fmt: skip
FIELDS = (
    "contrast", "feature", "position", "size", "attended", "attention_size", "attended_feature",
    "feature_attention", "period", "inner_size",
)  # fmt: skip

X4, X2, FEATURES = np.arange(-20, 21), np.arange(-20, 21, 2), np.arange(16)
APART = np.abs(X4[:, None] - X2)
W_POOL = np.exp(-(APART**2) / 8) * (APART <= 2)
W_SUR = np.interp(APART / 2, [1, 2, 3, 4], [0, 1, 1, 0.4])
STEPS = np.abs(FEATURES[:, None] - FEATURES)
W_FEAT = np.maximum(np.minimum(STEPS, 16 - STEPS) - 2, 0) / 6


def _cover(centre, size, p):
    low = ((centre - size / 2) * 5 / p["rf_diameter"])[..., None]
    high = ((centre + size / 2) * 5 / p["rf_diameter"])[..., None]
    if p["input_blur"]:
        return ndtr((high - X4) / p["input_blur"]) - ndtr((low - X4) / p["input_blur"])
    return np.maximum(np.minimum(high, X4 + 0.5) - np.maximum(low, X4 - 0.5), 0)


def _tuning(feature, period, p):
    turns = (((feature - p["preferred"]) / period)[..., None] - FEATURES / 16) % 1
    return np.exp(-p["tuning_decay"] * np.minimum(turns, 1 - turns))


def equations(p, c):
    """`change(y, drive)` per time constant, `unpack(y)` into the two layers, and silence."""
    period = c["period"][..., None]
    tuned = _tuning(c["feature"], period, p)
    tuned += (
        p["opposite_lobe"] * (period[..., None] == 360) * _tuning(c["feature"] + 180, period, p)
    )
    tuned = p["tuning_floor"] + (1 - p["tuning_floor"]) * tuned
    ring = _cover(c["position"], c["size"], p) - _cover(c["position"], c["inner_size"], p)
    shown = np.einsum("...s,...sx,...sl->...xl", c["contrast"], np.maximum(ring, 0), tuned)

    @functools.lru_cache(1)
    def excitation(drive):
        e = (p["v_in"] * (p["input_baseline"] + drive * shown)) ** p["p_e"]
        return e, (0.3 + e) ** 2 / (1.3**2 * np.where(e > 1e-100, e, 1))

    fef = _cover((c["attended"] * c["position"]).sum(-1), c["attention_size"], p)[..., None]
    pfc = c["feature_attention"][..., None] * _tuning(c["attended_feature"], c["period"], p)
    q = p["p_pool"]
    weights = W_POOL**q
    shape2 = (*shown.shape[:-2], 21, 16)

    def unpack(y):
        return y[: shown.size].reshape(shown.shape), y[shown.size :].reshape(shape2)

    def change(y, drive):
        e, b = excitation(drive)
        r4, r2 = unpack(np.maximum(y, 0))
        f = q / 4 * (weights @ r2**q) ** (1 / q)
        ea = e * (1 + p["v_fef"] * fef + p["v_feedback"] * f)
        s = W_SUR @ (p["v_sur"] * r2) ** p["p_sur"] + (p["v_feat"] * f) ** p["p_feat"] @ W_FEAT
        d = q / 4 * (weights.T @ r4**q) ** (1 / q) * (1 + p["v_pfc"] * pfc[..., None, :])
        targets = 1.3 * ea / (0.3 + ea + b * s), 3 * d / (2 + d)
        return np.concatenate([target.ravel() for target in targets]) - y

    return change, unpack, np.zeros(shown.size + np.prod(shape2))


def solve(p, c, rtol):
    """Layer 4 and layer 2/3 at the readout time."""
    change, unpack, silence = equations(p, c)
    end, accuracy = p["readout_ms"], {"rtol": rtol, "atol": rtol / 100}
    found = solve_ivp(lambda t, y: change(y, 1) / 10, (0, end), silence, t_eval=[end], **accuracy)
    return unpack(found.y[:, -1])


def predict(values, conditions, rtol=1e-8, vectorized=True):
    """The response to each of `conditions`, for the standard values updated with `values`."""
    p = STANDARD | dict(values)
    c = {name: np.asarray(getattr(conditions, name), float) for name in FIELDS}
    if vectorized:
        rate = solve(p, c, rtol)[1][:, 10, 0]
    else:
        rows = [{name: c[name][i] for name in c} for i in range(len(c["period"]))]
        rate = np.array([solve(p, row, rtol)[1][10, 0] for row in rows])
    return p["gain"] * (p["baseline"] + (1 - p["baseline"]) * rate)
