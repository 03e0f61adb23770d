"""Draft."""

import numpy as np
from scipy.special import ndtr, ndtri

from hqte._estimators.rank_score.arm import standardise
from hqte._estimators.rank_score.model import fit_outcome_models
from hqte._estimators.rank_score.selection import entry_threshold, fit_centre
from hqte._estimators.records import ArmFit
from hqte._solvers import BalancingProgram, fit_smooth_quantile

O = dict(wide=0.8, narrow=0.25, win=0.75, kappa=2.0, double=3.7, ridge=0.02, minload=0.5, half=0.5, jac=1, df=1.0, sel=1.0, tn=1.0, maxadd=10)
GRID = ndtri((np.arange(400) + 0.5) / 400)


def pdf(x):
    return np.exp(-x * x / 2) / np.sqrt(2 * np.pi)


def psi(t, tau):
    t = np.clip(t, -1, 1)
    return tau - 0.5 + t - 0.5 * t * np.abs(t)


def wq(e, w, probs):
    o = np.argsort(e)
    c = np.cumsum(w[o])
    return np.interp(probs, (c - w[o] / 2) / c[-1], e[o])


def levels(model, centre, taus):
    arm, Q = model.arm, centre.span.basis
    root, om = arm.root, arm.root**2
    n = len(root)
    neff = n / np.mean(om**2)
    lev = np.minimum((Q**2).sum(0), 0.9)
    rounding = arm.rounding * model.precision
    dither = rounding * DITHER[np.argsort(np.argsort(centre.residual)) % len(DITHER)]
    g = (Q @ root) @ Q
    gn = np.linalg.norm(g)
    y = arm.y * model.precision * root
    out = []
    for tau in taus:
        q = ndtri(tau)
        b = O["win"] * (neff / 200) ** -0.2
        edge = min(2.5 / neff, tau / 2, (1 - tau) / 2)
        qs = np.clip([q - b, q + b], ndtri(edge), -ndtri(edge))
        lo, mid, hi = wq(centre.residual + dither, om, [ndtr(qs[0]), tau, ndtr(qs[1])])
        sig = max((hi - lo) / (qs[1] - qs[0]), 1e-9)
        eta = O["wide"] * (neff / 200) ** -0.25
        h = np.maximum(eta * sig, rounding)
        fit = fit_smooth_quantile(Q, centre.residual * root - mid * g, tau, h * root, root, arm.maxiter)
        sm = psi((GRID - q) / eta, tau)
        fw = np.mean(np.maximum(1 - np.abs(GRID - q) / eta, 0)) / eta
        e = fit.residual / root
        es = e + O["half"] * lev / (1 - lev) * fit.score / root * sig / fw
        lo, hi = wq(es + dither, om, ndtr(qs))
        sig2 = max((hi - lo) / (qs[1] - qs[0]), 1e-9)
        hn = np.maximum(O["narrow"] * (neff / 200) ** (-1 / 3) * sig2, rounding)
        nar = fit_smooth_quantile(g[None] / max(gn, 1e-300), es * root, tau, hn * root, root, arm.maxiter)
        fitted = y - fit.residual + (es * root - nar.residual)
        k = ((es + dither >= lo) & (es + dither <= hi)) * 1.0
        kb = np.average(k, weights=om)
        k = k / kb - 1
        D = (Q * k) @ Q.T
        noise = np.mean(k**2) * (lev**2).sum()
        theta = max(0, 1 - noise / max((D**2).sum(), 1e-300)) * O["jac"]
        M = np.eye(len(Q)) + theta * D
        ev, V = np.linalg.eigh(M)
        Minv = (V / np.maximum(ev, 0.2)) @ V.T
        out.append(dict(fitted=fitted, score=fit.score, nscore=nar.score, sw=sig2 / fw, sn=sig2 / pdf(q), cw=sm.var(), Minv=Minv, k=theta * k,
                        relvar=(1 - kb) / (kb * neff), theta=theta, conv=fit.converged and nar.converged and centre.converged, h=eta))
    return out, g, lev


DITHER = np.random.default_rng(0).triangular(-1, 0, 1, 997)


