# A Hermitian matrix at each site that commutes with γ5, as the clover term and its inverse do.
#
# It is two Hermitian 6 x 6 blocks on [spin][colour]. The first acts on u + l and the second on u - l, where u are the
# upper spins and l the lower ones. Each block is stored halved, because going to that basis and back doubles it:
# first the 6 diagonal elements, then the 15 below the diagonal, row by row.

cdef enum:
    CHIRAL_BLOCK = 36  # real vectors
    SITE_MATRIX = 72
    SHARED_MATRIX = 18  # for a batch, which stores the lanes of one source only


cdef inline int below(int row, int column) noexcept nogil:
    """Where the real part of an element below the diagonal is in a block. The imaginary part follows."""
    return 6 + row * (row - 1) + 2 * column


cdef inline cvec plus_column(cvec z, const real* block, bint shared, const cvec* v, int row, int column) noexcept nogil:
    if column < row:
        return plus_times(z, complex_at(block, below(row, column), shared), v[column])
    if column > row:
        return plus_times(z, conj(complex_at(block, below(column, row), shared)), v[column])
    return z


cdef inline cvec block_row(const real* block, bint shared, const cvec* v, int row) noexcept nogil:
    cdef cvec z = pair(real_at(block, row, shared) * v[row].re, real_at(block, row, shared) * v[row].im)
    z = plus_column(plus_column(z, block, shared, v, row, 0), block, shared, v, row, 1)
    z = plus_column(plus_column(z, block, shared, v, row, 2), block, shared, v, row, 3)
    return plus_column(plus_column(z, block, shared, v, row, 4), block, shared, v, row, 5)


cdef inline void block_times(cvec* out, const vec* block, bint shared, const cvec* v, const vec* upcoming) noexcept nogil:
    cdef int third = (SHARED_MATRIX if shared else SITE_MATRIX) // 6
    out[0] = block_row(<const real*>block, shared, v, 0)
    prefetch_near(upcoming, third)
    out[1] = block_row(<const real*>block, shared, v, 1)
    out[2] = block_row(<const real*>block, shared, v, 2)
    prefetch_near(upcoming + third, third)
    out[3] = block_row(<const real*>block, shared, v, 3)
    out[4] = block_row(<const real*>block, shared, v, 4)
    prefetch_near(upcoming + 2 * third, third)
    out[5] = block_row(<const real*>block, shared, v, 5)


cdef inline void both_blocks(
    cvec* out, const vec* matrix, bint shared, const cvec* psi, const vec* upcoming
) noexcept nogil:
    cdef cvec v[6]
    cdef cvec plus[6]
    cdef cvec minus[6]
    cdef int i, block = (SHARED_MATRIX if shared else SITE_MATRIX) // 2
    for i in range(6):
        v[i] = pair(psi[i].re + psi[6 + i].re, psi[i].im + psi[6 + i].im)
    block_times(plus, matrix, shared, v, upcoming)
    for i in range(6):
        v[i] = pair(psi[i].re - psi[6 + i].re, psi[i].im - psi[6 + i].im)
    block_times(minus, matrix + block, shared, v, upcoming + block)
    for i in range(6):
        out[i].re, out[i].im = plus[i].re + minus[i].re, plus[i].im + minus[i].im
        out[6 + i].re, out[6 + i].im = plus[i].re - minus[i].re, plus[i].im - minus[i].im


cdef void site_times(vec* out, const vec* matrix, const vec* spinor, const vec* upcoming) noexcept nogil:
    """out = matrix spinor, where `out` may be `spinor`. It prefetches the matrix `upcoming`."""
    both_blocks(<cvec*>out, matrix, False, <const cvec*>spinor, upcoming)


cdef void shared_site_times(vec* out, const vec* matrix, const vec* spinor, const vec* upcoming) noexcept nogil:
    """The same for the spinors of a batch."""
    both_blocks(<cvec*>out, matrix, True, <const cvec*>spinor, upcoming)


cdef void sites_times(vec* out, const vec* matrices, const vec* spinors, Py_ssize_t sites) noexcept nogil:
    cdef Py_ssize_t k
    cdef const vec* a
    for k in range(sites):
        a = matrices + k * SITE_MATRIX
        site_times(out + k * SPINOR, a, spinors + k * SPINOR, a + SITE_MATRIX * (k + 1 < sites))


cdef void scale_and_add(vec* y, vec* z, const vec* matrices, const vec* x, Py_ssize_t sites) noexcept nogil:
    """y = matrices y + x, and then z = matrices y, while each matrix is in the cache."""
    cdef Py_ssize_t k, i
    cdef const vec* a
    for k in range(sites):
        a = matrices + k * SITE_MATRIX
        site_times(y + k * SPINOR, a, y + k * SPINOR, a + SITE_MATRIX * (k + 1 < sites))
        for i in range(k * SPINOR, (k + 1) * SPINOR):
            y[i] = y[i] + x[i]
        site_times(z + k * SPINOR, a, y + k * SPINOR, a)
