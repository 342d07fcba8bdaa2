# A Hermitian matrix at each site that commutes with γ5, as the clover term and its inverse do.
#
# It is two Hermitian 6 x 6 blocks on [spin][colour]. The first acts on u + l and the second on u - l, where u are the
# upper spins and l the lower ones. Each block is stored halved, because going to that basis and back doubles it:
# first the 6 diagonal elements, then the 15 below the diagonal, row by row.

cdef enum:
    CHIRAL_BLOCK = 36  # real vectors
    SITE_MATRIX = 72


cdef inline int below(int row, int column) noexcept nogil:
    """Where the real part of an element below the diagonal is in a block. The imaginary part follows."""
    return 6 + row * (row - 1) + 2 * column


cdef inline cvec plus_column(cvec z, const vec* block, const cvec* v, int row, int column) noexcept nogil:
    if column < row:
        return plus_times(z, pair(block[below(row, column)], block[below(row, column) + 1]), v[column])
    if column > row:
        return plus_times(z, pair(block[below(column, row)], -block[below(column, row) + 1]), v[column])
    return z


cdef inline cvec block_row(const vec* block, const cvec* v, int row) noexcept nogil:
    cdef cvec z = pair(block[row] * v[row].re, block[row] * v[row].im)
    z = plus_column(plus_column(z, block, v, row, 0), block, v, row, 1)
    z = plus_column(plus_column(z, block, v, row, 2), block, v, row, 3)
    return plus_column(plus_column(z, block, v, row, 4), block, v, row, 5)


cdef inline void block_times(cvec* out, const vec* block, const cvec* v, const vec* upcoming) noexcept nogil:
    out[0] = block_row(block, v, 0)
    prefetch_near(upcoming, 12)
    out[1] = block_row(block, v, 1)
    out[2] = block_row(block, v, 2)
    prefetch_near(upcoming + 12, 12)
    out[3] = block_row(block, v, 3)
    out[4] = block_row(block, v, 4)
    prefetch_near(upcoming + 24, 12)
    out[5] = block_row(block, v, 5)


cdef void site_times(vec* out, const vec* matrix, const vec* spinor, const vec* upcoming) noexcept nogil:
    """out = matrix spinor, where `out` may be `spinor`. It prefetches the matrix `upcoming`."""
    cdef const cvec* psi = <const cvec*>spinor
    cdef cvec* result = <cvec*>out
    cdef cvec v[6]
    cdef cvec plus[6]
    cdef cvec minus[6]
    cdef int i
    for i in range(6):
        v[i] = pair(psi[i].re + psi[6 + i].re, psi[i].im + psi[6 + i].im)
    block_times(plus, matrix, v, upcoming)
    for i in range(6):
        v[i] = pair(psi[i].re - psi[6 + i].re, psi[i].im - psi[6 + i].im)
    block_times(minus, matrix + CHIRAL_BLOCK, v, upcoming + CHIRAL_BLOCK)
    for i in range(6):
        result[i].re, result[i].im = plus[i].re + minus[i].re, plus[i].im + minus[i].im
        result[6 + i].re, result[6 + i].im = plus[i].re - minus[i].re, plus[i].im - minus[i].im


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


cdef const vec* site_matrices(object array, Py_ssize_t sites) except? NULL:
    """NULL for None."""
    return NULL if array is None else reading(array, sites * SITE_MATRIX)
