# The chain rule through a stout step U' = exp(i A) U, with A = a_c λ_c / 2 and a = 2 ρ ∂ Σ_p Re tr U_p.
#
# It stays in the algebra, where i [A, B] has the components -(a × b)_c = -f_abc a_a b_b. With L = a ×, the derivative f
# by U' gives the derivative exp(L) f by U at fixed a, and the derivative h = (exp(L) - 1) / L f by a.

cdef enum:
    # Of the series in L². An eigenvalue of L is at most |a| < 13 ρ, so they are exact in double precision for ρ ≤ 1/4.
    SERIES_TERMS = 16

cdef double SERIES[2 * SERIES_TERMS + 2]  # 1 / n!
SERIES[0] = 1
for order in range(2 * SERIES_TERMS + 1):
    SERIES[order + 1] = SERIES[order] / (order + 1)


cdef inline vec wedge(const vec* a, const vec* b, int i, int j) noexcept nogil:
    return a[i] * b[j] - a[j] * b[i]


cdef void cross(vec* c, const vec* a, const vec* b) noexcept nogil:
    """c = a × b. c is neither a nor b."""
    cdef vec half = splat(0.5), root = splat(0.86602540378443865)
    cdef vec w34 = wedge(a, b, 3, 4), w56 = wedge(a, b, 5, 6)
    cdef vec a_plus = half * a[2] + root * a[7], a_minus = root * a[7] - half * a[2]
    cdef vec b_plus = half * b[2] + root * b[7], b_minus = root * b[7] - half * b[2]
    c[0] = wedge(a, b, 1, 2) + half * (wedge(a, b, 3, 6) - wedge(a, b, 4, 5))
    c[1] = wedge(a, b, 2, 0) + half * (wedge(a, b, 3, 5) + wedge(a, b, 4, 6))
    c[2] = wedge(a, b, 0, 1) + half * (w34 - w56)
    c[3] = a[4] * b_plus - a_plus * b[4] + half * (wedge(a, b, 6, 0) + wedge(a, b, 5, 1))
    c[4] = a_plus * b[3] - a[3] * b_plus + half * (wedge(a, b, 0, 5) + wedge(a, b, 6, 1))
    c[5] = a[6] * b_minus - a_minus * b[6] + half * (wedge(a, b, 4, 0) + wedge(a, b, 1, 3))
    c[6] = a_minus * b[5] - a[5] * b_minus + half * (wedge(a, b, 0, 3) + wedge(a, b, 1, 4))
    c[7] = root * (w34 + w56)


cdef inline void as_matrix(cvec* q, const vec* p) noexcept nogil:
    """q = p_a λ_a."""
    cdef vec eighth = splat(0.57735026918962576) * p[7], zero = splat(0)
    q[0] = pair(eighth + p[2], zero)
    q[4] = pair(eighth - p[2], zero)
    q[8] = pair(-eighth - eighth, zero)
    q[3] = pair(p[0], p[1])
    q[6] = pair(p[3], p[4])
    q[7] = pair(p[5], p[6])
    q[1] = conj(q[3])
    q[2] = conj(q[6])
    q[5] = conj(q[7])


cdef inline void rotate(vec* out, const cvec* u, bint dagger, const vec* p) noexcept nogil:
    """The components of U P U†, or with `dagger` those of U† P U."""
    cdef cvec q[9]
    cdef cvec left[9]
    as_matrix(q, p)
    product_row(left, u, dagger, q, False, 0)
    product_row(left, u, dagger, q, False, 1)
    cdef vec first = product_element(left, False, u, not dagger, 0, 0).re
    cdef vec second = product_element(left, False, u, not dagger, 1, 1).re
    cdef cvec z = product_element(left, False, u, not dagger, 0, 1)
    out[0], out[1] = z.re, -z.im
    z = product_element(left, False, u, not dagger, 0, 2)
    out[3], out[4] = z.re, -z.im
    z = product_element(left, False, u, not dagger, 1, 2)
    out[5], out[6] = z.re, -z.im
    out[2] = splat(0.5) * (first - second)
    out[7] = splat(0.86602540378443865) * (first + second)


