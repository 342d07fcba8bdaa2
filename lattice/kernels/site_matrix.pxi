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


cdef inline cvec plus_element(cvec z, const real* block, bint shared, cvec v, int row, int column) noexcept nogil:
    if column < row:
        return plus_times(z, complex_at(block, below(row, column), shared), v)
    if column > row:
        return plus_times(z, conj(complex_at(block, below(column, row), shared)), v)
    return pair(z.re + real_at(block, row, shared) * v.re, z.im + real_at(block, row, shared) * v.im)


cdef inline void add_column(
    cvec* z, const vec* stored, bint shared, const cvec* psi, int turns, int column
) noexcept nogil:
    cdef const real* block = <const real*>reread(stored)
    cdef cvec v = plus_turned(psi[column], psi[6 + column], turns)
    z[0] = plus_element(z[0], block, shared, v, 0, column)
    z[1] = plus_element(z[1], block, shared, v, 1, column)
    z[2] = plus_element(z[2], block, shared, v, 2, column)
    z[3] = plus_element(z[3], block, shared, v, 3, column)
    z[4] = plus_element(z[4], block, shared, v, 4, column)
    z[5] = plus_element(z[5], block, shared, v, 5, column)


cdef inline void block_times(cvec* z, const vec* block, bint shared, const vec* spinor, int turns) noexcept nogil:
    """z = block (u + i^turns l). Column by column, the twelve sums stay in registers and wait for no other."""
    cdef const cvec* psi = <const cvec*>reread(spinor)
    cdef int i
    for i in range(6):
        z[i] = pair(splat(-0.0), splat(-0.0))  # the compiler may drop an addition of -0, but not one of 0
    add_column(z, block, shared, psi, turns, 0)
    add_column(z, block, shared, psi, turns, 1)
    add_column(z, block, shared, psi, turns, 2)
    add_column(z, block, shared, psi, turns, 3)
    add_column(z, block, shared, psi, turns, 4)
    add_column(z, block, shared, psi, turns, 5)


cdef inline void both_blocks(cvec* out, const vec* matrix, bint shared, const vec* spinor) noexcept nogil:
    cdef cvec plus[6]
    cdef cvec minus[6]
    cdef int i
    block_times(plus, matrix, shared, spinor, 0)
    block_times(minus, matrix + (SHARED_MATRIX if shared else SITE_MATRIX) // 2, shared, spinor, 2)
    for i in range(6):
        out[i].re, out[i].im = plus[i].re + minus[i].re, plus[i].im + minus[i].im
        out[6 + i].re, out[6 + i].im = plus[i].re - minus[i].re, plus[i].im - minus[i].im


cdef void site_times(vec* out, const vec* matrix, const vec* spinor) noexcept nogil:
    """out = matrix spinor, where `out` may be `spinor`."""
    both_blocks(<cvec*>out, matrix, False, spinor)


cdef void shared_site_times(vec* out, const vec* matrix, const vec* spinor) noexcept nogil:
    """The same for the spinors of a batch."""
    both_blocks(<cvec*>out, matrix, True, spinor)


cdef void sites_times(vec* out, const vec* matrices, const vec* spinors, Py_ssize_t sites) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(sites):
        site_times(out + k * SPINOR, matrices + k * SITE_MATRIX, spinors + k * SPINOR)
