"""Spinor kernels: the hopping term, the fermion matrix with its CG iteration, and linear algebra.

A spinor field is an aligned array [vector site, 24, lane]. Lanes that hold no site are zero and stay so.
"""

from libc.math cimport NAN, isfinite
from libc.string cimport memset

include "simd.pxi"
include "su3.pxi"
include "spin.pxi"
include "stored_links.pxi"
include "site_matrix.pxi"
include "neighbours.pxi"
include "exchange.pxi"
include "cg_sums.pxi"
include "hopping_sites.pxi"
include "hopping.pxi"
include "bundle.pxi"
include "roofline.pxi"

cdef double SIGNAL_SECONDS = 0.05  # CG leaves the interpreter to other threads, and looks for signals this often


cdef Py_ssize_t vectors_in(object field) except -1:
    cdef Py_ssize_t count = <Py_ssize_t>field.nbytes // sizeof(vec)
    if count % 8:
        raise ValueError("a field has a multiple of 8 vectors")
    return count


def dot(a, b):
    """This rank's share of Re a†b."""
    cdef Py_ssize_t k, count = vectors_in(a)
    cdef const vec* x = reading(a, count)
    cdef const vec* y = reading(b, count)
    cdef Sum total
    cdef vec term
    cdef int i
    clear(&total)
    for k in range(0, count, 8):
        term = splat(0)
        for i in range(8):
            term = term + x[k + i] * y[k + i]
        add_to(&total, term)
    return value_of(&total)


def site_dots(out, a, b):
    """out = Re a†b at each site, as a field with one component."""
    cdef Py_ssize_t k, i, sites = len(a), width = a.shape[1]
    cdef const vec* x = reading(a, sites * width)
    cdef const vec* y = reading(b, sites * width)
    cdef vec* target = writing(out, sites)
    cdef vec term
    for k in range(sites):
        term = splat(0)
        for i in range(k * width, (k + 1) * width):
            term = term + x[i] * y[i]
        target[k] = term


def combine(out, double a, x, double b, y):
    """out = a x + b y. `out` may be x or y."""
    cdef Py_ssize_t i, count = vectors_in(out)
    cdef vec* target = writing(out, count)
    cdef const vec* first = reading(x, count)
    cdef const vec* second = reading(y, count)
    for i in range(count):
        target[i] = splat(a) * first[i] + splat(b) * second[i]


def multiply_sites(out, matrices, source):
    """out = the matrix of each site times `source`. `out` may be `source`."""
    cdef Py_ssize_t sites = len(source), count = sites * SPINOR
    sites_times(writing(out, count), reading(matrices, sites * SITE_MATRIX), reading(source, count), sites)


