# The clover field strength F = Im Q, and the force of the sum of tr(W F).
#
# A plane has mu < nu, and the plaquette at x has the links a = U_mu(x), b = U_nu(x+mu), c = U_mu(x+nu), d = U_nu(x).
# F and W list the planes by mu: xy, xz, xt, yz, yt, zt. What travels along nu lists them by nu: xy, xz, yz, xt, yt, zt.
# So the at most three planes that cross a face are always adjacent, and a halo holds a window of three.

cdef enum:
    PLANES = 6
    WINDOW = 3
    TENSOR = PLANES * HERMITIAN
    STAPLES = PLANES * MATRIX

# The first plane of the window of each direction.
cdef int[4] WINDOW_BY_MU = [0, 3, 3, 3]
cdef int[4] WINDOW_BY_NU = [0, 0, 1, 3]


cdef inline int by_mu(int mu, int nu) noexcept nogil:
    return mu * (5 - mu) // 2 + nu - 1


cdef inline int by_nu(int mu, int nu) noexcept nogil:
    return nu * (nu - 1) // 2 + mu


cdef int send_planes(Exchange faces, const Stencil* s, const vec* field, const int* windows) except -1:
    """Pack and post, for each face, the window of its direction."""
    cdef int size = faces.width // WINDOW
    cdef const Chunk* chunk
    cdef Py_ssize_t c
    for c in range(s.chunks):
        chunk = s.chunk + c
        if faces.sides[chunk.slot & 1]:
            faces.pack(s, c, field + (<Py_ssize_t>chunk.site * PLANES + windows[chunk.slot >> 1]) * size, faces.width)
    return faces.post()


cdef inline const vec* plane_of_neighbour(
    vec* scratch, int size, const vec* field, int plane,
    const real* halo, const int* windows, const Stencil* s, Py_ssize_t k, int slot,
) noexcept nogil:
    prefetch_hop(field + plane * size, size, PLANES * size, s, k, slot)
    return neighbour(
        scratch, size, field + plane * size, PLANES * size,
        halo, WINDOW * size, (plane - windows[slot >> 1]) * size, s, s.hops + 8 * k + slot,
    )


