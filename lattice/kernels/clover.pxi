# The clover term A = 1 - i c Σ_{μ<ν} γ_μ γ_ν F_μν with c = κ c_sw, as a site matrix; its inverse; and its derivative.
#
# With B = (F_yz, -F_xz, F_xy) and E = (F_xt, F_yt, F_zt), its two blocks are 1 + c Σ_k σ_k ⊗ (B_k ± E_k).
# Each site is on its own, so nothing here communicates. Lanes that hold no site get the unit matrix, and no weight.


cdef inline int magnetic_plane(int k) noexcept nogil:
    return HERMITIAN * (3 if k == 0 else 2 - k)


cdef inline int electric_plane(int k) noexcept nogil:
    return HERMITIAN * (2 if k == 0 else 3 + k)


cdef inline void set_below(vec* block, int row, int column, vec re, vec im) noexcept nogil:
    block[below(row, column)], block[below(row, column) + 1] = re, im


cdef inline void set_colour_pair(vec* block, const vec* x, const vec* y, const vec* z, int i, int j) noexcept nogil:
    """The elements of a block that come from the element i < j of X, Y and Z."""
    cdef int re = 1 + 2 * (i + j), im = re + 1
    set_below(block, j, i, z[re], -z[im])
    set_below(block, 3 + j, 3 + i, -z[re], z[im])
    set_below(block, 3 + i, j, x[re] - y[im], x[im] + y[re])
    set_below(block, 3 + j, i, x[re] + y[im], y[re] - x[im])


cdef inline void build_block(vec* block, const vec* f, vec magnetic, vec electric) noexcept nogil:
    """block = 1/2 + σ_x X + σ_y Y + σ_z Z, for (X, Y, Z) = magnetic B + electric E."""
    cdef vec x[HERMITIAN]
    cdef vec y[HERMITIAN]
    cdef vec z[HERMITIAN]
    cdef int i
    for i in range(HERMITIAN):
        x[i] = electric * f[electric_plane(0) + i] + magnetic * f[magnetic_plane(0) + i]
        y[i] = electric * f[electric_plane(1) + i] - magnetic * f[magnetic_plane(1) + i]
        z[i] = electric * f[electric_plane(2) + i] + magnetic * f[magnetic_plane(2) + i]
    for i in range(3):
        block[i], block[3 + i] = splat(0.5) + z[i], splat(0.5) - z[i]
        set_below(block, 3 + i, i, x[i], y[i])
    set_colour_pair(block, x, y, z, 0, 1)
    set_colour_pair(block, x, y, z, 0, 2)
    set_colour_pair(block, x, y, z, 1, 2)


def build_clover(out, field_strength, double coefficient):
    """out = A, for c = `coefficient`."""
    cdef Py_ssize_t k, sites = len(out)
    cdef vec* a = writing(out, sites * SITE_MATRIX)
    cdef const vec* f = reading(field_strength, sites * TENSOR)
    cdef vec c = splat(0.5 * coefficient)
    for k in range(sites):
        build_block(a + k * SITE_MATRIX, f + k * TENSOR, c, c)
        build_block(a + k * SITE_MATRIX + CHIRAL_BLOCK, f + k * TENSOR, c, -c)


cdef inline cvec off_diagonal(const vec* block, int row, int column) noexcept nogil:
    if column < row:
        return pair(block[below(row, column)], block[below(row, column) + 1])
    return pair(block[below(column, row)], -block[below(column, row) + 1])


cdef inline void eliminate_in_row(vec* block, const cvec* column, vec reciprocal, int k, int i) noexcept nogil:
    cdef int j
    cdef cvec z, scaled
    if i == k:
        return
    scaled = pair(reciprocal * column[i].re, reciprocal * column[i].im)
    block[i] = block[i] - scaled.re * column[i].re - scaled.im * column[i].im
    for j in range(i):
        if j != k:
            z = minus_times(off_diagonal(block, i, j), scaled, conj(column[j]))
            set_below(block, i, j, z.re, z.im)
    if k < i:
        set_below(block, i, k, scaled.re, scaled.im)
    else:
        set_below(block, k, i, scaled.re, -scaled.im)


cdef inline void eliminate(vec* block, vec* summary, int k) noexcept nogil:
    """One step of Gauss-Jordan elimination that keeps the block Hermitian. All six turn it into minus its inverse."""
    cdef cvec column[6]
    cdef vec pivot = block[k] + block[k], reciprocal = splat(1) / block[k]
    cdef int i
    summary[0] = summary[0] * pivot
    summary[1] = where_positive(summary[1] - pivot, pivot, summary[1])
    for i in range(6):
        if i != k:
            column[i] = off_diagonal(block, i, k)
    eliminate_in_row(block, column, reciprocal, k, 0)
    eliminate_in_row(block, column, reciprocal, k, 1)
    eliminate_in_row(block, column, reciprocal, k, 2)
    eliminate_in_row(block, column, reciprocal, k, 3)
    eliminate_in_row(block, column, reciprocal, k, 4)
    eliminate_in_row(block, column, reciprocal, k, 5)
    block[k] = -reciprocal


cdef void invert_block(vec* out, const vec* source, vec* summary) noexcept nogil:
    cdef vec block[CHIRAL_BLOCK]
    cdef int i
    for i in range(CHIRAL_BLOCK):
        block[i] = source[i]
    eliminate(block, summary, 0)
    eliminate(block, summary, 1)
    eliminate(block, summary, 2)
    eliminate(block, summary, 3)
    eliminate(block, summary, 4)
    eliminate(block, summary, 5)
    for i in range(CHIRAL_BLOCK):
        out[i] = splat(-0.25) * block[i]


