# The loops over sites of the hopping term H of D = A - H, from one stencil's source to its target. None communicates.
#
# Links are stored for all eight slots in the order of use, the backward ones daggered, in some `Form`.
# κ, e^±μ and boundary signs are weights of the lanes. So H† needs no links of its own: it gives each
# projector the opposite slot, with other weights.

# out = after (before diagonal + scale * H source), on the target sites. `diagonal` may be NULL, which stands for 0.
# `before` and `after` are fields of site matrices, or NULL, which stands for 1.
ctypedef struct Sweep:
    vec* out
    const vec* diagonal
    const vec* source
    const vec* before
    const vec* after
    # With `after`, if this is not NULL, go on to out += added and again = after out.
    const vec* added
    vec* again
    double scale
    int dagger
    # If p is not NULL, go on to out += shift * p, and sum p·out, r·out and out·out, each
    # over the upper spins and over the lower ones.
    const vec* p
    const vec* r
    double shift
    Sum sums[6]
    vec* terms  # if not NULL, [vector site, SUMS] gets the terms of these sums instead

ctypedef struct Tables:
    Stencil stencil
    real* links
    const vec* weights  # [dagger][kind]
    const real* halo
    const unsigned char* late  # for each site of `order`, a bit for each slot whose hop is late
    const Hop* early_hops  # those of the stencil, but the late ones lead nowhere
    Form form

cdef vec ZERO[SPINOR]


cdef inline Sweep plain_sweep(vec* out, const vec* source, bint dagger) noexcept nogil:
    cdef Sweep job
    memset(&job, 0, sizeof(Sweep))
    job.out = out
    job.source = source
    job.scale = 1
    job.dagger = dagger
    return job


cdef inline void half_neighbour(
    cvec* h, vec* scratch, const vec* source, const Tables* t, const Hop* hop, int mu, int sign
) noexcept nogil:
    cdef int i
    cdef mask lanes
    cdef const vec* psi = source + <Py_ssize_t>hop.first * SPINOR
    if rarely(hop.first < 0):
        for i in range(6):
            h[i] = pair(splat(0), splat(0))
    else:
        if rarely(hop.second >= 0):
            gather_local(scratch, SPINOR, source, SPINOR, &t.stencil, hop)
            psi = scratch
        project(h, <const cvec*>psi, mu, sign)
        if hop.shuffled:
            lanes = t.stencil.masks[2 * hop.kind]
            for i in range(6):
                h[i] = pair(shuffle(h[i].re, lanes), shuffle(h[i].im, lanes))
    if rarely(hop.halo >= 0):
        merge_halo(<vec*>h, HALF, t.halo, HALF, 0, &t.stencil, hop)


cdef inline void add_row(
    cvec* total, vec weight, const real* row, int first, Form form, const cvec* h, int mu, int sign, int colour
) noexcept nogil:
    """Each element is used at once for both spins, which needs the fewest registers."""
    cdef cvec u = link_element(row, first, form)
    cdef cvec upper = times(u, h[0]), lower = times(u, h[3])
    u = link_element(row, first + 1, form)
    upper, lower = plus_times(upper, u, h[1]), plus_times(lower, u, h[4])
    u = link_element(row, first + 2, form)
    add_expanded(total, weight, plus_times(upper, u, h[2]), mu, sign, 0, colour)
    add_expanded(total, weight, plus_times(lower, u, h[5]), mu, sign, 1, colour)