cdef class FieldStrength:
    """F, for links that need not be unitary. All ranks call `compute`.

    With D the upper staple of a minus the lower one, the two leaves at x that contain a sum to Im(a D†). The two at
    x + mu that contain it sum to Im(D† a). So lower staples travel along nu, and then pairs of leaves along mu.
    """

    cdef Plaquettes plaquettes
    cdef Exchange staple_faces, leaf_faces

    def __init__(self, Plaquettes plaquettes, staple_faces, leaf_faces):
        self.plaquettes = plaquettes
        self.staple_faces = Exchange(staple_faces, WINDOW * MATRIX)
        self.leaf_faces = Exchange(leaf_faces, WINDOW * HERMITIAN)

    cdef void lower_staples(self, vec* staples, const vec* u, Py_ssize_t k) noexcept:
        """d† a b, for the site x + nu."""
        cdef Py_ssize_t site = self.plaquettes.stencil.order[k]
        cdef const cvec* here = <const cvec*>(u + site * LINKS)
        cdef vec scratch[MATRIX]
        cdef cvec near[9]
        cdef int mu, nu
        for nu in range(1, 4):
            for mu in range(nu):
                prefetch_hop(u + nu * MATRIX, MATRIX, LINKS, &self.plaquettes.stencil, k, 2 * mu)
                multiply(near, here + 9 * nu, True, here + 9 * mu, False)
                multiply(
                    <cvec*>(staples + site * STAPLES + by_nu(mu, nu) * MATRIX),
                    near, False, self.plaquettes.ahead(scratch, u, k, mu, nu), False,
                )

    cdef void leaves(self, vec* f, vec* passed, const vec* staples, const vec* u, Py_ssize_t k) noexcept:
        cdef const Stencil* s = &self.plaquettes.stencil
        cdef Py_ssize_t site = s.order[k], place
        cdef const cvec* here = <const cvec*>(u + site * LINKS)
        cdef const cvec* lower
        cdef vec scratch[MATRIX]
        cdef cvec corner[9]
        cdef cvec both[9]
        cdef int mu, nu, i
        for nu in range(1, 4):
            for mu in range(nu):
                prefetch_hop(u + nu * MATRIX, MATRIX, LINKS, s, k, 2 * mu)
                prefetch_hop(u + mu * MATRIX, MATRIX, LINKS, s, k, 2 * nu)
                multiply(corner, here + 9 * nu, False, self.plaquettes.ahead(scratch, u, k, nu, mu), False)
                multiply(both, corner, False, self.plaquettes.ahead(scratch, u, k, mu, nu), True)
                lower = <const cvec*>plane_of_neighbour(
                    scratch, MATRIX, staples, by_nu(mu, nu), self.staple_faces.incoming, WINDOW_BY_NU, s, k, 2 * nu + 1
                )
                for i in range(9):
                    both[i] = pair(both[i].re - lower[i].re, both[i].im - lower[i].im)
                place = site * TENSOR + by_mu(mu, nu) * HERMITIAN
                loop_at_start(f + place, here + 9 * mu, both, splat(0.25))
                loop_at_end(passed + place, here + 9 * mu, both, splat(0.25))

    cdef void collect(self, vec* f, const vec* passed, Py_ssize_t k) noexcept:
        cdef const Stencil* s = &self.plaquettes.stencil
        cdef vec scratch[HERMITIAN]
        cdef const vec* leaves
        cdef int mu, plane
        f += <Py_ssize_t>s.order[k] * TENSOR
        for plane in range(PLANES):
            mu = (plane >= 3) + (plane >= 5)
            leaves = plane_of_neighbour(
                scratch, HERMITIAN, passed, plane, self.leaf_faces.incoming, WINDOW_BY_MU, s, k, 2 * mu + 1
            )
            add_hermitian(f + plane * HERMITIAN, leaves, s.live[s.hops[8 * k].kind])

    def compute(self, out, links, work):
        """out = F. `work` has 162 vectors a site."""
        cdef const Stencil* s = &self.plaquettes.stencil
        cdef vec* f = writing(out, s.targets * TENSOR)
        cdef const vec* u = reading(links, s.targets * LINKS)
        cdef vec* staples = writing(work, s.targets * (STAPLES + TENSOR))
        cdef vec* passed = staples + s.targets * STAPLES
        cdef Py_ssize_t k
        self.plaquettes.link_faces.send(s, u, LINKS, 0)
        for k in range(s.interior):
            self.lower_staples(staples, u, k)
        self.plaquettes.link_faces.receive()
        for k in range(s.interior, s.targets):
            self.lower_staples(staples, u, k)
        send_planes(self.staple_faces, s, staples, WINDOW_BY_NU)
        for k in range(s.interior):
            self.leaves(f, passed, staples, u, k)
        self.staple_faces.receive()
        for k in range(s.interior, s.targets):
            self.leaves(f, passed, staples, u, k)
        send_planes(self.leaf_faces, s, passed, WINDOW_BY_MU)
        for k in range(s.interior):
            self.collect(f, passed, k)
        self.leaf_faces.receive()
        for k in range(s.interior, s.targets):
            self.collect(f, passed, k)


