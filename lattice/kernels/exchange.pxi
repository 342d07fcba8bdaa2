# The kernels' end of a halo exchange. lattice/simd/halo.py explains the protocol.

include "flags.pxi"


cdef class Exchange:
    """The buffers and flags of a Halo, and the calls that move them."""

    cdef object halo, start, test, wait, poll
    cdef object test_faces, test_sum  # None, or calls that move MPI on and tell whether these have arrived
    cdef int width, raised_count, awaited_count
    cdef bint sides[2]
    cdef bint crowded
    cdef uint64_t number
    cdef real* outgoing[2][8]
    cdef real* buffers[2]
    cdef const real* incoming
    cdef uint64_t* raised[8]
    cdef uint64_t* awaited[8]

    def __init__(self, halo, int width):
        if halo.width != width:
            raise ValueError(f"expected a halo of width {width}, got {halo.width}")
        self.halo = halo
        self.width = width
        self.crowded = halo.crowded
        self.poll = halo.poll
        self.start = halo.start or None
        self.test = halo.test or None
        self.wait = halo.wait or None
        for side in halo.sides:
            self.sides[side] = True
        for phase in range(2):
            self.buffers[phase] = <real*>address(halo.incoming[phase], halo.incoming[phase].nbytes, sizeof(real), True)
            for slot, faces in halo.outgoing.items():
                self.outgoing[phase][slot] = <real*>address(faces[phase], faces[phase].nbytes, sizeof(real), True)
        self.raised_count = len(halo.raised)
        for index, flag in enumerate(halo.raised):
            self.raised[index] = <uint64_t*>address(flag, 8, 8, True)
        self.awaited_count = len(halo.awaited)
        for index, flag in enumerate(halo.awaited):
            self.awaited[index] = <uint64_t*>address(flag, 8, 8, True)

    cdef inline void pack(self, const Stencil* s, Py_ssize_t c, const vec* values, int width) noexcept nogil:
        """Store the face lanes of chunk c densely. Each store runs over its end, into what the next one fills."""
        cdef int i, count = s.chunk[c].count
        cdef mask lanes = s.chunk_masks[c]
        cdef real* start = self.outgoing[self.number & 1][s.chunk[c].slot] + <Py_ssize_t>s.chunk[c].halo * width
        for i in range(width):
            store_loose(start + i * count, shuffle(values[i], lanes))

    cdef void post_on_node(self) noexcept nogil:
        """`post` without the messages."""
        cdef int i
        self.incoming = self.buffers[self.number & 1]
        self.number += 1
        for i in range(self.raised_count):
            raise_flag(self.raised[i], self.number)

    cdef int post(self) except -1 nogil:
        """Start the exchange of what has been packed. It will arrive in `incoming`."""
        cdef int phase = self.number & 1
        self.post_on_node()
        if self.start is not None:
            with gil:
                self.start[phase]()
                self.test_faces = self.test[phase]
        return 0

    cdef int send(self, const Stencil* s, const vec* field, int site_size, int stride) except -1:
        """Pack and post `width` vectors of each face site, from stride * mu on for the faces along mu."""
        cdef Py_ssize_t c
        cdef const Chunk* chunk
        for c in range(s.chunks):
            chunk = s.chunk + c
            if self.sides[chunk.slot & 1]:
                self.pack(s, c, field + <Py_ssize_t>chunk.site * site_size + stride * (chunk.slot >> 1), self.width)
        return self.post()

    cdef int is_under_way(self) except -1 nogil:
        """Whether faces or a sum have yet to arrive or leave through MPI. Asking moves them on."""
        with gil:
            if self.test_faces is not None and self.test_faces():
                self.test_faces = None
            if self.test_faces is None and self.test_sum is not None and self.test_sum():
                self.test_sum = None
            return self.test_faces is not None or self.test_sum is not None

    cdef int receive_messages(self) except -1 nogil:
        if self.test_faces is not None:
            with gil:
                self.wait[(self.number - 1) & 1]()
                self.test_faces = None
        return 0

    cdef int receive_on_node(self) except -1 nogil:
        cdef int i
        for i in range(self.awaited_count):
            if read_flag(self.awaited[i]) < self.number:
                watch(self.awaited[i], self.number, self.crowded, self.poll)
        return 0

    cdef int receive(self) except -1 nogil:
        self.receive_messages()
        return self.receive_on_node()
