"""Prices by a route that shares no code with the product, and has no ADI and no time step.

Seven-point differences on graded nodes give one sparse matrix. Shift-and-invert Arnoldi applies its
exponential between events. Trust a value only as far as two sizes of `n` agree.
"""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.interpolate import BSpline, make_interp_spline
from scipy.optimize import brentq
from scipy.sparse.linalg import splu

_CUBIC = BSpline.basis_element(np.arange(-2.0, 3), extrapolate=False)
_GAUSS = np.polynomial.legendre.leggauss(6)


class Axis:
    def __init__(self, low, high, foci, n):
        self.map = lambda x: sum(np.arcsinh((x - c) / w) for c, w in foci)
        self.low, self.high, self.n = low, high, n
        self.nodes = self.at(np.arange(n + 1.0))
        self.nodes[[0, -1]] = low, high

    def index(self, x):
        return self.n * (self.map(x) - self.map(self.low)) / (self.map(self.high) - self.map(self.low))

    def at(self, index):
        a, b = np.full_like(index, self.low - 50), np.full_like(index, 4 * self.high + 50)
        for _ in range(90):
            below = self.index((a + b) / 2) < index
            a, b = np.where(below, (a + b) / 2, a), np.where(below, b, (a + b) / 2)
        return (a + b) / 2

    def derivatives(self):
        n, first, second = self.n + 1, *(sp.lil_matrix((self.n + 1,) * 2) for _ in range(2))
        for i in range(n):
            size = 7 if 3 <= i < n - 3 else 5
            near = np.arange(size) + np.clip(i - size // 2, 0, n - size)
            h = np.ptp(self.nodes[near])
            weights = np.linalg.inv(np.vander((self.nodes[near] - self.nodes[i]) / h, increasing=True))
            first[i, near], second[i, near] = weights[1] / h, 2 * weights[2] / h**2
        return first.tocsr(), second.tocsr()


def _kernel(s):
    return 4 / 3 * np.nan_to_num(_CUBIC(s)) - (np.nan_to_num(_CUBIC(s - 1)) + np.nan_to_num(_CUBIC(s + 1))) / 6


def _sample(function, x, breaks):
    """Node values of a function of x, averaged by a fourth-order kernel within three cells of a break."""
    values = function(x.nodes)
    for cut in (float(x.index(b)) for b in breaks if x.low < b < x.high):
        for i in range(max(3, int(cut) - 2), min(x.n - 2, int(cut) + 4)):
            edges = np.unique(np.clip([*range(i - 3, i + 4), cut], i - 3, i + 3))
            s = (edges[:-1, None] + np.diff(edges)[:, None] * (_GAUSS[0] + 1) / 2).ravel()
            values[..., i] = function(x.at(s)) @ (_kernel(s - i) * (np.diff(edges)[:, None] * _GAUSS[1] / 2).ravel())
    return values


def _dissection(block):
    if max(block.shape) <= 10:
        return [block.ravel()]
    block = block.T if block.shape[0] > block.shape[1] else block
    m = block.shape[1] // 2
    return _dissection(block[:, : m - 1]) + _dissection(block[:, m + 2 :]) + [block[:, m - 1 : m + 2].ravel()]


def _exponential(matrix, shape, usual):
    order, shift = np.concatenate(_dissection(np.arange(matrix.shape[0]).reshape(shape))), usual / 20
    system = (sp.identity(matrix.shape[0]) - shift * matrix).tocsr()[order][:, order].tocsc()
    lu = splu(system, permc_spec="NATURAL", diag_pivot_thresh=0.0, options={"SymmetricMode": True})

    def apply(u, time, size=50):
        basis, h, norm = np.zeros((size + 1, u.size)), np.zeros((size + 1, size)), np.linalg.norm(u)
        basis[0] = u.ravel()[order] / norm
        for k in range(size):
            w = lu.solve(basis[k])
            for _ in range(2):
                part = basis[: k + 1] @ w
                w -= part @ basis[: k + 1]
                h[: k + 1, k] += part
            h[k + 1, k] = np.linalg.norm(w)
            basis[k + 1] = w / h[k + 1, k]
        out = np.empty(u.size)
        out[order] = norm * la.expm(time / shift * (np.eye(size) - la.inv(h[:size])))[:, 0] @ basis[:size]
        return out.reshape(shape)

    return apply


def price(
    n,
    *,
    payoff,
    spot,
    maturity,
    v0,
    kappa,
    theta,
    xi,
    rho,
    strike=None,
    rate=0.0,
    dividend=0.0,
    alpha=0,
    beta=0.5,
    lower_barrier=None,
    upper_barrier=None,
    barrier_times=(),
    exercise_times=(),
    cash_dividends=(),
    proportional_dividends=(),
    leverage=np.ones_like,
    reach=4.0,
    v_max=4.0,
    corner=1e-3,
):
    """Knock-outs without rebate, and vanillas. A call needs an upper barrier, to keep its payoff bounded."""
    centre = np.log(strike or spot)
    bars = [None if b is None else np.log(b) for b in (lower_barrier, upper_barrier)]
    edges = [None, None] if barrier_times else bars
    width = 0.7 * np.sqrt(max(v0, theta) * maturity)
    # Between the dates of a barrier, only a variance that lingers at zero keeps its corner sharp.
    is_singular = beta == 0.5 and (any(edges) or (bool(barrier_times) and (alpha > 0 or 2 * kappa * theta < xi**2)))
    at_barrier = (0.03 if is_singular else 0.2) if barrier_times else 10 * corner
    foci = [(centre, width)] + [(b, width * at_barrier) for b in bars if b is not None]
    x = Axis(edges[0] or centre - reach, edges[1] or centre + reach, foci, n)
    v = Axis(0.0, v_max, [(0.0, min(v0, theta) * (30 * corner if is_singular else 0.3))], n // 2)
    (dx, dxx), (dv, dvv) = x.derivatives(), v.derivatives()
    inner_x, inner_v = (sp.diags(np.r_[0, np.ones(axis.n - 1), 0]) for axis in (x, v))
    vol, local = xi * v.nodes**beta, leverage(np.exp(x.nodes))
    along_v = inner_v @ sp.diags(vol**2 / 2) @ dvv + sp.diags(kappa * v.nodes**alpha * (theta - v.nodes)) @ dv
    matrix = (
        sp.kron(along_v, inner_x)
        + sp.kron(sp.diags(v.nodes / 2), inner_x @ sp.diags(local**2) @ (dxx - dx))
        + sp.kron(inner_v @ sp.diags(rho * vol * np.sqrt(v.nodes)) @ dv, inner_x @ sp.diags(local) @ dx)
        + sp.kron(sp.identity(v.n + 1), (rate - dividend) * inner_x @ dx)
    )

    def pays(y):
        return (
            np.ones_like(y)
            if payoff == "cash"
            else np.maximum((np.exp(y) - strike) * (1 if payoff == "call" else -1), 0)
        )

    def alive(y):
        return (y > (bars[0] or -np.inf)) & (y < (bars[1] or np.inf))

    cuts, drops, shares = [b for b in bars if b is not None], dict(cash_dividends), dict(proportional_dividends)
    watched = maturity in barrier_times
    row = _sample(lambda y: pays(y) * (alive(y) if watched else 1), x, [centre] + cuts * watched)
    row[[side for side, edge in zip((0, -1), edges) if edge]] = 0.0
    u = np.tile(row, (v.n + 1, 1))
    times = sorted({0.0, maturity, *barrier_times, *exercise_times, *drops, *shares}, reverse=True)
    evolve = _exponential(matrix, u.shape, maturity / (len(times) - 1))
    for later, now in zip(times, times[1:]):
        u = evolve(u, later - now) * np.exp(-rate * (later - now))
        spline = make_interp_spline(x.nodes, u, k=5, axis=1)
        if now in drops or now in shares:
            kept, cash = 1 - shares.get(now, 0.0), drops.get(now, 0.0)

            def dropped(y, spline=spline, kept=kept, cash=cash, is_watched=now in barrier_times):
                landing = np.log(np.maximum(kept * np.exp(y) - cash, np.exp(x.low)))
                return spline(landing) * (alive(landing) if is_watched else 1)

            u = _sample(dropped, x, np.log((np.exp([x.low] + cuts * (now in barrier_times)) + cash) / kept))
            u[:, [side for side, edge in zip((0, -1), edges) if edge]] = 0.0
        elif now in barrier_times:
            u = _sample(lambda y, spline=spline: spline(y) * alive(y), x, cuts)
        elif now in exercise_times:
            for j in range(v.n + 1):
                held = make_interp_spline(x.nodes, u[j], k=5)
                i = np.flatnonzero((pays(x.nodes) > u[j]) & (x.nodes < centre))[-1:]
                roots = [
                    brentq(lambda y, held=held: pays(y) - held(y), x.nodes[k], x.nodes[k + 1])
                    for k in i
                    if pays(x.nodes[k + 1]) < u[j, k + 1]
                ]
                u[j] = _sample(lambda y, held=held: np.maximum(held(y), pays(y)), x, roots)
    return float(make_interp_spline(v.nodes, make_interp_spline(x.nodes, u, k=7, axis=1)(np.log(spot)), k=7)(v0))
