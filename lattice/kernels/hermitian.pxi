# Hermitian 3 x 3 matrices as 9 real vectors: the diagonal, then re and im of the elements (0, 1), (0, 2) and (1, 2).
# For a matrix, Re q is (q + q†)/2 and Im q is (q - q†)/2i.

cdef enum:
    HERMITIAN = 9


cdef inline cvec upper(const vec* h, int i, int j) noexcept nogil:
    """The element (i, j), for i < j."""
    return pair(h[2 * (i + j) + 1], h[2 * (i + j) + 2])


cdef inline void set_upper(vec* h, int i, int j, cvec z) noexcept nogil:
    h[2 * (i + j) + 1] = z.re
    h[2 * (i + j) + 2] = z.im


cdef inline cvec times_real(cvec z, vec r) noexcept nogil:
    return pair(z.re * r, z.im * r)


cdef inline void add_hermitian(vec* h, const vec* a, vec scale) noexcept nogil:
    cdef int i
    for i in range(HERMITIAN):
        h[i] = h[i] + scale * a[i]


cdef inline void real_part(vec* h, const cvec* q) noexcept nogil:
    """h = 2 Re q."""
    h[0], h[1], h[2] = q[0].re + q[0].re, q[4].re + q[4].re, q[8].re + q[8].re
    set_upper(h, 0, 1, pair(q[1].re + q[3].re, q[1].im - q[3].im))
    set_upper(h, 0, 2, pair(q[2].re + q[6].re, q[2].im - q[6].im))
    set_upper(h, 1, 2, pair(q[5].re + q[7].re, q[5].im - q[7].im))


cdef inline void imaginary_part(vec* h, const cvec* q, vec scale) noexcept nogil:
    """h = scale * Im q."""
    cdef vec half = splat(0.5) * scale
    h[0], h[1], h[2] = scale * q[0].im, scale * q[4].im, scale * q[8].im
    set_upper(h, 0, 1, times_real(pair(q[1].im + q[3].im, q[3].re - q[1].re), half))
    set_upper(h, 0, 2, times_real(pair(q[2].im + q[6].im, q[6].re - q[2].re), half))
    set_upper(h, 1, 2, times_real(pair(q[5].im + q[7].im, q[7].re - q[5].re), half))


cdef void loop_at_start(vec* h, const cvec* out, const cvec* back, vec scale) noexcept nogil:
    """h = scale * Im(out back†), the loop of two paths with the same ends."""
    cdef cvec q[9]
    multiply(q, out, False, back, True)
    imaginary_part(h, q, scale)


cdef void loop_at_end(vec* h, const cvec* out, const cvec* back, vec scale) noexcept nogil:
    """h = scale * Im(back† out), the same loop from the far end of the paths."""
    cdef cvec q[9]
    multiply(q, back, True, out, False)
    imaginary_part(h, q, scale)


cdef inline void row_times_hermitian(cvec* c, const cvec* u, bint dagger, const vec* h, int i) noexcept nogil:
    """Row i of c = u h, where u is perhaps daggered."""
    cdef cvec x = element(u, i, 0, dagger), y = element(u, i, 1, dagger), z = element(u, i, 2, dagger)
    c[3 * i] = plus_times(plus_times(times_real(x, h[0]), y, conj(upper(h, 0, 1))), z, conj(upper(h, 0, 2)))
    c[3 * i + 1] = plus_times(plus_times(times_real(y, h[1]), x, upper(h, 0, 1)), z, conj(upper(h, 1, 2)))
    c[3 * i + 2] = plus_times(plus_times(times_real(z, h[2]), x, upper(h, 0, 2)), y, upper(h, 1, 2))


cdef inline void conjugate_by(vec* out, const cvec* u, bint dagger, const vec* h) noexcept nogil:
    """out = u h u† for a unitary u. That keeps the trace, so two rows of u h suffice. out is not h."""
    cdef cvec t[6]
    row_times_hermitian(t, u, dagger, h, 0)
    cdef vec first = product_element(t, False, u, not dagger, 0, 0).re
    set_upper(out, 0, 1, product_element(t, False, u, not dagger, 0, 1))
    set_upper(out, 0, 2, product_element(t, False, u, not dagger, 0, 2))
    row_times_hermitian(t, u, dagger, h, 1)
    cdef vec second = product_element(t, False, u, not dagger, 1, 1).re
    set_upper(out, 1, 2, product_element(t, False, u, not dagger, 1, 2))
    out[0], out[1], out[2] = first, second, h[0] + h[1] + h[2] - first - second


cdef void to_start(vec* out, const cvec* link, const vec* h) noexcept nogil:
    """Parallel transport from the end of a link: out = U h U†."""
    conjugate_by(out, link, False, h)


cdef void to_end(vec* out, const cvec* link, const vec* h) noexcept nogil:
    """Parallel transport from the start of a link: out = U† h U."""
    conjugate_by(out, link, True, h)


cdef inline cvec commutator_term(const vec* a, const vec* b, int i, int j) noexcept nogil:
    """What the diagonals of a and b give to the element (i, j) of [a, b]."""
    cdef cvec x = upper(a, i, j), y = upper(b, i, j)
    cdef vec along_a = a[i] - a[j], along_b = b[i] - b[j]
    return pair(along_a * y.re - along_b * x.re, along_a * y.im - along_b * x.im)


cdef void subtract_commutator(vec* h, const vec* a, const vec* b) noexcept nogil:
    """h -= i [a, b]."""
    cdef cvec a01 = upper(a, 0, 1), a02 = upper(a, 0, 2), a12 = upper(a, 1, 2)
    cdef cvec b01 = upper(b, 0, 1), b02 = upper(b, 0, 2), b12 = upper(b, 1, 2)
    cdef cvec z01 = minus_times(plus_times(commutator_term(a, b, 0, 1), a02, conj(b12)), b02, conj(a12))
    cdef cvec z02 = minus_times(plus_times(commutator_term(a, b, 0, 2), a01, b12), b01, a12)
    cdef cvec z12 = minus_times(plus_times(commutator_term(a, b, 1, 2), conj(a01), b02), conj(b01), a02)
    cdef vec m01 = times(a01, conj(b01)).im, m02 = times(a02, conj(b02)).im, m12 = times(a12, conj(b12)).im
    h[0] = h[0] + splat(2) * (m01 + m02)
    h[1] = h[1] + splat(2) * (m12 - m01)
    h[2] = h[2] - splat(2) * (m02 + m12)
    set_upper(h, 0, 1, pair(h[3] + z01.im, h[4] - z01.re))
    set_upper(h, 0, 2, pair(h[5] + z02.im, h[6] - z02.re))
    set_upper(h, 1, 2, pair(h[7] + z12.im, h[8] - z12.re))


cdef inline void to_algebra(vec* g, const vec* h, vec scale) noexcept nogil:
    """g_a = scale * tr(h λ_a/2)."""
    g[0], g[1] = scale * h[3], -scale * h[4]
    g[2] = scale * splat(0.5) * (h[0] - h[1])
    g[3], g[4] = scale * h[5], -scale * h[6]
    g[5], g[6] = scale * h[7], -scale * h[8]
    g[7] = scale * splat(0.28867513459481288) * (h[0] + h[1] - h[2] - h[2])


cdef inline void add_to_algebra(vec* p, const vec* h, vec scale) noexcept nogil:
    """p_a += scale * tr(h λ_a/2)."""
    cdef vec g[ALGEBRA]
    to_algebra(g, h, splat(1))
    add_algebra(p, g, scale)
