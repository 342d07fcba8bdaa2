# CG across nodes, arranged so that its one sum travels while M† is applied (after Chronopoulos and Gear).
#
# A = M†M + shift acts on z = W r and not on p, and s = A p follows from s = A z + β s. For the new p = z + β p,
#     p·A p = |M z|² + shift z·z + 2β z·s + β² p·s,
# with the old p and s on the right. So all sums are known as soon as M z is. z takes the place of r meanwhile.

cdef enum:  # places in the line of sums, after z·z over the upper spins and over the lower ones
    ZS = 2
    PS = 3
    ZAZ = 4

# Rounding lets s drift from A p, which costs up to 20% more iterations next to a zero mode. So every so often CG
# waits for β, and applies A to p itself.
cdef Py_ssize_t REFRESH_EVERY = 16
# The sums show only after one more product that r·r has reached the target. So close to it, CG waits for r·r.
cdef double CLOSE = 2


cdef void weigh_halves(vec* field, double upper, double lower, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i, k
    for k in range(count // HALF):
        for i in range(k * HALF, (k + 1) * HALF):
            field[i] = splat(lower if k & 1 else upper) * field[i]


cdef double square(const vec* field, Py_ssize_t count) noexcept nogil:
    cdef double halves[2]
    half_norms(halves, NULL, field, count)
    return halves[0] + halves[1]


cdef void overlapped_update(
    double* sums, vec* x, vec* z, vec* p, vec* s, const vec* v, const vec* q, double shift, double alpha, double beta,
    const double* weights, Py_ssize_t count,
) noexcept nogil:
    """p = v + β p, s = q + shift v + β s, x += α p, z -= α W s, and the sums of the new fields. v may be z or p."""
    cdef Sum totals[4]
    cdef vec zz, zs, ps, step, direction, product, residual, a = splat(alpha), b = splat(beta), c = splat(shift)
    cdef Py_ssize_t i, k
    memset(totals, 0, sizeof(totals))
    for k in range(count // HALF):
        zz = zs = ps = splat(0)
        step = splat(alpha * weights[k & 1])
        for i in range(k * HALF, (k + 1) * HALF):
            direction = v[i] + b * p[i]
            product = q[i] + c * v[i] + b * s[i]
            residual = z[i] - step * product
            x[i] = x[i] + a * direction
            p[i], s[i], z[i] = direction, product, residual
            zz = zz + residual * residual
            zs = zs + residual * product
            ps = ps + direction * product
        add_to(&totals[k & 1], zz)
        add_to(&totals[ZS], zs)
        add_to(&totals[PS], ps)
    for i in range(4):
        sums[i] = value_of(&totals[i])


cdef class OverlappedCG:
    """`Matrix.iterate` for ranks on several nodes, with one more field of `work`.

    `begin()` must start to add up the matrix's `sums`, and return the request, which `wait([request])` completes.
    """

    cdef Matrix matrix
    cdef vec* product  # s
    cdef object work, begin, wait, request

    def __init__(self, Matrix matrix not None, work, begin, wait):
        self.matrix, self.work, self.begin, self.wait = matrix, work, begin, wait
        self.product = writing(work, matrix.count)

    cdef void let_sweeps_test(self, object test) noexcept:
        self.matrix.outer.faces.test_sum = test
        if self.matrix.inner is not None:
            self.matrix.inner.faces.test_sum = test

    cdef int add_up_during(self, Sweep* job) except -1 nogil:
        """Multiply, and meanwhile add the matrix's `sums` over the ranks."""
        cdef double* sums = self.matrix.sums
        cdef int i
        if self.matrix.is_bundled() and self.matrix.bundle.own_sums != NULL:
            memcpy(self.matrix.bundle.own_sums, sums, SUMS * sizeof(double))
            self.matrix.multiply(job)
            for i in range(SUMS):
                sums[i] += self.matrix.bundle.other_sums[i]
            return 0
        with gil:
            self.request = self.begin()
            self.let_sweeps_test(self.request.Test)
        self.matrix.multiply(job)
        with gil:
            self.let_sweeps_test(None)
            self.wait([self.request])
        return 0

    def iterate(self, solution, residual, direction, double shift, spin_weights, double target, Py_ssize_t limit):
        cdef Py_ssize_t done = 0, count = self.matrix.count
        cdef vec* x = writing(solution, count)
        cdef vec* z = writing(residual, count)
        cdef vec* p = writing(direction, count)
        cdef const vec* v = p  # what A acts on
        cdef double* sums = self.matrix.sums
        cdef double own[SUMS]
        cdef double w[2]
        cdef double alpha, beta, rwr = 0, rr = NAN, last_rr, expected = NAN, vv, looked = now()
        cdef bint refresh
        cdef Sweep job
        if limit <= 0:
            return 0, NAN
        w[0], w[1] = spin_weights
        with nogil:
            memset(self.product, 0, count * sizeof(vec))
            memset(own, 0, sizeof(own))
            weigh_halves(z, w[0], w[1], count)
            half_norms(own, NULL, z, count)
            while True:
                refresh = done > 0 and done % REFRESH_EVERY == 0
                if refresh or done == limit or expected <= CLOSE * target:
                    memcpy(sums, own, sizeof(own))
                    with gil:
                        self.matrix.add_up()
                        if done == limit or residual_square(sums, w) <= target:
                            break
                        if refresh:
                            combine(direction, 1, residual, weighted_square(sums, w) / rwr, direction)
                            v = p
                vv = own[0] + own[1] if v == z or shift == 0 else square(p, count)
                job = plain_sweep(self.matrix.image, v, False)
                self.matrix.multiply(&job)
                own[ZAZ] = square(self.matrix.image, count) + shift * vv
                memcpy(sums, own, sizeof(own))
                job = plain_sweep(self.matrix.product, self.matrix.image, True)
                self.add_up_during(&job)
                last_rr, rr = rr, residual_square(sums, w)
                if v == z and rr <= target:
                    break
                beta = weighted_square(sums, w) / rwr if v == z else 0
                rwr = weighted_square(sums, w)
                alpha = rwr / (sums[ZAZ] + 2 * beta * sums[ZS] + beta * beta * sums[PS])
                done += 1
                if not (isfinite(alpha) and alpha > 0):
                    sums[0] = NAN
                    break
                overlapped_update(own, x, z, p, self.product, v, self.matrix.product, shift, alpha, beta, w, count)
                v = z
                expected = rr * rr / last_rr if rr < last_rr else rr
                look_for_signals(&looked)
        rr = residual_square(sums, w)
        if isfinite(rr):
            combine(direction, 1, residual, weighted_square(sums, w) / rwr, direction)
        weigh_halves(z, 1 / w[0], 1 / w[1], count)
        return done, rr if isfinite(rr) else NAN


cdef inline double residual_square(const double* zz, const double* w) noexcept nogil:
    """r·r"""
    return zz[0] / (w[0] * w[0]) + zz[1] / (w[1] * w[1])


cdef inline double weighted_square(const double* zz, const double* w) noexcept nogil:
    """r·W r"""
    return zz[0] / w[0] + zz[1] / w[1]
