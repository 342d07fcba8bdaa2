# The motion of links on SU(3).

from libc.math cimport sqrt

cdef enum:
    TAYLOR_ORDER = 20  # exact in double precision for eigenvalues up to 1
    MOST_HALVINGS = 60

cdef double INVERSE_FACTORIAL[TAYLOR_ORDER + 1]
INVERSE_FACTORIAL[0] = 1
for order in range(TAYLOR_ORDER):
    INVERSE_FACTORIAL[order + 1] = INVERSE_FACTORIAL[order] / (order + 1)


cdef inline int halve(double* step, double square) noexcept nogil:
    """Halve the step until Q is small for this p², and return how often."""
    cdef int halvings = 0
    while square * step[0] * step[0] > 3 and halvings < MOST_HALVINGS:  # eigenvalues² <= step² p² / 3
        step[0] *= 0.5
        halvings += 1
    return halvings


cdef inline void exponential(cvec* e, const vec* p, double step, bint by_lane) noexcept nogil:
    """e = exp(iQ) for Q = step p_a λ_a / 2, of any size: halve Q until it is small, then square back.

    All lanes are halved as often as the largest needs, or else `by_lane`, so that no site's bits depend on another.
    """
    cdef cvec q[9]
    cdef cvec square[9]
    cdef cvec c0, c1, c2, highest
    cdef int i, n
    cdef real steps[LANES]
    cdef real counts[LANES]
    cdef vec t = splat(0), zero = splat(0)
    cdef double largest = 0, short_step = step
    for i in range(ALGEBRA):
        t = t + p[i] * p[i]
    for i in range(LANES):
        largest = max(largest, lane(t, i))
    cdef int halvings = halve(&short_step, largest)
    cdef vec s = splat(0.5 * short_step), squarings = splat(halvings)
    if rarely(halvings and by_lane):
        for i in range(LANES):
            short_step = step
            counts[i] = halve(&short_step, lane(t, i))
            steps[i] = 0.5 * short_step
        s, squarings = load_loose(steps), load_loose(counts)
    cdef vec eighth = s * splat(0.57735026918962576) * p[7]
    q[0] = pair(eighth + s * p[2], zero)
    q[4] = pair(eighth - s * p[2], zero)
    q[8] = pair(-eighth - eighth, zero)
    q[3] = pair(s * p[0], s * p[1])
    q[6] = pair(s * p[3], s * p[4])
    q[7] = pair(s * p[5], s * p[6])
    q[1] = conj(q[3])
    q[2] = conj(q[6])
    q[5] = conj(q[7])
    product_row(square, q, False, q, False, 0)
    product_row(square, q, False, q, False, 1)
    # Cayley-Hamilton, Q³ = t Q + d, folds the Taylor series into c0 + c1 Q + c2 Q².
    t = t * s * s
    cdef vec d = product_element(square, False, q, False, 0, 0).re - t * q[0].re
    c0 = c1 = c2 = pair(zero, zero)
    for n in range(TAYLOR_ORDER, -1, -1):
        highest = c2
        c2 = c1
        c1 = pair(c0.re + t * highest.re, c0.im + t * highest.im)
        s = splat(-INVERSE_FACTORIAL[n] if n & 2 else INVERSE_FACTORIAL[n])
        if n & 1:
            c0 = pair(d * highest.re, d * highest.im + s)
        else:
            c0 = pair(d * highest.re + s, d * highest.im)
    for i in range(6):
        e[i] = plus_times(times(c1, q[i]), c2, square[i])
    e[0] = pair(e[0].re + c0.re, e[0].im + c0.im)
    e[4] = pair(e[4].re + c0.re, e[4].im + c0.im)
    for n in range(halvings):
        third_row(e + 6, e)
        product_row(square, e, False, e, False, 0)
        product_row(square, e, False, e, False, 1)
        s = squarings - splat(n)
        for i in range(6):
            e[i] = pair(where_positive(s, square[i].re, e[i].re), where_positive(s, square[i].im, e[i].im))


def move(links, momenta, double step, bint by_lane=False):
    """U = exp(i step P) U on every link."""
    cdef Py_ssize_t k, count = 4 * len(links)
    cdef cvec* u = <cvec*>writing(links, count * MATRIX)
    cdef const vec* p = reading(momenta, count * ALGEBRA)
    cdef cvec e[9]
    cdef cvec moved[9]
    cdef int i
    for k in range(count):
        exponential(e, p + k * ALGEBRA, step, by_lane)
        compose(moved, e, False, u + 9 * k, False)
        for i in range(9):
            u[9 * k + i] = pair(moved[i].re, moved[i].im)


cdef inline void normalise(cvec* row) noexcept nogil:
    cdef real factors[LANES]
    cdef vec norm = splat(0)
    cdef int i
    for i in range(3):
        norm = norm + row[i].re * row[i].re + row[i].im * row[i].im
    for i in range(LANES):
        factors[i] = 1 / sqrt(lane(norm, i)) if lane(norm, i) != 0 else 0
    norm = load_loose(factors)
    for i in range(3):
        row[i] = pair(norm * row[i].re, norm * row[i].im)


def reunitarize(links):
    """Make every link a matrix of SU(3), by Gram-Schmidt on its first two rows."""
    cdef Py_ssize_t _, count = 4 * len(links)
    cdef cvec* u = <cvec*>writing(links, count * MATRIX)
    cdef cvec overlap
    cdef int i
    for _ in range(count):
        normalise(u)
        overlap = plus_times(plus_times(times(conj(u[0]), u[3]), conj(u[1]), u[4]), conj(u[2]), u[5])
        for i in range(3):
            u[3 + i] = minus_times(u[3 + i], overlap, u[i])
        normalise(u + 3)
        third_row(u + 6, u)
        u += 9
