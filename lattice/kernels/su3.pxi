# 3 x 3 matrices, stored row by row as 9 complex vectors, and the 8 components of the algebra.

cdef enum:
    MATRIX = 18  # real vectors in a matrix
    LINKS = 72  # in the four links of a site
    ALGEBRA = 8
    MOMENTA = 32


cdef inline cvec element(const cvec* a, int row, int column, bint dagger) noexcept nogil:
    if dagger:
        return conj(a[3 * column + row])
    return a[3 * row + column]


cdef inline cvec product_element(
    const cvec* a, bint a_dagger, const cvec* b, bint b_dagger, int i, int j
) noexcept nogil:
    cdef cvec z = times(element(a, i, 0, a_dagger), element(b, 0, j, b_dagger))
    z = plus_times(z, element(a, i, 1, a_dagger), element(b, 1, j, b_dagger))
    return plus_times(z, element(a, i, 2, a_dagger), element(b, 2, j, b_dagger))


cdef inline void product_row(
    cvec* c, const cvec* a, bint a_dagger, const cvec* b, bint b_dagger, int i
) noexcept nogil:
    c[3 * i] = product_element(a, a_dagger, b, b_dagger, i, 0)
    c[3 * i + 1] = product_element(a, a_dagger, b, b_dagger, i, 1)
    c[3 * i + 2] = product_element(a, a_dagger, b, b_dagger, i, 2)


cdef inline void third_row(cvec* row, const cvec* u) noexcept nogil:
    """The row that completes the first two rows of u to a matrix of SU(3)."""
    row[0] = conj(minus_times(times(u[1], u[5]), u[2], u[4]))
    row[1] = conj(minus_times(times(u[2], u[3]), u[0], u[5]))
    row[2] = conj(minus_times(times(u[0], u[4]), u[1], u[3]))


cdef inline void multiply(cvec* c, const cvec* a, bint a_dagger, const cvec* b, bint b_dagger) noexcept nogil:
    """c = a b for any matrices, each perhaps daggered. c is neither a nor b."""
    product_row(c, a, a_dagger, b, b_dagger, 0)
    product_row(c, a, a_dagger, b, b_dagger, 1)
    product_row(c, a, a_dagger, b, b_dagger, 2)


cdef inline void compose(cvec* c, const cvec* a, bint a_dagger, const cvec* b, bint b_dagger) noexcept nogil:
    """The same for matrices of SU(3), whose third row comes cheaper."""
    product_row(c, a, a_dagger, b, b_dagger, 0)
    product_row(c, a, a_dagger, b, b_dagger, 1)
    third_row(c + 6, c)


cdef inline void derivative(vec* g, const cvec* q, vec scale) noexcept nogil:
    """g_a = scale * d/dε Re tr[exp(iε λ_a/2) q] = -scale/2 * Im tr(λ_a q)."""
    cdef vec s = scale * splat(-0.5)
    g[0] = s * (q[1].im + q[3].im)
    g[1] = s * (q[1].re - q[3].re)
    g[2] = s * (q[0].im - q[4].im)
    g[3] = s * (q[2].im + q[6].im)
    g[4] = s * (q[2].re - q[6].re)
    g[5] = s * (q[5].im + q[7].im)
    g[6] = s * (q[5].re - q[7].re)
    g[7] = s * splat(0.57735026918962576) * (q[0].im + q[4].im - q[8].im - q[8].im)


cdef inline void add_algebra(vec* p, const vec* g, vec scale) noexcept nogil:
    cdef int a
    for a in range(ALGEBRA):
        p[a] = p[a] + scale * g[a]
