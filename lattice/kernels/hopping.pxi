# A sweep of the hopping term: its halos, and the order of its sites while they travel.
#
# A hop is late if it reads a face that comes through MPI, and so is a site with such a hop. While messages travel, a
# sweep does all other sites. If those are few, it divides the late sites too, and does their early hops meanwhile.

ctypedef enum Stage:  # which hops of a site to do
    WHOLE
    EARLY
    LATE

# While MPI has work under way, the sites are done in pieces, with a call of MPI after each.
cdef enum:
    ALL_SLOTS = 255
    MOST_TESTS = 32
    SITES_BETWEEN_TESTS = 128


cdef class Hopping:
    """One block of the hopping term. Every method exchanges halos, so all ranks must call it."""

    cdef Tables tables
    cdef Exchange faces, link_faces
    cdef readonly object halo
    cdef bint divided
    cdef Py_ssize_t untested  # sites done since the last call of MPI
    cdef object arrays, links

    def __init__(self, stencil, links, weights, faces, link_faces):
        self.arrays = (stencil, weights)
        read_stencil(&self.tables.stencil, stencil)
        self.use_links(links)
        self.tables.weights = reading(weights, 2 * self.tables.stencil.kinds)
        self.tables.late = <unsigned char*>address(faces.late, self.tables.stencil.targets, 1, False)
        self.tables.early_hops = <Hop*>address(faces.early_hops, stencil.hops.nbytes, sizeof(int), False)
        self.halo, self.divided = faces, faces.divided
        self.faces = Exchange(faces, HALF)
        self.link_faces = Exchange(link_faces, MATRIX)

    cdef void pack(self, const vec* source, int dagger, int slots) noexcept nogil:
        """Fill the outgoing faces of the slots whose bits are set."""
        cdef cvec h[6]
        cdef Py_ssize_t c
        cdef const Stencil* s = &self.tables.stencil
        cdef int slot
        for c in range(s.chunks):
            slot = s.chunk[c].slot
            if slots >> slot & 1:
                project_any(
                    h, <const cvec*>(source + <Py_ssize_t>s.chunk[c].site * SPINOR), slot >> 1,
                    sign_of(slot, dagger),
                )
                self.faces.pack(s, c, <vec*>h, HALF)
        self.tables.halo = self.faces.buffers[self.faces.number & 1]

    cdef int send(self, const vec* source, int dagger) except -1 nogil:
        self.pack(source, dagger, ALL_SLOTS)
        return self.faces.post()

    cdef int in_pieces(self, Sweep* job, Stage stage, Py_ssize_t begin, Py_ssize_t end) except -1 nogil:
        cdef Py_ssize_t piece = max(self.tables.stencil.targets // MOST_TESTS, SITES_BETWEEN_TESTS // LANES), stop
        while begin < end:
            stop = end
            if self.faces.test_faces is not None or self.faces.test_sum is not None:
                if self.untested == piece:
                    self.untested = 0
                    self.faces.is_under_way()
                stop = min(begin + piece - self.untested, end)
                self.untested += stop - begin
            if stage == WHOLE:
                hop_range(job, &self.tables, begin, stop)
            elif stage == EARLY:
                early_range(job, &self.tables, begin, stop)
            else:
                late_range(job, &self.tables, begin, stop)
            begin = stop
        return 0

    cdef int on_interior(self, Sweep* job) except -1 nogil:
        self.untested = 0
        return self.in_pieces(job, WHOLE, 0, self.tables.stencil.interior)

    cdef int on_surface(self, Sweep* job, bint late, Stage stage) except -1 nogil:
        """Do one stage of the late sites, or of the other sites with a hop from another rank."""
        cdef Py_ssize_t k, begin = self.tables.stencil.interior, end = self.tables.stencil.targets
        if self.faces.start is None:
            return self.in_pieces(job, stage, end if late else begin, end)
        for k in range(begin, end + 1):
            if k == end or (self.tables.late[k] != 0) != late:
                self.in_pieces(job, stage, begin, k)
                begin = k + 1
        return 0

    cdef int sweep(self, Sweep* job) except -1 nogil:
        self.send(job.source, job.dagger)
        self.on_interior(job)
        self.faces.receive_on_node()
        self.on_surface(job, False, WHOLE)
        if self.divided:
            self.on_surface(job, True, EARLY)
        self.faces.receive_messages()
        return self.on_surface(job, True, LATE if self.divided else WHOLE)

    def use_links(self, links):
        """Keep the links in this array from now on. Its size gives their form."""
        cdef Form form = form_of(links)
        self.tables.links = <real*>writing(links, self.tables.stencil.targets * 8 * link_size(form) // LANES)
        self.tables.form, self.links = form, links

    cdef const vec* site_matrices(self, object array) except? NULL:
        """Those of the targets, or NULL for None."""
        cdef Py_ssize_t size = SHARED_MATRIX if self.tables.form == SHARED else SITE_MATRIX
        return NULL if array is None else reading(array, self.tables.stencil.targets * size)

    def load(self, target_links, source_links):
        """Copy the gauge field, given on the target and on the source sites, into the order of use."""
        cdef const Stencil* s = &self.tables.stencil
        cdef const vec* here = reading(target_links, s.targets * LINKS)
        cdef const vec* there = reading(source_links, s.sources * LINKS)
        cdef vec scratch[MATRIX]
        cdef const cvec* u
        cdef real* stored = self.tables.links
        cdef Form form = self.tables.form
        cdef Py_ssize_t k
        cdef int mu
        self.link_faces.send(s, there, LINKS, MATRIX)
        self.link_faces.receive()
        for k in range(s.targets):
            for mu in range(4):
                u = <const cvec*>(here + <Py_ssize_t>s.order[k] * LINKS + mu * MATRIX)
                store_link(stored, u, False, form)
                stored += link_size(form)
                u = <const cvec*>neighbour(
                    scratch, MATRIX, there + mu * MATRIX, LINKS,
                    self.link_faces.incoming, MATRIX, 0, s, s.hops + 8 * k + 2 * mu + 1,
                )
                store_link(stored, u, True, form)
                stored += link_size(form)

    def apply(self, out, source, bint dagger=False, after=None):
        """out = H source or H† source, times the site matrices `after`. `out` and `source` must not overlap."""
        cdef Sweep job = plain_sweep(
            writing(out, self.tables.stencil.targets * SPINOR),
            reading(source, self.tables.stencil.sources * SPINOR),
            dagger,
        )
        job.after = self.site_matrices(after)
        self.sweep(&job)

    def add_force(self, momenta, left, source, bint dagger, double scale):
        """momenta += scale * the derivative of Re left† H source, or H†, by the links of its forward hops."""
        cdef const Stencil* s = &self.tables.stencil
        cdef vec* p = writing(momenta, s.targets * MOMENTA)
        cdef const vec* y = reading(left, s.targets * SPINOR)
        cdef Sweep job = plain_sweep(NULL, reading(source, s.sources * SPINOR), dagger)
        job.scale = scale
        if sizeof(real) == 4:
            raise TypeError("forces need double precision")
        self.send(job.source, dagger)
        force_sites(p, y, &job, &self.tables, 0, s.interior)
        self.faces.receive()
        force_sites(p, y, &job, &self.tables, s.interior, s.targets)