class RankScore:
    def __init__(self, sample, settings):
        self.units, everyone, arms = standardise(sample, settings)
        self.tau = np.array(settings.tau)
        self.models = fit_outcome_models(self.units, everyone, arms, settings.keep)
        self.base = [levels(m, m.centre, self.tau) for m in self.models]

    def fit(self, z):
        return tuple(self.arm(m, b, z) for m, b in zip(self.models, self.base))

    def balance(self, model, span, z, kappas):
        cols = span.columns
        n = cols.shape[0]
        unit = np.mean(cols.row_weight**2)
        left = model.norms - (cols.cross(span.basis) ** 2).sum(0)
        load = np.sqrt(np.maximum(left / n, O["minload"] * unit))
        ridge = np.full(len(z), O["ridge"] * unit * n)
        load[span.positions] = ridge[span.positions] = 0
        prog = BalancingProgram(cols, z, load=load, ridge=ridge, maxiter=model.arm.maxiter)
        bal = prog.solve(1e6 * np.abs(z).max())
        free = load > 0
        gam = np.max(np.abs(bal.gap[free]) / load[free], initial=0)
        res = []
        bottom = gam * 1e-3
        for kappa in kappas:
            while gam > kappa * np.linalg.norm(bal.weights) and gam > bottom:
                gam = max(0.8 * gam, kappa * np.linalg.norm(bal.weights) * 0.999)
                bal = prog.solve(gam)
            res.append((bal, gam))
        return res

    def arm(self, model, base, zraw):
        z = self.units.profile(zraw)
        centre, arm = model.centre, model.arm
        n = len(arm.y)
        (first, _), (bal, gam) = self.balance(model, centre.span, z, (O["double"], O["kappa"]))
        new = np.setdiff1d(first.dual.nonzero()[0], centre.span.positions)
        if 0 < len(new) <= O["maxadd"]:
            span = centre.span.extended(new[np.argsort(-np.abs(first.dual[new]))], limit=0.15 * n, share=0.2)
            if len(span) > len(centre.span):
                centre = fit_centre(arm, model.precision, span)
                base = levels(model, centre, self.tau)
                ((bal, gam),) = self.balance(model, span, z, (O["kappa"],))
        u, Q, root = bal.weights, centre.span.basis, arm.root
        lv, g, lev = base
        s = len(Q)
        c = Q @ u
        extra = u - c @ Q
        thr = entry_threshold(arm)
        seldf = O["sel"] * np.sum(thr**2 * np.exp(-np.maximum(model.statistics - thr, 0) * 2))
        est, load, infl = [], [], []
        for tau, L in zip(self.tau, lv):
            est.append(u @ L["fitted"] + L["sw"] * extra @ L["score"])
            a = extra + (L["Minv"] @ (c - Q @ (L["k"] * extra))) @ Q
            gk = g * (1 + L["k"])
            al = g * (a @ gk) / max(g @ gk, 1e-300)
            ac = a - al
            i = ac * L["sw"] * L["score"] + al * L["sn"] * L["nscore"]
            fac = (1 + 2.4 * O["tn"] * L["relvar"]) * (1 + seldf / n) / (1 - lev) ** O["df"]
            v = (ac**2 * L["sw"] ** 2 * L["cw"] + al**2 * L["sn"] ** 2 * tau * (1 - tau)) * root**2 * fac
            load.append(np.sqrt(v / (tau * (1 - tau))))
            infl.append(i * np.sqrt(fac / (1 - lev)))
        T, ys = len(self.tau), self.units.y_scale
        one = np.ones(T)
        diag = dict(lam=thr * one, n_selected=s * one, bandwidth=np.array([L["h"] for L in lv]), n_clipped=0 * one, gamma=gam * one,
                    imbalance=np.array([L["theta"] for L in lv]), ess=n * one, converged=np.array([L["conv"] for L in lv]) * one)
        w = np.tile(u * root * model.precision, (T, 1))
        return ArmFit(np.array(est) * ys + self.units.level(zraw) * self.units.y_centre, np.array(load) * ys, np.array(infl) * ys,
                      np.array([model.precision / L["sn"] / ys for L in lv]), w, np.zeros((T, len(z))), diag)
