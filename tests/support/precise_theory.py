"""The static and the effective theory in arbitrary precision, by other means than the library's.

Site functions are traces of matrices, the sums of the bond action are summed term by term, and site
integrals are Toeplitz determinants, so there is no quadrature on the torus and no closed form in L and L*.
"""

from functools import cache

from mpmath import MPContext

mp = MPContext()
mp.dps = 100
STEP = mp.mpf("1e-18")  # of forward differences; three of them can be nested


def fugacities(kappa, mu, nt):
    return [(2 * mp.mpf(kappa) * mp.exp(sign * mp.mpf(mu))) ** nt for sign in (1, -1)]


def _trace(matrix):
    return sum(matrix[i, i] for i in range(3))


def _toeplitz(w, n):
    """The determinant of w[n + i − j]."""
    a, b, c, d, e = (w.get(n + k, 0) for k in range(-2, 3))
    return c**3 - 2 * b * c * d + a * d * d + b * b * e - a * c * e


def _haar(factors, exponential=None):
    """∫dP Π_λ w(λ), where w is the series `exponential` times 1 + hλ^s for each (h, s) of `factors`."""
    w = exponential or {0: mp.mpf(1)}
    for h, s in factors:
        w = {n: w.get(n, 0) + h * w.get(n - s, 0) for n in range(min(w) + min(s, 0), max(w) + max(s, 0) + 1)}
    return mp.fsum(_toeplitz(w, n) for n in w)


def site_integral(factors, alpha=0, alpha_conj=0):
    """∫dP exp(alpha·L + alpha_conj·L*) Π det(1 + hP^s)."""
    if not alpha and not alpha_conj:
        return _haar(factors)
    series = {}
    for n in range(int(22 + 3 * max(abs(alpha), abs(alpha_conj)))):
        common = mp.hyp0f1(n + 1, mp.mpf(alpha) * alpha_conj) / mp.factorial(n)
        series[n], series[-n] = common * mp.mpf(alpha) ** n, common * mp.mpf(alpha_conj) ** n
    return _haar(factors, series)


def wilson_factors(flavours, nt, quenched=False):
    """Det of the flavours (κ, μ), or its modulus."""
    factors = []
    for kappa, mu in flavours:
        h, h_bar = fugacities(kappa, mu, nt)
        factors += [(h, 1), (h, -1), (h_bar, 1), (h_bar, -1)] if quenched else 2 * [(h, 1), (h_bar, -1)]
    return factors


@cache
def plaquette_mean(beta):
    low, high = (site_integral([], x / 6, x / 6) for x in (mp.mpf(beta), beta + STEP**2))
    return mp.log(high / low) / STEP**2 if beta else mp.mpf(0)


@cache
def _sums(a, q, nt):
    ks = range(1, nt)
    return *(mp.fsum(x**k for k in ks) for x in (a, q * a, q)), mp.fsum(a**k * q ** (nt - k) for k in ks)


@cache
def _traces(h, h_bar, loop, conj):
    p = mp.matrix([[loop, -conj, 1], [1, 0, 0], [0, 1, 0]])  # has the characteristic polynomial of P
    dagger = p**-1
    g, g_bar = (mp.eye(3) + h * p) ** -1, (mp.eye(3) + h_bar * dagger) ** -1
    w = g - g_bar
    return {
        "A": _trace(g),
        "Ā": _trace(g_bar),
        "B": _trace(p * g),
        "B̄": _trace(dagger * g_bar),
        "C": loop * _trace(p * g) - _trace(p * p * g),
        "C̄": conj * _trace(dagger * g_bar) - _trace(dagger * dagger * g_bar),
        "Δ": _trace(w * p) - _trace(w) * loop / 3,
        "Δ†": _trace(w * dagger) - _trace(w) * conj / 3,
    }


def bond_action(order, beta, nt, flavours, site_x, site_y):
    """b between two sites, each a pair (L, L*)."""
    a = plaquette_mean(beta)
    b = a**nt * (site_x[0] * site_y[1] + site_x[1] * site_y[0])
    for kappa, mu in flavours if order != "static" else ():
        q, (h, h_bar) = 4 * mp.mpf(kappa) ** 2, fugacities(kappa, mu, nt)
        here, there = _traces(h, h_bar, *site_x), _traces(h, h_bar, *site_y)
        s = (here["A"] - here["Ā"]) * (there["A"] - there["Ā"])
        sum_a, sum_qa, sum_q, sum_mixed = _sums(a, q, nt)
        for x, y in ((here, there), (there, here)) if order != "kappa2" else ():
            s -= sum_a * (y["A"] * (3 - x["A"]) + y["Ā"] * (3 - x["Ā"]))
            s -= sum_qa * y["A"] * x["Ā"] + sum_mixed * y["B"] * x["B̄"]
            s -= 3 * a**nt / 8 * (nt - 1) * (h * x["C"] * y["C"] + h_bar * x["C̄"] * y["C̄"])
            s -= 3 * a**nt / 4 * sum_q * y["C"] * x["C̄"]
            s += 9 * a**nt / 8 * x["Δ"] * y["Δ†"] if order == "complete" else 0
        b -= q * nt / 6 * s
    return b


def linear_mean_field(order, beta, nt, kappa, mu, nf, m):
    """The results of the scheme `linear` for one site at the given m; `mean_field` is ⟨Re L⟩ there."""
    m, mu = mp.mpf(m), mp.mpf(mu)

    @cache
    def free_energy(m, mu, quenched, source=0, source_conj=0, copies=1):
        flavours = nf * [(kappa, mu)]
        b, b_loop, b_conj = (
            bond_action(order, beta, nt, flavours, site, (m, m))
            for site in ((m, m), (m + STEP**2, m), (m, m + STEP**2))
        )
        alpha, alpha_conj = 6 * (b_loop - b) / STEP**2, 6 * (b_conj - b) / STEP**2
        if quenched:
            alpha = alpha_conj = (alpha + alpha_conj) / 2
        factors = copies * wilson_factors(flavours, nt, quenched)
        integral = site_integral(factors, alpha + source, alpha_conj + source_conj)
        return (alpha + alpha_conj) * m - 3 * b - mp.log(abs(integral))

    def loop(m, mu, quenched, sources=(STEP, 0)):
        return (free_energy(m, mu, quenched) - free_energy(m, mu, quenched, *sources)) / STEP

    mean = loop(m, mu, True)
    moved_m = m + STEP * (loop(m, mu + STEP, True) - mean) / (STEP - loop(m + STEP, mu, True) + mean)
    quenched, full = free_energy(m, mu, True), free_energy(m, mu, False)
    results = {
        "mean_field": mean,
        "polyakov": loop(m, mu, False),
        "polyakov_conj": loop(m, mu, False, (0, STEP)),
        "isospin_density": (quenched - free_energy(moved_m, mu + STEP, True)) / (nt * STEP),
        "quark_density": (full - free_energy(moved_m, mu + STEP, False)) / (nt * STEP),
        "free_energy": quenched,
        "log_sign": quenched - full,
        "log_sign_two_site": (free_energy(m, mu, True, copies=2) - free_energy(m, mu, False, copies=2)) / 2,
    }
    return {name: float(value) for name, value in results.items()}
