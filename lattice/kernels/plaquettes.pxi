# The sum of the plaquettes, and its force.

cdef enum:
    PASSED = 3 * ALGEBRA  # what a site passes on to x + nu: a force on each of its three other links


cdef inline void prefetch_hop(
    const vec* field, int size, int site_size, const Stencil* s, Py_ssize_t k, int slot
) noexcept nogil:
    """Ask for what the site after k will read from a neighbour."""
    if k + 1 < s.targets and s.hops[8 * k + 8 + slot].first >= 0:
        prefetch_far(field + <Py_ssize_t>s.hops[8 * k + 8 + slot].first * site_size, size)


cdef class Plaquettes:
    """Sums over plaquettes, for a stencil from all sites to all sites. All ranks call every method."""

    cdef Stencil stencil
    cdef Exchange link_faces, passed_faces
    cdef object tables

    def __init__(self, stencil, link_faces, passed_faces):
        self.tables = stencil
        read_stencil(&self.stencil, stencil)
        self.link_faces = Exchange(link_faces, LINKS)
        self.passed_faces = Exchange(passed_faces, PASSED)

    cdef inline const cvec* ahead(self, vec* scratch, const vec* u, Py_ssize_t k, int mu, int nu) noexcept:
        """U_nu(x + mu)."""
        return <const cvec*>neighbour(
            scratch, MATRIX, u + nu * MATRIX, LINKS, self.link_faces.incoming, LINKS, nu * MATRIX,
            &self.stencil, self.stencil.hops + 8 * k + 2 * mu,
        )

    def trace_sum(self, links, terms=None):
        """This rank's share of the sum of Re tr U_p. The links need not be unitary.

        Or the sum of each site goes to the aligned array `terms`.
        """
        cdef const Stencil* s = &self.stencil
        cdef const vec* u = reading(links, s.targets * LINKS)
        cdef vec* kept = NULL if terms is None else writing(terms, s.targets)
        cdef const cvec* here
        cdef vec scratch[MATRIX]
        cdef cvec one_way[9]
        cdef cvec other_way[9]
        cdef vec term
        cdef Sum total
        cdef Py_ssize_t k
        cdef int mu, nu, i
        self.link_faces.send(s, u, LINKS, 0)
        self.link_faces.receive()
        clear(&total)
        for k in range(s.targets):
            here = <const cvec*>(u + <Py_ssize_t>s.order[k] * LINKS)
            term = splat(0)
            for nu in range(1, 4):
                for mu in range(nu):
                    multiply(one_way, here + 9 * mu, False, self.ahead(scratch, u, k, mu, nu), False)
                    multiply(other_way, here + 9 * nu, False, self.ahead(scratch, u, k, nu, mu), False)
                    for i in range(9):
                        term = term + (one_way[i].re * other_way[i].re + one_way[i].im * other_way[i].im)
            add_or_keep(&total, kept, k, term)
        return value_of(&total)

    cdef void corners(self, vec* p, vec* passed, const vec* u, vec scale, Py_ssize_t k) noexcept:
        """The forces of the six plaquettes that start at one site, on all four links of each."""
        cdef Py_ssize_t site = self.stencil.order[k]
        cdef const cvec* here = <const cvec*>(u + site * LINKS)
        cdef vec scratch[2 * MATRIX]
        cdef vec g[ALGEBRA]
        cdef cvec far[9]
        cdef cvec near[9]
        cdef cvec staple[9]
        cdef cvec loop[9]
        cdef int mu, nu
        p += site * MOMENTA
        passed += site * 4 * PASSED
        for nu in range(1, 4):
            for mu in range(nu):
                # far = U_nu(x+mu) U_mu(x+nu)† and near = U_nu(x)† U_mu(x) close the plaquette either way round.
                compose(
                    far, self.ahead(scratch, u, k, mu, nu), False, self.ahead(scratch + MATRIX, u, k, nu, mu), True
                )
                compose(staple, far, False, here + 9 * nu, True)
                compose(loop, here + 9 * mu, False, staple, False)
                derivative(g, loop, scale)
                add_algebra(p + mu * ALGEBRA, g, splat(1))
                add_algebra(p + nu * ALGEBRA, g, splat(-1))
                compose(near, here + 9 * nu, True, here + 9 * mu, False)
                compose(loop, far, False, near, False)
                derivative(passed + mu * PASSED + (nu - 1) * ALGEBRA, loop, scale)  # on U_nu(x+mu)
                compose(loop, near, False, far, False)
                derivative(passed + nu * PASSED + mu * ALGEBRA, loop, -scale)  # on U_mu(x+nu)

    cdef void collect(self, vec* p, const vec* passed, Py_ssize_t k) noexcept:
        cdef const Stencil* s = &self.stencil
        cdef vec scratch[PASSED]
        cdef const vec* forces
        cdef const Hop* hop
        cdef int nu, i
        p += <Py_ssize_t>s.order[k] * MOMENTA
        for nu in range(4):
            hop = s.hops + 8 * k + 2 * nu + 1
            forces = neighbour(
                scratch, PASSED, passed + nu * PASSED, 4 * PASSED, self.passed_faces.incoming, PASSED, 0, s, hop
            )
            for i in range(3):
                add_algebra(p + (i + (i >= nu)) * ALGEBRA, forces + i * ALGEBRA, s.live[hop.kind])

    cdef int deliver(self, vec* p, const vec* passed) except -1:
        """Add what every site passes on to the momenta of its neighbours."""
        cdef const Stencil* s = &self.stencil
        cdef Py_ssize_t k
        self.passed_faces.send(s, passed, 4 * PASSED, PASSED)
        for k in range(s.interior):
            self.collect(p, passed, k)
        self.passed_faces.receive()
        for k in range(s.interior, s.targets):
            self.collect(p, passed, k)
        return 0

    def add_force(self, momenta, links, work, double scale):
        """momenta += scale * the derivative of the sum of Re tr U_p. `work` has 96 vectors a site.

        Each plaquette is built once, at its first corner, which passes the forces on its two far links to
        their sites. So only nearest neighbours exchange data, and never across a diagonal.
        """
        cdef const Stencil* s = &self.stencil
        cdef vec* p = writing(momenta, s.targets * MOMENTA)
        cdef const vec* u = reading(links, s.targets * LINKS)
        cdef vec* passed = writing(work, s.targets * 4 * PASSED)
        cdef Py_ssize_t k
        self.link_faces.send(s, u, LINKS, 0)
        for k in range(s.interior):
            self.corners(p, passed, u, splat(scale), k)
        self.link_faces.receive()
        for k in range(s.interior, s.targets):
            self.corners(p, passed, u, splat(scale), k)
        self.deliver(p, passed)
