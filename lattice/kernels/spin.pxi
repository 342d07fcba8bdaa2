# The projectors 1 + s γ in the Dirac basis, γ_k = σ_2 ⊗ σ_k and γ_4 = diag(1, 1, -1, -1).
#
# A spinor is 12 complex vectors [spin][colour], with upper spins u and lower spins l. With T = iσ_k,
# (1 + s γ_k) ψ = (h, s T h) for the half spinor h = u - s T l, and (1 ± γ_4) ψ is twice u or l.

cdef enum:
    SPINOR = 24  # real vectors in a spinor
    HALF = 12


cdef inline cvec plus_turned(cvec z, cvec a, int turns) noexcept nogil:
    """z + i^turns a."""
    if turns & 3 == 0:
        return pair(z.re + a.re, z.im + a.im)
    if turns & 3 == 1:
        return pair(z.re - a.im, z.im + a.re)
    if turns & 3 == 2:
        return pair(z.re - a.re, z.im - a.im)
    return pair(z.re + a.im, z.im - a.re)


cdef inline cvec plus_scaled(cvec z, vec weight, cvec a, int turns) noexcept nogil:
    """z + weight i^turns a."""
    return plus_turned(z, pair(weight * a.re, weight * a.im), turns)


cdef inline int partner(int mu, int spin) noexcept nogil:
    """The column of the entry of T in row `spin`."""
    return spin if mu == 2 else 1 - spin


cdef inline int turns_of(int mu, int spin, int sign) noexcept nogil:
    """That entry times the sign, as a power of i."""
    cdef int turns = 1 if mu == 0 else 2 * spin + mu - 1
    return turns if sign > 0 else turns + 2


cdef inline cvec projected(const cvec* psi, int mu, int sign, int spin, int colour) noexcept nogil:
    if mu == 3:
        return psi[3 * spin + colour + (0 if sign > 0 else 6)]
    return plus_turned(psi[3 * spin + colour], psi[6 + 3 * partner(mu, spin) + colour], turns_of(mu, spin, -sign))


cdef inline void project(cvec* h, const cvec* psi, int mu, int sign) noexcept nogil:
    h[0] = projected(psi, mu, sign, 0, 0)
    h[1] = projected(psi, mu, sign, 0, 1)
    h[2] = projected(psi, mu, sign, 0, 2)
    h[3] = projected(psi, mu, sign, 1, 0)
    h[4] = projected(psi, mu, sign, 1, 1)
    h[5] = projected(psi, mu, sign, 1, 2)


cdef void project_any(cvec* h, const cvec* psi, int mu, int sign) noexcept nogil:
    """`project` for a direction and sign that are only known at run time."""
    if mu == 3:
        project(h, psi, 3, sign)
    elif sign > 0:
        if mu == 0:
            project(h, psi, 0, 1)
        elif mu == 1:
            project(h, psi, 1, 1)
        else:
            project(h, psi, 2, 1)
    elif mu == 0:
        project(h, psi, 0, -1)
    elif mu == 1:
        project(h, psi, 1, -1)
    else:
        project(h, psi, 2, -1)


cdef inline void add_expanded(cvec* psi, vec weight, cvec h, int mu, int sign, int spin, int colour) noexcept nogil:
    """Add one component of a half spinor to the spinor that it stands for. Time's factor 2 is in `weight`."""
    cdef int i = 3 * spin + colour + (6 if mu == 3 and sign < 0 else 0)
    psi[i] = plus_scaled(psi[i], weight, h, 0)
    if mu < 3:
        i = 6 + 3 * partner(mu, spin) + colour
        psi[i] = plus_scaled(psi[i], weight, h, turns_of(mu, partner(mu, spin), sign))


cdef inline cvec row_times(const cvec* row, const cvec* v) noexcept nogil:
    return plus_times(plus_times(times(row[0], v[0]), row[1], v[1]), row[2], v[2])