cdef class FieldStrengthForce:
    """The derivative of the sum of tr(W F), for links in SU(3). All ranks call `add_force`.

    Carry W from the corners x, x+mu, x+mu+nu and x+nu of the plaquette P = a b c† d† to x, along nothing, a, d c and d,
    and call the results w0 to w3. The plaquette adds Im tr(P w)/4 to the sum, where w is the sum of the four. Seen
    from x, the force on b is Re(P w)/4. The force on the next link, going backwards round the plaquette, differs from
    it by i [Im P, w_n]/4 for the corner n between them. The links c and d take the opposite sign.
    """

    cdef Plaquettes plaquettes
    cdef Exchange weight_faces, carried_faces
    cdef double plaquette_scale

    def __init__(self, Plaquettes plaquettes, weight_faces, carried_faces):
        self.plaquettes = plaquettes
        self.weight_faces = Exchange(weight_faces, TENSOR)
        self.carried_faces = Exchange(carried_faces, WINDOW * HERMITIAN)

    cdef const vec* weight_ahead(self, vec* scratch, const vec* w, int plane, Py_ssize_t k, int mu) noexcept:
        cdef const Stencil* s = &self.plaquettes.stencil
        prefetch_hop(w + plane * HERMITIAN, HERMITIAN, TENSOR, s, k, 2 * mu)
        return neighbour(
            scratch, HERMITIAN, w + plane * HERMITIAN, TENSOR, self.weight_faces.incoming, TENSOR, plane * HERMITIAN,
            s, s.hops + 8 * k + 2 * mu,
        )

    cdef void carry(self, vec* carried, const vec* w, const vec* u, Py_ssize_t k) noexcept:
        """w1 of each plane. The site x - nu makes its w2 from that."""
        cdef Py_ssize_t site = self.plaquettes.stencil.order[k]
        cdef vec scratch[HERMITIAN]
        cdef int mu, nu
        for mu in range(3):
            for nu in range(mu + 1, 4):
                to_start(
                    carried + site * TENSOR + by_nu(mu, nu) * HERMITIAN,
                    <const cvec*>(u + site * LINKS + mu * MATRIX), self.weight_ahead(scratch, w, by_mu(mu, nu), k, mu),
                )

    cdef void corners(self, vec* p, vec* passed, const vec* carried, const vec* w, const vec* u, Py_ssize_t k) noexcept:
        cdef const Stencil* s = &self.plaquettes.stencil
        cdef Py_ssize_t site = s.order[k]
        cdef const cvec* here = <const cvec*>(u + site * LINKS)
        cdef const vec* w0
        cdef const vec* w1
        cdef const vec* beyond
        cdef vec scratch[MATRIX]
        cdef vec w3[HERMITIAN]
        cdef vec total[HERMITIAN]
        cdef vec sine[HERMITIAN]
        cdef vec force[HERMITIAN]
        cdef vec moved[HERMITIAN]
        cdef cvec one_way[9]
        cdef cvec other_way[9]
        cdef cvec loop[9]
        cdef vec scale = splat(0.125)  # `force` is 2 Re(P w), and `sine` is 2 Im P
        cdef int mu, nu, i
        p += site * MOMENTA
        passed += site * 4 * PASSED
        for nu in range(1, 4):
            for mu in range(nu):
                w0 = w + site * TENSOR + by_mu(mu, nu) * HERMITIAN
                w1 = carried + site * TENSOR + by_nu(mu, nu) * HERMITIAN
                beyond = plane_of_neighbour(
                    scratch, HERMITIAN, carried, by_nu(mu, nu), self.carried_faces.incoming, WINDOW_BY_NU, s, k, 2 * nu
                )
                to_start(total, here + 9 * nu, beyond)
                to_start(w3, here + 9 * nu, self.weight_ahead(scratch, w, by_mu(mu, nu), k, nu))
                for i in range(HERMITIAN):
                    total[i] = total[i] + w0[i] + w1[i] + w3[i]

                prefetch_hop(u + nu * MATRIX, MATRIX, LINKS, s, k, 2 * mu)
                prefetch_hop(u + mu * MATRIX, MATRIX, LINKS, s, k, 2 * nu)
                compose(one_way, here + 9 * mu, False, self.plaquettes.ahead(scratch, u, k, mu, nu), False)
                compose(other_way, here + 9 * nu, False, self.plaquettes.ahead(scratch, u, k, nu, mu), False)
                compose(loop, one_way, False, other_way, True)
                imaginary_part(sine, loop, splat(2))
                for i in range(3):
                    row_times_hermitian(one_way, loop, False, total, i)
                real_part(force, one_way)
                add_hermitian(force, sine, splat(-4 * self.plaquette_scale))

                to_end(moved, here + 9 * mu, force)
                to_algebra(passed + mu * PASSED + (nu - 1) * ALGEBRA, moved, scale)  # on b
                subtract_commutator(force, sine, w1)
                add_to_algebra(p + mu * ALGEBRA, force, scale)  # on a
                subtract_commutator(force, sine, w0)
                add_to_algebra(p + nu * ALGEBRA, force, -scale)  # on d
                subtract_commutator(force, sine, w3)
                to_end(moved, here + 9 * nu, force)
                to_algebra(passed + nu * PASSED + mu * ALGEBRA, moved, -scale)  # on c

    def add_force(self, momenta, links, weights, work, double plaquette_scale):
        """momenta += the derivative, and that of plaquette_scale * Σ Re tr P. `work` has 150 vectors a site."""
        self.plaquette_scale = plaquette_scale
        cdef const Stencil* s = &self.plaquettes.stencil
        cdef vec* p = writing(momenta, s.targets * MOMENTA)
        cdef const vec* u = reading(links, s.targets * LINKS)
        cdef const vec* w = reading(weights, s.targets * TENSOR)
        cdef vec* passed = writing(work, s.targets * (4 * PASSED + TENSOR))
        cdef vec* carried = passed + s.targets * 4 * PASSED
        cdef Py_ssize_t k
        self.weight_faces.send(s, w, TENSOR, 0)
        for k in range(s.interior):
            self.carry(carried, w, u, k)
        self.weight_faces.receive()
        self.plaquettes.link_faces.send(s, u, LINKS, 0)
        for k in range(s.interior, s.targets):
            self.carry(carried, w, u, k)
        self.plaquettes.link_faces.receive()
        send_planes(self.carried_faces, s, carried, WINDOW_BY_NU)
        for k in range(s.interior):
            self.corners(p, passed, carried, w, u, k)
        self.carried_faces.receive()
        for k in range(s.interior, s.targets):
            self.corners(p, passed, carried, w, u, k)
        self.plaquettes.deliver(p, passed)