cdef void carry_back(vec* out, const cvec* u, const vec* p) noexcept nogil:
    """From the end of the link to its start."""
    rotate(out, u, False, p)


cdef void carry_on(vec* out, const cvec* u, const vec* p) noexcept nogil:
    rotate(out, u, True, p)


cdef inline vec determinant(const vec* p) noexcept nogil:
    """Of p_a λ_a."""
    cdef cvec q[9]
    as_matrix(q, p)
    return (
        q[0].re * (q[4].re * q[8].re - p[5] * p[5] - p[6] * p[6]) + splat(2) * times(times(q[1], q[5]), q[6]).re
        - q[4].re * (p[3] * p[3] + p[4] * p[4]) - q[8].re * (p[0] * p[0] + p[1] * p[1])
    )


def through_exponential(force, weights, exponents):
    """On every link, weights = h and force = exp(L) f, from the force f and the exponents a."""
    cdef Py_ssize_t _, count = 4 * len(force)
    cdef vec* f = writing(force, count * ALGEBRA)
    cdef vec* h = writing(weights, count * ALGEBRA)
    cdef const vec* a = reading(exponents, count * ALGEBRA)
    cdef vec powers[7 * ALGEBRA]  # L f to L⁶ f, and L h
    cdef vec c[6]  # their coefficients in h
    cdef vec t, d, k0, k1, k2, highest
    cdef int i, n
    for _ in range(count):
        # With A³ = t A + d, the matrix M = L² obeys (M³ + k2 M² + k1 M + k0) L = 0. That folds the series without
        # any division, so a = 0 and equal eigenvalues are no special cases.
        t = splat(0)
        for i in range(ALGEBRA):
            t = t + splat(0.25) * a[i] * a[i]
        d = splat(0.125) * determinant(a)
        k2, k1, k0 = splat(6) * t, splat(9) * t * t, splat(4) * t * t * t - splat(27) * d * d
        for i in range(6):
            c[i] = splat(0)
        for n in range(SERIES_TERMS, 0, -1):
            for i in range(2):
                highest = c[i + 4]
                c[i + 4] = c[i + 2] - k2 * highest
                c[i + 2] = c[i] - k1 * highest
                c[i] = splat(SERIES[2 * n + i]) - k0 * highest
        cross(powers, a, f)
        for n in range(5):
            cross(powers + (n + 1) * ALGEBRA, a, powers + n * ALGEBRA)
        for i in range(ALGEBRA):
            t = f[i]
            for n in range(6):
                t = t + c[n] * powers[n * ALGEBRA + i]
            h[i] = t
        cross(powers + 6 * ALGEBRA, a, h)
        add_algebra(f, powers + 6 * ALGEBRA, splat(1))
        f += ALGEBRA
        h += ALGEBRA
        a += ALGEBRA


cdef inline void insertion(vec* e, const cvec* loop, const vec* s, vec scale) noexcept nogil:
    """e = scale * the `derivative` of i loop S."""
    cdef cvec q[9]
    cdef cvec product[9]
    cdef int i
    as_matrix(q, s)
    multiply(product, loop, False, q, False)
    for i in range(9):
        product[i] = pair(-product[i].im, product[i].re)
    derivative(e, product, splat(0.5) * scale)