def invert_sites(out, summary, matrices):
    """out = the inverse at each site. The two components of `summary` get the determinant and the lowest pivot, or 1.

    There is no pivoting, so a site's results are accurate only if its lowest pivot is well above 0.
    """
    cdef Py_ssize_t k, sites = len(out)
    cdef vec* inverse = writing(out, sites * SITE_MATRIX)
    cdef vec* found = writing(summary, sites * 2)
    cdef const vec* a = reading(matrices, sites * SITE_MATRIX)
    for k in range(sites):
        found[2 * k] = found[2 * k + 1] = splat(1)
        invert_block(inverse + k * SITE_MATRIX, a + k * SITE_MATRIX, found + 2 * k)
        invert_block(inverse + k * SITE_MATRIX + CHIRAL_BLOCK, a + k * SITE_MATRIX + CHIRAL_BLOCK, found + 2 * k)


cdef inline void trace_colour_pair(vec* x, vec* y, vec* z, const vec* block, int i, int j) noexcept nogil:
    cdef int re = 1 + 2 * (i + j), im = re + 1
    cdef cvec beneath = off_diagonal(block, 3 + i, j), above = off_diagonal(block, i, 3 + j)
    cdef cvec first = off_diagonal(block, i, j), second = off_diagonal(block, 3 + i, 3 + j)
    x[re], x[im] = beneath.re + above.re, beneath.im + above.im
    y[re], y[im] = beneath.im - above.im, above.re - beneath.re
    z[re], z[im] = first.re - second.re, first.im - second.im


cdef void add_block_weights(vec* w, const vec* block, vec magnetic, vec electric) noexcept nogil:
    """Add the W for which Σ tr(W δF) = tr[block Σ_k σ_k ⊗ (magnetic δB_k + electric δE_k)]."""
    cdef vec x[HERMITIAN]
    cdef vec y[HERMITIAN]
    cdef vec z[HERMITIAN]
    cdef int i
    cdef cvec mixed
    for i in range(3):
        mixed = off_diagonal(block, 3 + i, i)
        x[i], y[i], z[i] = mixed.re + mixed.re, mixed.im + mixed.im, block[i] - block[3 + i]
    trace_colour_pair(x, y, z, block, 0, 1)
    trace_colour_pair(x, y, z, block, 0, 2)
    trace_colour_pair(x, y, z, block, 1, 2)
    for i in range(HERMITIAN):
        w[magnetic_plane(0) + i] = w[magnetic_plane(0) + i] + magnetic * x[i]
        w[magnetic_plane(1) + i] = w[magnetic_plane(1) + i] - magnetic * y[i]
        w[magnetic_plane(2) + i] = w[magnetic_plane(2) + i] + magnetic * z[i]
        w[electric_plane(0) + i] = w[electric_plane(0) + i] + electric * x[i]
        w[electric_plane(1) + i] = w[electric_plane(1) + i] + electric * y[i]
        w[electric_plane(2) + i] = w[electric_plane(2) + i] + electric * z[i]


def add_trace_weights(weights, matrices, double scale):
    """Add the W for which Σ tr(W δF) = scale * tr(G δA) at c = 1, where G are the site `matrices`."""
    cdef Py_ssize_t k, sites = len(weights)
    cdef vec* w = writing(weights, sites * TENSOR)
    cdef const vec* g = reading(matrices, sites * SITE_MATRIX)
    cdef vec c = splat(2 * scale)
    for k in range(sites):
        add_block_weights(w + k * TENSOR, g + k * SITE_MATRIX, c, c)
        add_block_weights(w + k * TENSOR, g + k * SITE_MATRIX + CHIRAL_BLOCK, c, -c)


cdef inline void outer_row(vec* block, const cvec* a, const cvec* b, int i) noexcept nogil:
    cdef int j
    cdef cvec z
    block[i] = splat(2) * (a[i].re * b[i].re + a[i].im * b[i].im)
    for j in range(i):
        z = plus_times(times(a[i], conj(b[j])), b[i], conj(a[j]))
        set_below(block, i, j, z.re, z.im)


cdef void chiral_outer(vec* block, const cvec* left, const cvec* right, vec sign) noexcept nogil:
    """block = a b† + b a†, where a and b are u + sign l of the two spinors."""
    cdef cvec a[6]
    cdef cvec b[6]
    cdef int i
    for i in range(6):
        a[i] = pair(left[i].re + sign * left[6 + i].re, left[i].im + sign * left[6 + i].im)
        b[i] = pair(right[i].re + sign * right[6 + i].re, right[i].im + sign * right[6 + i].im)
    outer_row(block, a, b, 0)
    outer_row(block, a, b, 1)
    outer_row(block, a, b, 2)
    outer_row(block, a, b, 3)
    outer_row(block, a, b, 4)
    outer_row(block, a, b, 5)


def add_spinor_weights(weights, left, right, double scale):
    """Add the W for which Σ tr(W δF) = scale * Re left† δA right at c = 1."""
    cdef Py_ssize_t k, sites = len(weights)
    cdef vec* w = writing(weights, sites * TENSOR)
    cdef const cvec* a = <const cvec*>reading(left, sites * SPINOR)
    cdef const cvec* b = <const cvec*>reading(right, sites * SPINOR)
    cdef vec block[CHIRAL_BLOCK]
    cdef vec c = splat(0.25 * scale)
    for k in range(sites):
        chiral_outer(block, a + 12 * k, b + 12 * k, splat(1))
        add_block_weights(w + k * TENSOR, block, c, c)
        chiral_outer(block, a + 12 * k, b + 12 * k, splat(-1))
        add_block_weights(w + k * TENSOR, block, c, -c)