cdef void half_squares(Sum* totals, vec* terms, const vec* r, Py_ssize_t count) noexcept nogil:
    """This rank's share of r·r, over the upper spins and over the lower ones."""
    cdef vec term
    cdef Py_ssize_t i, k
    memset(totals, 0, 2 * sizeof(Sum))
    for k in range(count // HALF):
        term = splat(0)
        for i in range(k * HALF, (k + 1) * HALF):
            term = term + r[i] * r[i]
        add_or_keep(&totals[k & 1], terms, (k >> 1) * SUMS + 6 + (k & 1), term)


cdef void half_norms(double* norms, vec* terms, const vec* r, Py_ssize_t count) noexcept nogil:
    """The same, added over the lanes."""
    cdef Sum totals[2]
    half_squares(totals, terms, r, count)
    norms[0], norms[1] = value_of(&totals[0]), value_of(&totals[1])


cdef double cg_step(double* alpha, double* beta, const double* sums, const double* w) noexcept nogil:
    """Find α and β from the sums of an iteration. Returns the next r·r, or NaN after a breakdown."""
    cdef const double* rr = sums + 6
    cdef double predicted[2]
    cdef double rwr = w[0] * rr[0] + w[1] * rr[1], a = rwr / (sums[0] + sums[1])
    cdef int i
    for i in range(2):
        predicted[i] = rr[i] - 2 * a * sums[2 + i] + a * a * sums[4 + i]
    if not (isfinite(predicted[0] + predicted[1]) and a > 0):
        return NAN
    alpha[0], beta[0] = a, max(w[0] * predicted[0] + w[1] * predicted[1], 0) / rwr
    return max(predicted[0] + predicted[1], 0)


cdef void cg_update(
    Sum* totals, vec* terms, vec* x, vec* r, vec* p, const vec* q, vec alpha, vec beta, vec upper, vec lower,
    Py_ssize_t count,
) noexcept nogil:
    """x += α p, r -= α q, p = W r + β p, and the `half_squares` of the new r, in one pass. W is `upper` or `lower`."""
    cdef vec term, residual, direction, weight
    cdef Py_ssize_t i, k
    memset(totals, 0, 2 * sizeof(Sum))
    for k in range(count // HALF):
        term = splat(0)
        weight = lower if k & 1 else upper
        for i in range(k * HALF, (k + 1) * HALF):
            direction = p[i]
            residual = r[i] - alpha * q[i]
            x[i] = x[i] + alpha * direction
            r[i] = residual
            p[i] = weight * residual + beta * direction
            term = term + residual * residual
        add_or_keep(&totals[k & 1], terms, (k >> 1) * SUMS + 6 + (k & 1), term)


cdef int look_for_signals(double* looked) except -1 nogil:
    """If the time since it last `looked` is long enough."""
    if now() - looked[0] > SIGNAL_SECONDS:
        with gil:
            PyErr_CheckSignals()
        looked[0] = now()
    return 0


cdef class Matrix:
    """M = A - outer B inner, the even-odd Schur complement, or M = A - outer if `inner` is None.

    A and B are 1 unless `use_site_matrices` is called. After `use_symmetric_form`, M = 1 - C outer B inner.

    `work` has four fields. The first two get B inner of each product with M and with M†, and may be the same one.
    `normal` leaves M source in the third. `add_up()` must replace the eight doubles in `sums` by their sums over the
    ranks; it is None on one rank. With `reproducible`, CG takes its sums from there instead.
    All ranks call every method.
    """

    cdef Hopping outer, inner
    cdef Bundle bundle
    cdef const vec* diagonal
    cdef const vec* inverse
    cdef vec* between[2]  # for M and for M†
    cdef vec* image
    cdef const vec* scaling
    cdef vec* scaled
    cdef vec* product
    cdef double* sums
    cdef ReproducibleSums reproducible
    cdef vec* terms
    cdef Py_ssize_t count
    cdef object add_up, arrays, site_arrays

    def __init__(self, Hopping outer not None, Hopping inner, work, sums, add_up, ReproducibleSums reproducible=None):
        self.outer = outer
        self.inner = inner
        self.arrays = (work, sums)
        self.count = outer.tables.stencil.targets * SPINOR
        if inner is not None:
            self.between[0] = writing(work[0], inner.tables.stencil.targets * SPINOR)
            self.between[1] = writing(work[1], inner.tables.stencil.targets * SPINOR)
        self.image = writing(work[2], self.count)
        self.product = writing(work[3], self.count)
        self.sums = <double*>address(sums, 8 * sizeof(double), sizeof(double), True)
        self.add_up = add_up
        self.reproducible = reproducible
        if reproducible is not None:
            if reproducible.sites * SPINOR != self.count:
                raise ValueError("the sums do not match the sites")
            self.sums, self.terms = reproducible.line, reproducible.terms

    def use_site_matrices(self, diagonal, inverse):
        """Take A and B from these fields, and follow their later changes. Without `inner`, `inverse` is ignored."""
        self.site_arrays = (diagonal, inverse)
        self.diagonal = self.outer.site_matrices(diagonal)
        if self.inner is not None:
            self.inverse = self.inner.site_matrices(inverse)

    def use_bundle(self, bundle):
        """Send the faces of `inner` and `outer` together, as long as B is 1."""
        self.bundle = Bundle(bundle, self.inner, self.outer)

    cdef inline bint is_bundled(self) noexcept nogil:
        return self.bundle is not None and self.inverse == NULL

    def use_symmetric_form(self, scaling, inverse, scaled):
        """Take C and B from these fields. Each product with M leaves C times its result in `scaled`."""
        self.use_site_matrices(None, inverse)
        self.site_arrays = (scaling, inverse, scaled)
        self.scaling = reading(scaling, self.outer.tables.stencil.targets * SITE_MATRIX)
        self.scaled = writing(scaled, self.count)

    cdef int multiply_symmetric(self, Sweep* job) except -1 nogil:
        cdef Sweep first = plain_sweep(self.between[job.dagger], job.source, job.dagger)
        if job.dagger:
            if job.source != self.image:  # only a product with M fills `image`, so `scaled` then belongs to it
                sites_times(self.scaled, self.scaling, job.source, self.count // SPINOR)
            first.source = self.scaled
            job.diagonal = job.source
        else:
            job.after, job.added, job.again = self.scaling, job.source, self.scaled
        first.after = self.inverse
        self.inner.sweep(&first)
        job.source, job.scale = first.out, -1
        return self.outer.sweep(job)

    cdef int multiply(self, Sweep* job) except -1 nogil:
        """Turn a job for H into one for M, and run it."""
        cdef Sweep first
        if self.scaling != NULL:
            return self.multiply_symmetric(job)
        job.diagonal = job.source
        job.before = self.diagonal
        job.scale = -1
        if self.inner is not None:
            first = plain_sweep(self.between[job.dagger], job.source, job.dagger)
            first.after = self.inverse
            job.source = first.out
            if self.is_bundled():
                return self.bundle.sweep(&first, job)
            self.inner.sweep(&first)
        return self.outer.sweep(job)

    cdef int normal_sweeps(self, Sweep* job, vec* q, const vec* p, const vec* r, double shift) except -1 nogil:
        """q = (M†M + shift) p. This rank's share of the sweep's six sums is left in `job`."""
        job[0] = plain_sweep(self.image, p, False)
        self.multiply(job)
        job[0] = plain_sweep(q, self.image, True)
        job.p = p
        job.r = r
        job.shift = shift
        job.terms = self.terms
        return self.multiply(job)

    def apply(self, out, source, bint dagger=False):
        """out = M source, or M† source. The two must not overlap."""
        cdef Sweep job = plain_sweep(writing(out, self.count), reading(source, self.count), dagger)
        self.multiply(&job)

    def normal(self, out, source, double shift):
        """out = (M†M + shift) source. The two must not overlap."""
        cdef const vec* p = reading(source, self.count)
        cdef Sweep job
        self.normal_sweeps(&job, writing(out, self.count), p, p, shift)

    def iterate(self, solution, residual, direction, double shift, spin_weights, double target, Py_ssize_t limit):
        """Advance CG on M†M + shift until r·r <= target, or by `limit` iterations.

        The preconditioner W multiplies the upper and the lower spins by the two `spin_weights`.
        Returns the iterations done and the iterated r·r, which is NaN after a breakdown.

        One global sum an iteration is enough: the next r·r is predicted from r·q and q·q, which fixes β, and
        is summed afresh with the next iteration's products, so that no error builds up.
        """
        cdef vec* x = writing(solution, self.count)
        cdef vec* r = writing(residual, self.count)
        cdef vec* p = writing(direction, self.count)
        cdef double w[2]
        cdef double alpha, beta, reached = NAN, looked = now()
        cdef Py_ssize_t done = 0
        cdef Sum norms[2]
        cdef Sweep job
        cdef int i
        w[0], w[1] = spin_weights
        with nogil:
            half_squares(norms, self.terms, r, self.count)
            while done < limit:
                self.normal_sweeps(&job, self.product, p, r, shift)
                for i in range(SUMS):
                    self.sums[i] = value_of(&job.sums[i] if i < 6 else &norms[i - 6])
                if self.reproducible is not None:
                    self.reproducible.find()
                elif self.add_up is not None:
                    with gil:
                        self.add_up()
                done += 1
                reached = cg_step(&alpha, &beta, self.sums, w)
                if not isfinite(reached):
                    break
                cg_update(
                    norms, self.terms, x, r, p, self.product, splat(alpha), splat(beta), splat(w[0]), splat(w[1]),
                    self.count,
                )
                if reached <= target:
                    break
                look_for_signals(&looked)
        return done, reached


include "overlapped_cg.pxi"
include "batch_cg.pxi"