cdef class SecondDerivative:
    """The second derivative of the sum of the plaquettes. It uses the tables and halos of a `Plaquettes`."""

    cdef Plaquettes plaquettes
    cdef Exchange weight_faces

    def __init__(self, Plaquettes plaquettes, weight_faces):
        self.plaquettes = plaquettes
        self.weight_faces = Exchange(weight_faces, MOMENTA)

    cdef void fetch(self, vec* out, const cvec* here, const vec* h, Py_ssize_t k, int mu, int nu) noexcept:
        """The weight of U_nu(x + mu), carried to x."""
        cdef const Stencil* s = &self.plaquettes.stencil
        cdef vec scratch[ALGEBRA]
        carry_back(out, here + 9 * mu, neighbour(
            scratch, ALGEBRA, h + nu * ALGEBRA, MOMENTA, self.weight_faces.incoming, MOMENTA, nu * ALGEBRA,
            s, s.hops + 8 * k + 2 * mu,
        ))

    cdef void corners(self, vec* p, vec* passed, const vec* u, const vec* h, vec scale, Py_ssize_t k) noexcept:
        """As in `Plaquettes`. The plaquette is U1 U2 U3† U4†, and all its weights and forces are taken at x."""
        cdef Py_ssize_t site = self.plaquettes.stencil.order[k]
        cdef const cvec* here = <const cvec*>(u + site * LINKS)
        cdef const vec* own = h + site * MOMENTA
        cdef vec scratch[2 * MATRIX]
        cdef cvec loop[9]
        cdef cvec staple[9]
        cdef vec second[ALGEBRA]
        cdef vec third[ALGEBRA]
        cdef vec curl[ALGEBRA]
        cdef vec g[ALGEBRA]
        cdef vec e[ALGEBRA]
        cdef vec turn[ALGEBRA]
        cdef int mu, nu, i
        p += site * MOMENTA
        passed += site * 4 * PASSED
        for nu in range(1, 4):
            for mu in range(nu):
                compose(
                    loop, self.plaquettes.ahead(scratch, u, k, mu, nu), False,
                    self.plaquettes.ahead(scratch + MATRIX, u, k, nu, mu), True,
                )
                compose(staple, loop, False, here + 9 * nu, True)
                compose(loop, here + 9 * mu, False, staple, False)
                derivative(g, loop, scale)
                self.fetch(second, here, h, k, mu, nu)
                self.fetch(third, here, h, k, nu, mu)
                for i in range(ALGEBRA):
                    curl[i] = own[mu * ALGEBRA + i] + second[i] - third[i] - own[nu * ALGEBRA + i]
                insertion(e, loop, curl, scale)
                carry_on(passed + mu * PASSED + (nu - 1) * ALGEBRA, here + 9 * mu, e)  # on U2
                # The other links differ from U2 by the order of the factors, which gives commutators.
                cross(turn, g, second)
                for i in range(ALGEBRA):
                    p[mu * ALGEBRA + i] = p[mu * ALGEBRA + i] + e[i] + turn[i]
                cross(turn, curl, g)
                for i in range(ALGEBRA):
                    e[i] = turn[i] - e[i]
                carry_on(passed + nu * PASSED + mu * ALGEBRA, here + 9 * nu, e)  # on U3
                cross(turn, third, g)
                for i in range(ALGEBRA):
                    p[nu * ALGEBRA + i] = p[nu * ALGEBRA + i] + e[i] + turn[i]

    def add_force(self, momenta, links, weights, work, double scale):
        """momenta += scale * the derivative of h · ∂ Σ_p Re tr U_p, for fixed weights h. All ranks call it."""
        cdef Plaquettes plaquettes = self.plaquettes
        cdef const Stencil* s = &plaquettes.stencil
        cdef vec* p = writing(momenta, s.targets * MOMENTA)
        cdef const vec* u = reading(links, s.targets * LINKS)
        cdef const vec* h = reading(weights, s.targets * MOMENTA)
        cdef vec* passed = writing(work, s.targets * 4 * PASSED)
        cdef Py_ssize_t k
        plaquettes.link_faces.send(s, u, LINKS, 0)
        self.weight_faces.send(s, h, MOMENTA, 0)
        for k in range(s.interior):
            self.corners(p, passed, u, h, splat(scale), k)
        plaquettes.link_faces.receive()
        self.weight_faces.receive()
        for k in range(s.interior, s.targets):
            self.corners(p, passed, u, h, splat(scale), k)
        plaquettes.deliver(p, passed)
