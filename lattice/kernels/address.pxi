# Checked pointers to arrays. Typed memoryviews would cost more on every call, and double the time to compile.

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer


cdef void* address(object array, Py_ssize_t size, Py_ssize_t alignment, bint writable) except? NULL:
    """The memory of an array that must be `size` bytes long. The caller keeps the array alive."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | (PyBUF_WRITABLE if writable else 0))
    cdef void* start = view.buf
    cdef Py_ssize_t length = view.len
    PyBuffer_Release(&view)
    if length != size or (size and <size_t>start % alignment):
        raise ValueError(f"expected {size} bytes aligned to {alignment}, got an array of {length}")
    return start
