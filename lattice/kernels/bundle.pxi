# Two sweeps in a row that share one message per neighbour. lattice/simd/bundle.py explains why they can.

ctypedef struct Copy:
    void* faces[2]  # by phase
    void* message
    size_t size


cdef int read_copies(Copy* copies, list pairs) except -1:
    for i, (faces, message) in enumerate(pairs):
        copies[i].size = len(message)
        copies[i].message = address(message, len(message), 1, True)
        for phase in range(2):
            copies[i].faces[phase] = address(faces[phase], len(message), 1, True)
    return len(pairs)


cdef class Bundle:
    cdef Hopping inner, outer
    cdef object bundle, start, test, wait
    cdef Copy leaving[16]
    cdef Copy arriving[16]
    cdef int leaving_count, arriving_count, slots
    cdef double* own_sums  # NULL if the messages have no room for sums
    cdef double* other_sums

    def __init__(self, bundle, Hopping inner not None, Hopping outer not None):
        self.bundle, self.start, self.test, self.wait = bundle, bundle.start, bundle.test, bundle.wait
        self.inner, self.outer, self.slots = inner, outer, bundle.slots
        self.leaving_count = read_copies(self.leaving, bundle.leaving)
        self.arriving_count = read_copies(self.arriving, bundle.arriving)
        if bundle.sums:
            self.other_sums = <double*>address(bundle.sums[0], SUMS * sizeof(double), sizeof(double), True)
            self.own_sums = <double*>address(bundle.sums[1], SUMS * sizeof(double), sizeof(double), True)

    cdef int sweep(self, Sweep* first, Sweep* second) except -1 nogil:
        """Run the inner job and then the outer one, whose source is the output of the first as the hops leave it."""
        cdef int i
        cdef int phases[2]
        cdef const Copy* copy
        phases[0], phases[1] = self.inner.faces.number & 1, self.outer.faces.number & 1
        self.inner.pack(first.source, first.dagger, ALL_SLOTS)
        self.inner.faces.post_on_node()
        self.inner.faces.receive_on_node()
        self.inner.on_surface(first, True, EARLY)
        self.outer.pack(second.source, second.dagger, self.slots)
        for i in range(self.leaving_count):
            copy = self.leaving + i
            memcpy(copy.message, copy.faces[phases[i & 1]], copy.size)
        with gil:
            self.start()
            self.inner.faces.test_faces = self.test

        self.inner.on_interior(first)
        self.inner.on_surface(first, False, WHOLE)
        with gil:
            self.wait()
            self.inner.faces.test_faces = None
        for i in range(self.arriving_count):
            copy = self.arriving + i
            memcpy(copy.faces[phases[i & 1]], copy.message, copy.size)
        self.inner.on_surface(first, True, LATE)

        self.outer.pack(second.source, second.dagger, ~self.slots)
        self.outer.faces.post_on_node()
        self.outer.on_interior(second)
        self.outer.faces.receive_on_node()
        self.outer.on_surface(second, False, WHOLE)
        return self.outer.on_surface(second, True, WHOLE)