cdef inline void add_hop(
    cvec* total, vec* scratch, const Sweep* job, const Tables* t, Py_ssize_t k,
    const vec* next_out, const vec* next_source, const vec* next_matrix, int mu, int sign, Form form,
) noexcept nogil:
    cdef cvec h[6]
    cdef cvec row[3]
    cdef int i, size = link_size(form)
    cdef Py_ssize_t slot = 8 * k + 2 * mu + ((sign > 0) ^ job.dagger)
    cdef const Hop* hop = t.stencil.hops + slot
    cdef const real* u = t.links + size * slot
    if form != THREE_ROWS:  # the fields do not fit in the cache
        prefetch_near(<const vec*>(u + (2 if form == TWO_ROWS else 4) * size), (size + LANES - 1) // LANES)
        # Each of the eight hops also asks for an eighth of the next site's output and of its one new neighbour.
        i = 3 * (2 * mu + (sign > 0))
        prefetch_far(next_out + i, 3)
        prefetch_far(next_source + i, 3)
        if next_matrix != NULL:  # and of its matrix
            i = (SHARED_MATRIX + 7) // 8 if form == SHARED else SITE_MATRIX // 8
            prefetch_near(next_matrix + i * (2 * mu + (sign > 0)), i)
    half_neighbour(h, scratch, job.source, t, hop, mu, sign)
    cdef vec weight = t.weights[job.dagger * t.stencil.kinds + hop.kind] * splat(job.scale * link_unit(form))
    add_row(total, weight, u, 0, form, h, mu, sign, 0)
    add_row(total, weight, u, 3, form, h, mu, sign, 1)
    if form == TWO_ROWS:
        third_row(row, <const cvec*>u)
        add_row(total, weight, <const real*>row, 0, form, h, mu, sign, 2)
    else:
        add_row(total, weight, u, 6, form, h, mu, sign, 2)
    settle(total)


cdef void shift_and_sum(Sweep* job, Py_ssize_t start) noexcept nogil:
    cdef int i, half
    cdef vec* q = job.out + start
    cdef const vec* p = job.p + start
    cdef const vec* r = job.r + start
    cdef vec* terms
    cdef vec shift = splat(job.shift), pq, rq, qq, value
    for half in range(2):
        pq = rq = qq = splat(0)
        for i in range(half * HALF, (half + 1) * HALF):
            value = q[i] + shift * p[i]
            pq = pq + p[i] * value
            rq = rq + r[i] * value
            qq = qq + value * value
            q[i] = value
        if rarely(job.terms != NULL):
            terms = job.terms + start // SPINOR * SUMS + half
            terms[0], terms[2], terms[4] = pq, rq, qq
        else:
            add_to(&job.sums[half], pq)
            add_to(&job.sums[2 + half], rq)
            add_to(&job.sums[4 + half], qq)


cdef inline const vec* matrix_at(const vec* matrices, const Tables* t, Py_ssize_t k, Form form) noexcept nogil:
    """That of the k-th target."""
    return matrices + <Py_ssize_t>t.stencil.order[k] * (SHARED_MATRIX if form == SHARED else SITE_MATRIX)


cdef inline void apply_at(
    vec* out, const vec* matrices, const vec* spinor, const Tables* t, Py_ssize_t k
) noexcept nogil:
    """out = the site matrix of the k-th target, times the spinor."""
    if sizeof(real) == 4 and t.form == SHARED:
        shared_site_times(out, matrix_at(matrices, t, k, SHARED), spinor)
    else:
        site_times(out, matrix_at(matrices, t, k, t.form), spinor)


cdef void apply_after(const Sweep* job, const Tables* t, Py_ssize_t k) noexcept nogil:
    cdef Py_ssize_t i, start = <Py_ssize_t>t.stencil.order[k] * SPINOR
    cdef vec* out = job.out + start
    cdef const vec* added
    apply_at(out, job.after, out, t, k)
    if job.added != NULL:
        added = job.added + start
        for i in range(SPINOR):
            out[i] = out[i] + added[i]
        apply_at(job.again + start, job.after, out, t, k)


cdef inline void hop_sites(Sweep* job, const Tables* t, Py_ssize_t begin, Py_ssize_t end, Form form) noexcept nogil:
    cdef cvec total[12]
    cdef vec scratch[SPINOR]
    cdef Py_ssize_t k, start
    cdef int i
    cdef const cvec* diagonal
    cdef cvec* out
    cdef const vec* next_out
    cdef const vec* next_source
    cdef const vec* next_matrix = NULL
    cdef const vec* matrices = job.after if job.after != NULL else job.before
    for k in range(begin, end):
        start = <Py_ssize_t>t.stencil.order[k] * SPINOR
        next_out = job.out + <Py_ssize_t>t.stencil.order[min(k + 1, end - 1)] * SPINOR
        next_source = job.source + <Py_ssize_t>t.stencil.hops[8 * min(k + 1, end - 1) + 6].first * SPINOR
        diagonal = <const cvec*>(job.diagonal + start if job.diagonal != NULL else ZERO)
        if matrices != NULL:
            next_matrix = matrix_at(matrices, t, min(k + 1, end - 1), form)
        if job.before != NULL:
            apply_at(scratch, job.before, <const vec*>diagonal, t, k)
            diagonal = <const cvec*>scratch
        for i in range(12):
            total[i] = pair(diagonal[i].re, diagonal[i].im)
        add_hop(total, scratch, job, t, k, next_out, next_source, next_matrix, 0, -1, form)
        add_hop(total, scratch, job, t, k, next_out, next_source, next_matrix, 0, 1, form)
        add_hop(total, scratch, job, t, k, next_out, next_source, next_matrix, 1, -1, form)
        add_hop(total, scratch, job, t, k, next_out, next_source, next_matrix, 1, 1, form)
        add_hop(total, scratch, job, t, k, next_out, next_source, next_matrix, 2, -1, form)
        add_hop(total, scratch, job, t, k, next_out, next_source, next_matrix, 2, 1, form)
        add_hop(total, scratch, job, t, k, next_out, next_source, next_matrix, 3, -1, form)
        add_hop(total, scratch, job, t, k, next_out, next_source, next_matrix, 3, 1, form)
        out = <cvec*>(job.out + start)
        for i in range(12):
            out[i].re = total[i].re
            out[i].im = total[i].im
        if job.after != NULL:
            apply_after(job, t, k)
        if job.p != NULL:
            shift_and_sum(job, start)


cdef void hop_range(Sweep* job, const Tables* t, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    """One copy of the loop for each way to store links."""
    if sizeof(real) == 4 and t.form == SHORT:
        hop_sites(job, t, begin, end, SHORT)
    elif sizeof(real) == 4 and t.form == SHARED:
        hop_sites(job, t, begin, end, SHARED)
    elif t.form == TWO_ROWS:
        hop_sites(job, t, begin, end, TWO_ROWS)
    else:
        hop_sites(job, t, begin, end, THREE_ROWS)


cdef void early_range(const Sweep* job, const Tables* t, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    """The late hops add zero. Skipping them would need branches in `hop_sites`, which slow every sweep by 2 to 5%."""
    cdef Sweep unfinished = job[0]
    cdef Tables early = t[0]
    unfinished.after = unfinished.p = NULL
    early.stencil.hops = t.early_hops
    hop_range(&unfinished, &early, begin, end)


cdef void late_range(Sweep* job, const Tables* t, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    """Finish what `early_range` has begun."""
    cdef vec scratch[SPINOR]
    cdef Py_ssize_t k, start
    cdef int slot
    cdef vec* out
    for k in range(begin, end):
        start = <Py_ssize_t>t.stencil.order[k] * SPINOR
        out = job.out + start
        for slot in range(8):
            if t.late[k] >> slot & 1:
                add_hop(<cvec*>out, scratch, job, t, k, out, out, NULL, slot >> 1, sign_of(slot, job.dagger), t.form)
        if job.after != NULL:
            apply_after(job, t, k)
        if job.p != NULL:
            shift_and_sum(job, start)


cdef inline int sign_of(int slot, int dagger) noexcept nogil:
    """That of the projector."""
    return 1 if (slot & 1) ^ dagger else -1


cdef void force_sites(
    vec* momenta, const vec* left, const Sweep* job, const Tables* t, Py_ssize_t begin, Py_ssize_t end
) noexcept nogil:
    cdef cvec h[6]
    cdef cvec moved[6]
    cdef cvec u[9]
    cdef cvec outer[9]
    cdef vec scratch[SPINOR]
    cdef vec g[ALGEBRA]
    cdef Py_ssize_t k, site
    cdef int mu, i, j, sign = 1 if job.dagger else -1
    cdef const Hop* hop
    cdef const cvec* stored
    for k in range(begin, end):
        site = t.stencil.order[k]
        for mu in range(4):
            hop = t.stencil.hops + 8 * k + 2 * mu
            stored = <const cvec*>(t.links + link_size(t.form) * (8 * k + 2 * mu))
            for i in range(6):
                u[i] = pair(stored[i].re, stored[i].im)
            third_row(u + 6, u)
            half_neighbour(h, scratch, job.source, t, hop, mu, sign)
            for i in range(3):
                moved[i] = row_times(u + 3 * i, h)
                moved[3 + i] = row_times(u + 3 * i, h + 3)
            project_any(h, <const cvec*>(left + site * SPINOR), mu, sign)
            for i in range(3):
                for j in range(3):
                    outer[3 * i + j] = plus_times(times(moved[i], conj(h[j])), moved[3 + i], conj(h[3 + j]))
            derivative(g, outer, t.weights[job.dagger * t.stencil.kinds + hop.kind])
            add_algebra(momenta + site * MOMENTA + mu * ALGEBRA, g, splat(job.scale))
