# The forms in which the hopping term keeps a link. The last two exist in single precision only.
#
# Inlined functions take the form as a constant, so that each copy of a loop has the code of one form.

ctypedef enum Form:
    THREE_ROWS
    TWO_ROWS  # the third is rebuilt
    SHORT  # three rows of 16-bit integers, with the real and the imaginary part in one lane
    SHARED  # three rows for a batch, whose sources have the same sites

cdef double SHORT_ONE = 32767  # the integer that stands for 1


cdef inline int link_size(Form form) noexcept nogil:
    """In real numbers."""
    if form == SHARED:
        return MATRIX * BATCH_SITES
    return LANES * (9 if form == SHORT else 12 if form == TWO_ROWS else MATRIX)


cdef Form form_of(object links) except *:
    """From the size of an array [vector site, …] with the links of eight slots."""
    cdef Form form
    for form in (THREE_ROWS, TWO_ROWS, SHORT, SHARED)[:4 if sizeof(real) == 4 else 2]:
        if links.shape[1] * links.shape[2] == 8 * link_size(form):
            return form
    raise ValueError("the links have no known form")


cdef inline cvec link_element(const real* link, int i, Form form) noexcept nogil:
    """Element i, in units of `link_unit`."""
    if form == SHORT:
        return pair(high_halves((<const vec*>link)[i]), low_halves((<const vec*>link)[i]))
    return complex_at(link, 2 * i, form == SHARED)


cdef inline double link_unit(Form form) noexcept nogil:
    return 1 / (65536 * SHORT_ONE) if form == SHORT else 1


cdef inline void store_element(real* link, int i, cvec z, Form form) noexcept nogil:
    cdef int site
    if sizeof(real) == 4 and form == SHORT:
        (<vec*>link)[i] = two_halves(z.re, z.im, SHORT_ONE)
    elif sizeof(real) == 4 and form == SHARED:
        for site in range(BATCH_SITES):
            link[2 * i * BATCH_SITES + site] = lane(z.re, site)
            link[(2 * i + 1) * BATCH_SITES + site] = lane(z.im, site)
    elif i < 6 or form == THREE_ROWS:
        (<vec*>link)[2 * i], (<vec*>link)[2 * i + 1] = z.re, z.im


cdef inline void store_link(real* link, const cvec* u, bint dagger, Form form) noexcept nogil:
    cdef int i, j
    for i in range(3):
        for j in range(3):
            store_element(link, 3 * i + j, element(u, i, j, dagger), form)
