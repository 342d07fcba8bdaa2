# The sum of the rectangles, and its force together with that of the plaquettes.
#
# A rectangle is the lower staple of its middle link, closed by the upper one. It is built once, at that link, and its
# force reaches its own six links by parallel transport.
#
# The planes are taken in three rounds, which needs a third of the memory: xy with zt, xz with yt, and xt with yz. In
# round n = 1, 2, 3 the direction mu shares a plane with nu = mu xor n. What belongs to U_mu then travels along nu, and
# stands at the place nu in its array. A round touches only a part of each site's data, which the processor cannot
# foresee, so each step asks for what the next site will need.

cdef enum:
    ROWS = 12  # real vectors in the first two rows of a matrix


cdef inline int far_link(int along, int link) noexcept nogil:
    """Where a site keeps the force that it passes on to U_link(x + along)."""
    return along * PASSED + (link - (link > along)) * ALGEBRA


cdef inline void two_rows(cvec* c, const cvec* a, bint a_dagger, const cvec* b) noexcept nogil:
    product_row(c, a, a_dagger, b, False, 0)
    product_row(c, a, a_dagger, b, False, 1)


cdef class Rectangles:
    """Sums over rectangles of links in SU(3). All ranks call every method."""

    cdef Plaquettes plaquettes
    cdef Exchange staple_faces, loop_faces
    cdef const Stencil* stencil
    # The arguments of the present call.
    cdef const vec* u
    cdef vec* p
    cdef vec* terms
    cdef double plaquette_scale, rectangle_scale
    # The parts of its work array.
    cdef vec* staples  # two rows of each lower staple, at the site below
    cdef vec* loops  # Im of each rectangle, from the start of its middle link
    cdef vec* squares  # Im of the two plaquettes
    cdef vec* passed

    def __init__(self, Plaquettes plaquettes, staple_faces, loop_faces):
        self.plaquettes = plaquettes
        self.stencil = &plaquettes.stencil
        self.staple_faces = Exchange(staple_faces, ROWS)
        self.loop_faces = Exchange(loop_faces, HERMITIAN)

    cdef const cvec* ahead(self, vec* scratch, Py_ssize_t k, int mu, int nu) noexcept:
        prefetch_hop(self.u + nu * MATRIX, MATRIX, LINKS, self.stencil, k, 2 * mu)
        prefetch_far(self.u + (<Py_ssize_t>self.stencil.order[k] + 1) * LINKS + nu * MATRIX, MATRIX)
        return self.plaquettes.ahead(scratch, self.u, k, mu, nu)

    cdef void lower_staples(self, int n, Py_ssize_t k) noexcept:
        cdef Py_ssize_t site = self.stencil.order[k]
        cdef const cvec* here = <const cvec*>(self.u + site * LINKS)
        cdef cvec* staples = <cvec*>(self.staples + site * 4 * ROWS)
        cdef vec scratch[MATRIX]
        cdef cvec near[9]
        cdef int mu, nu
        for mu in range(3):
            nu = mu ^ n
            if mu < nu:
                prefetch_far(<vec*>staples + (4 + mu) * ROWS, ROWS)
                prefetch_far(<vec*>staples + (4 + nu) * ROWS, ROWS)
                compose(near, here + 9 * nu, True, here + 9 * mu, False)
                two_rows(staples + 6 * nu, near, False, self.ahead(scratch, k, mu, nu))
                two_rows(staples + 6 * mu, near, True, self.ahead(scratch, k, nu, mu))

    cdef void close(self, const cvec* above, int mu, int nu, Py_ssize_t k) noexcept:
        """The rectangle whose middle link is U_mu(x), from the upper staple along nu."""
        cdef const Stencil* s = self.stencil
        cdef Py_ssize_t site = s.order[k]
        cdef cvec below[9]
        cdef vec loop[HERMITIAN]
        cdef vec term = splat(0)
        cdef int i
        cdef const cvec* rows = <const cvec*>neighbour(
            <vec*>below, ROWS, self.staples + nu * ROWS, 4 * ROWS, self.staple_faces.incoming, ROWS, 0,
            s, s.hops + 8 * k + 2 * nu + 1,
        )
        prefetch_hop(self.staples + nu * ROWS, ROWS, 4 * ROWS, s, k, 2 * nu + 1)
        for i in range(6):
            below[i] = pair(rows[i].re, rows[i].im)
        third_row(below + 6, below)
        if self.terms != NULL:
            for i in range(9):
                term = term + (below[i].re * above[i].re + below[i].im * above[i].im)
            self.terms[site] = self.terms[site] + term
        else:
            prefetch_far(self.loops + (4 * site + 4 + nu) * HERMITIAN, HERMITIAN)
            prefetch_far(self.passed + (site + 1) * 4 * PASSED + far_link(mu, nu), ALGEBRA)
            loop_at_start(self.loops + (4 * site + nu) * HERMITIAN, below, above, splat(self.rectangle_scale))
            loop_at_end(loop, below, above, splat(self.rectangle_scale))
            to_algebra(self.passed + site * 4 * PASSED + far_link(mu, nu), loop, splat(-1))

    cdef void upper_staples(self, int n, Py_ssize_t k) noexcept:
        cdef Py_ssize_t site = self.stencil.order[k]
        cdef const cvec* here = <const cvec*>(self.u + site * LINKS)
        cdef vec scratch[2 * MATRIX]
        cdef cvec far[9]
        cdef cvec staple[9]
        cdef int mu, nu
        for mu in range(3):
            nu = mu ^ n
            if mu < nu:
                compose(far, self.ahead(scratch, k, mu, nu), False, self.ahead(scratch + MATRIX, k, nu, mu), True)
                compose(staple, here + 9 * mu, False, far, False)
                self.close(staple, nu, mu, k)
                compose(staple, here + 9 * nu, False, far, True)
                self.close(staple, mu, nu, k)
                if self.terms == NULL:
                    loop_at_start(
                        self.squares + (2 * site + (mu > 0)) * HERMITIAN,
                        here + 9 * mu, staple, splat(self.plaquette_scale),
                    )

    cdef void spread(self, int n, Py_ssize_t k) noexcept:
        """The forces on the four links of a plaquette: its own, and those of the four rectangles that cover it.

        Each rectangle has three of these links. `close` has done its share for one more, the link after the middle one.
        """
        cdef const Stencil* s = self.stencil
        cdef Py_ssize_t site = s.order[k]
        cdef const cvec* here = <const cvec*>(self.u + site * LINKS)
        cdef const vec* loops = self.loops + site * 4 * HERMITIAN
        cdef const vec* square
        cdef const vec* beyond
        cdef vec scratch[HERMITIAN]
        cdef vec force[HERMITIAN]
        cdef vec carried[4][HERMITIAN]
        cdef vec sign, live = s.live[s.hops[8 * k].kind]
        cdef int mu, nu, i
        for nu in range(4):
            beyond = neighbour(
                scratch, HERMITIAN, self.loops + nu * HERMITIAN, 4 * HERMITIAN, self.loop_faces.incoming, HERMITIAN, 0,
                s, s.hops + 8 * k + 2 * nu,
            )
            prefetch_hop(self.loops + nu * HERMITIAN, HERMITIAN, 4 * HERMITIAN, s, k, 2 * nu)
            prefetch_far(<const vec*>(here + 9 * nu) + LINKS, MATRIX)
            to_start(carried[nu], here + 9 * nu, beyond)
        for mu in range(4):
            nu = mu ^ n
            square = self.squares + (2 * site + (mu > 0 and nu > 0)) * HERMITIAN
            prefetch_far(self.passed + (site + 1) * 4 * PASSED + far_link(mu, nu), ALGEBRA)
            prefetch_far(self.p + (site + 1) * MOMENTA + mu * ALGEBRA, ALGEBRA)
            prefetch_far(loops + (4 + mu) * HERMITIAN, HERMITIAN)
            sign = splat(1 if mu < nu else -1)
            for i in range(HERMITIAN):
                force[i] = sign * square[i] - loops[mu * HERMITIAN + i] + carried[nu][i]
            to_end(scratch, here + 9 * mu, force)
            add_to_algebra(self.passed + site * 4 * PASSED + far_link(mu, nu), scratch, splat(-1))
            add_hermitian(force, carried[mu], splat(-1))
            add_to_algebra(self.p + site * MOMENTA + mu * ALGEBRA, force, -live)

    cdef int sweep(self, links, work) except -1:
        """Add to `terms`, or if that is NULL to `p` and `passed`."""
        cdef const Stencil* s = self.stencil
        cdef Py_ssize_t k
        cdef int n
        self.u = reading(links, s.targets * LINKS)
        self.passed = writing(work, s.targets * (4 * PASSED + 4 * ROWS + 6 * HERMITIAN))
        self.staples = self.passed + s.targets * 4 * PASSED
        self.loops = self.staples + s.targets * 4 * ROWS
        self.squares = self.loops + s.targets * 4 * HERMITIAN
        self.plaquettes.link_faces.send(s, self.u, LINKS, 0)
        for n in range(1, 4):
            for k in range(s.interior):
                self.lower_staples(n, k)
            if n == 1:
                self.plaquettes.link_faces.receive()
            for k in range(s.interior, s.targets):
                self.lower_staples(n, k)
            self.staple_faces.send(s, self.staples, 4 * ROWS, ROWS)
            for k in range(s.interior):
                self.upper_staples(n, k)
            self.staple_faces.receive()
            for k in range(s.interior, s.targets):
                self.upper_staples(n, k)
            if self.terms == NULL:
                self.loop_faces.send(s, self.loops, 4 * HERMITIAN, HERMITIAN)
                for k in range(s.interior):
                    self.spread(n, k)
                self.loop_faces.receive()
                for k in range(s.interior, s.targets):
                    self.spread(n, k)
        return 0

    def add_traces(self, terms, links, work):
        """terms += Re tr of the twelve rectangles of each site. `work` has 198 vectors a site."""
        self.terms = writing(terms, self.stencil.targets)
        self.sweep(links, work)

    def add_force(self, momenta, links, work, double plaquette_scale, double rectangle_scale):
        """momenta += the derivative of the sums of Re tr U over plaquettes and rectangles, each times its scale."""
        self.p, self.terms = writing(momenta, self.stencil.targets * MOMENTA), NULL
        self.plaquette_scale, self.rectangle_scale = plaquette_scale, rectangle_scale
        self.sweep(links, work)
        self.plaquettes.deliver(self.p, self.passed)
