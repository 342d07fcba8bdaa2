# The densities of the energy and of the topological charge.


def strength_squares(terms, strength):
    """For each site, with the traceless part of F: tr B², tr E² and tr(F_xy F_zt - F_xz F_yt + F_xt F_yz)."""
    cdef Py_ssize_t _, count = len(strength)
    cdef vec* out = writing(terms, 3 * count)
    cdef const vec* f = reading(strength, count * TENSOR)
    cdef int[3] spatial_planes = [0, 1, 3]  # the dual of plane n is plane 5 - n
    cdef vec b[ALGEBRA]
    cdef vec e[ALGEBRA]
    cdef vec spatial, temporal, dual
    cdef int n, a
    for _ in range(count):
        spatial = temporal = dual = splat(0)
        for n in range(3):
            to_algebra(b, f + spatial_planes[n] * HERMITIAN, splat(-1 if n == 1 else 1))
            to_algebra(e, f + (5 - spatial_planes[n]) * HERMITIAN, splat(1))
            for a in range(ALGEBRA):
                spatial = spatial + b[a] * b[a]
                temporal = temporal + e[a] * e[a]
                dual = dual + b[a] * e[a]
        out[0], out[1], out[2] = spatial + spatial, temporal + temporal, dual + dual
        out += 3
        f += TENSOR
